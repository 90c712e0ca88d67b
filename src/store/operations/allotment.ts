import { tooSmallFor } from '../../channel/windows.ts';
import type { Candidate, Grant, Lane, Marker } from '../contract.ts';
import { decode } from '../json.ts';
import { fromStored } from '../records.ts';
import type { Appetite } from './appetite.ts';
import { type Gate, isPaced } from './gate.ts';
import type { Guards } from './guards.ts';
import type { StoredControls } from './insert.ts';
import type { Room } from './slots.ts';

/** A lane whose markers this claim has locked. */
export interface OpenLane extends Lane {
  home: string;
  urgency: number;
  markers: Marker[];
  /** How many tasks to look at. If there were that many, the last only stands for all that follow. */
  limit: number;
  seen: number;
  /** The tasks that were seen and not claimed. */
  left: number;
}

export interface Offer extends Candidate {
  lane: OpenLane;
}

export interface Allotted extends Grant {
  name: string;
  lane: OpenLane;
  /** It has no slot yet. */
  ahead: boolean;
}

/** How soon to come back for what another worker had locked. */
export const CONTENDED = 10;
/** A freed slot wakes its channel, so looking again is only a safety net. */
const FULL = 2000;

/** Decides which of the offered tasks a worker gets, under every limit at once. It touches no store. */
export class Allotment {
  readonly grants: Allotted[] = [];
  /** By channel: when the tasks that it left may get in. */
  readonly retryAt = new Map<string, number>();
  /** Names that have no slot left over all workers. */
  readonly fullNames = new Set<string>();
  /** Channels that have tasks left over. */
  readonly givers: string[] = [];
  /** When another claim may get more. */
  again = Infinity;
  readonly #appetite: Appetite;
  readonly #guards: Guards;
  readonly #now: number;
  readonly #total: Room;
  readonly #local = new Map<string, Room>();
  #budget: number;

  constructor(appetite: Appetite, guards: Guards, now: number) {
    this.#appetite = appetite;
    this.#guards = guards;
    this.#now = now;
    this.#total = appetite.total();
    this.#budget = appetite.budget;
  }

  comeBack(at: number): void {
    this.again = Math.min(this.again, at);
  }

  /** How many tasks of this name the channel could take, as far as slots go. */
  space(channel: string, name: string): number {
    const gate = this.#guards.gates.get(channel);
    if (!gate) return 0;
    const { rooms, depth } = this.#termsFor(gate, name);
    return Math.min(gate.turnSize, ...rooms.map((room) => room.left(() => depth)));
  }

  /** Each channel takes its own tasks. Then those of a pool that have none left take the others'. */
  share(offers: Map<string, Offer[]>): void {
    const left = new Map([...offers].map(([home, list]) => [home, this.#fill(home, list)]));
    for (const [home, list] of left) {
      if (list.length === 0 || this.#guards.gates.get(home)?.record.paused) continue;
      this.givers.push(home);
      let rest = list;
      for (const helper of this.#appetite.helpers(home)) {
        if (rest.length > 0 && !left.get(helper)?.length) rest = this.#fill(helper, rest);
        this.retryAt.set(home, Math.min(this.retryAt.get(home) ?? this.#now, this.retryAt.get(helper) ?? Infinity));
      }
    }
  }

  #termsFor(gate: Gate, name: string): { rooms: Room[]; depth: number; attempts: number; cost: number } {
    const { concurrency } = gate.limits;
    const local = this.#local.get(gate.name) ?? this.#appetite.room(gate.name, concurrency && fromStored(concurrency));
    this.#local.set(gate.name, local);
    const shared = [`handler:${name}`, `channel:${gate.name}`].flatMap((id) => this.#guards.rooms.get(id) ?? []);
    const rooms = [...shared, local, this.#total];
    const slots = Math.min(...rooms.map((room) => room.slots));
    return { rooms, depth: this.#appetite.depth(name, Math.max(0, slots)), ...this.#appetite.defaults(name) };
  }

  /** Grants the channel as many of the offers as it can take, in order, and returns the rest. */
  #fill(channel: string, offers: Offer[]): Offer[] {
    const gate = this.#guards.gates.get(channel);
    if (!gate) {
      this.comeBack(this.#now + CONTENDED);
      return offers;
    }
    const names = [...new Set(offers.map((offer) => offer.lane.name))].sort();
    const terms = new Map(names.map((name) => [name, this.#termsFor(gate, name)]));
    const notBefore = this.#now + this.#appetite.wait(channel, gate.limits);
    const before = this.grants.length;
    const turnAway = (until: number): false => {
      if (this.grants.length > before) return false;
      // The worker that has the channel would keep it for ever, and it cannot run these.
      const unserved = gate.record.served && names.some((name) => !gate.record.served?.includes(name));
      gate.retryAt = until;
      this.retryAt.set(channel, unserved ? gate.want(this.#appetite.pollInterval) : until);
      return false;
    };

    /** Returns whether later offers may still be tried. */
    const tryOffer = (offer: Offer): boolean => {
      const { lane } = offer;
      const own = terms.get(lane.name) as NonNullable<ReturnType<typeof terms.get>>;
      const controls = decode<StoredControls>(offer.controls);
      const attempts = controls?.attempts === undefined ? own.attempts : fromStored(controls.attempts);
      const cost = controls?.cost ?? own.cost;
      const lastTry = offer.attempt >= attempts;
      // A lost lease uses an attempt, so a task that can ill afford that is claimed only for a free slot.
      const depth = lastTry || offer.lost > 0 ? 0 : own.depth;
      const full = own.rooms.find((room) => room.free + depth <= 0);
      if (full === this.#guards.rooms.get(`handler:${lane.name}`) && full) this.fullNames.add(lane.name);
      if (this.fullNames.has(lane.name)) return true;
      if (full) return full === this.#guards.rooms.get(`channel:${channel}`) && turnAway(this.#now + FULL);
      if (channel !== lane.home && tooSmallFor(gate.limits.limits, cost)) return false;
      // One that may have killed its workers gets its last try with nothing else just started beside it.
      const alone = lastTry && offer.lost > 0;
      const unseenFollow = lane.seen === lane.limit && lane.left === 1;
      if (unseenFollow || this.#budget <= 0 || (alone && this.grants.length > 0)) {
        if (!gate.turn) this.comeBack(this.#now);
        return false;
      }
      if (!gate.admit(cost, notBefore)) return turnAway(gate.retryAt);

      const ahead = own.rooms.some((room) => room.free <= 0);
      for (const room of own.rooms) room.free--;
      lane.left--;
      this.#budget = alone ? 0 : this.#budget - 1;
      const { name, urgency: priority } = lane;
      this.grants.push({
        id: offer.id,
        name,
        channel,
        priority,
        attempts: Math.min(attempts, 2 ** 31 - 1),
        ahead,
        lane,
      });
      return true;
    };

    let open = true;
    const rest = offers.filter((offer) => {
      const count = this.grants.length;
      if (this.#guards.busyNames.has(offer.lane.name)) this.comeBack(this.#now + CONTENDED);
      else if (open) open = tryOffer(offer);
      return this.grants.length === count;
    });
    if (this.grants.length > before) {
      if (isPaced(gate.limits) || this.#guards.rooms.has(`channel:${channel}`)) gate.record.served = names;
      if (gate.turn) this.retryAt.set(channel, gate.turn.until);
    }
    return rest;
  }
}
