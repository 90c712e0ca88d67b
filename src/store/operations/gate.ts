import { tooSmallFor, Windows } from '../../channel/windows.ts';
import type { StoredRecord } from '../contract.ts';
import { type ChannelRecord, fromStored, type SharedLimits, toRecord } from '../records.ts';

/** A turn is given this long before its first start, so that the way from the store costs no rate. */
const LEAD = 120;
/** How soon a worker that waits for the next turn looks whether the present one is over. */
const LOOK_AGAIN = 30;
/** A turn covers the starts of about this long, so that they share the cost of handing it on. */
const TURN = 500;
/** How late a turn's starts may be. A worker that dies during its turn holds the channel up for this long. */
const SLACK = 500;
/** A resume wakes a paused channel, so looking again is only a safety net. */
const PARKED = 600_000;
/** How long a record outlives the starts that it knows of. */
const LINGER = 60_000;

/** A worker's sole right to start tasks in a channel. Times are the store's. */
export interface Turn {
  from: number;
  until: number;
  starts: number;
  cost: number;
}

export function limitsOf(record: ChannelRecord | undefined, defaults: SharedLimits): SharedLimits {
  const { ratelimit, concurrency, limits } = { ...defaults, ...record?.settings };
  return { ratelimit, concurrency, limits };
}

export function isPaced({ ratelimit, limits }: SharedLimits): boolean {
  return Boolean(ratelimit || limits?.length);
}

/** Whether a claim has anything to keep on this channel. If not, its record is neither locked nor written. */
export function isGuarded(record: ChannelRecord | undefined, defaults: SharedLimits, now: number): boolean {
  const limits = limitsOf(record, defaults);
  const held = record?.paused || (record?.backoffUntil ?? 0) > now;
  return held || isPaced(limits) || fromStored(limits.concurrency) < Infinity;
}

/**
 * A channel's limits of time over all workers, on its locked record.
 *
 * One worker at a time has a turn. It keeps the limits within the turn by its own exact clock, starts nothing once
 * the turn is over, and then says when its tasks really started. The next turn is timed from that or, if the worker
 * never says, from the end of the turn. So a late start can delay others, and can never crowd them.
 */
export class Gate {
  readonly name: string;
  readonly record: ChannelRecord;
  readonly limits: SharedLimits;
  turn: Turn | undefined;
  /** After a refusal: when to ask again. */
  retryAt: number;
  readonly #now: number;
  readonly #holder: string;
  readonly #before: string;
  #windows: Windows | undefined;

  constructor(name: string, record: ChannelRecord, defaults: SharedLimits, now: number, holder: string) {
    this.name = name;
    this.record = record;
    this.#before = JSON.stringify(record);
    this.limits = limitsOf(record, defaults);
    this.#now = this.retryAt = now;
    this.#holder = holder;
    if (record.turn && record.turn.until < now) {
      record.lapsed = { holder: record.turn.holder, last: record.last, log: record.log };
      this.#endTurn([[record.turn.until, record.turn.cost]], '');
    }
    if (record.wanted && record.wanted.until < now) record.wanted = undefined;
  }

  /** The most starts that one turn can have. */
  get turnSize(): number {
    return this.limits.ratelimit ? Math.max(1, Math.floor(TURN / this.limits.ratelimit)) : Infinity;
  }

  /** Ends this worker's turn with the starts that it really made. */
  report(starts: [at: number, cost: number][]): void {
    const { record } = this;
    // A late report still says better what happened than the guess that was made without it.
    const lapsed = record.lapsed?.holder === this.#holder ? record.lapsed : undefined;
    if (lapsed) {
      Object.assign(record, { last: lapsed.last, log: lapsed.log, lapsed: undefined });
      this.#windows = undefined;
    }
    if (lapsed || record.turn?.holder === this.#holder) this.#endTurn(starts, this.#holder);
  }

  /** Adds a start to this worker's turn, if it can be made now and no sooner than `notBefore`. */
  admit(cost: number, notBefore: number): boolean {
    const { record, limits, turn } = this;
    const gap = limits.ratelimit ?? 0;
    // The worker refuses such a task, which it must claim to do so.
    const counted = tooSmallFor(limits.limits, cost) ? 0 : cost;
    if (turn) {
      const fits = this.#fitsAt(turn.cost + counted) <= Math.max(turn.from, this.#now);
      if (turn.starts >= this.turnSize || !fits) return false;
      Object.assign(turn, { starts: turn.starts + 1, cost: turn.cost + counted, until: turn.until + gap });
      return true;
    }
    const wanted = record.wanted?.holder === this.#holder ? undefined : record.wanted;
    const taken = record.paused ? this.#now + PARKED : (record.turn ?? wanted)?.until;
    const afterGap = (record.last?.at ?? -Infinity) + gap;
    const others = Math.max(record.backoffUntil ?? -Infinity, this.#fitsAt(counted));
    const first = Math.max(others, afterGap, notBefore);
    if (taken !== undefined || first > this.#now + LEAD) {
      this.retryAt = Math.max(taken ?? 0, first - LEAD);
      return false;
    }
    record.wanted = record.lapsed = undefined;
    // A worker knows its own last start better than the store does.
    const from = record.last?.holder === this.#holder ? others : Math.max(others, afterGap);
    if (isPaced(limits)) this.turn = { from, until: Math.max(first, this.#now) + SLACK, starts: 1, cost: counted };
    else if (from > this.#now) this.retryAt = from;
    return isPaced(limits) || from <= this.#now;
  }

  /** Asks to go next. Returns when to come back, which keeps the request alive. */
  want(patience: number): number {
    const { record } = this;
    if (record.paused || (record.wanted && record.wanted.holder !== this.#holder)) return this.retryAt;
    const back = record.turn ? this.#now + LOOK_AGAIN : Math.min(this.retryAt, this.#now + patience);
    record.wanted = { holder: this.#holder, until: Math.max(back, this.#now) + SLACK };
    return back;
  }

  /** The record to write, if it has changed. */
  close(): StoredRecord | undefined {
    const { record, turn, limits } = this;
    if (turn) record.turn = { holder: this.#holder, until: turn.until, cost: turn.cost };
    if (JSON.stringify(record) === this.#before) return undefined;
    const longest = Math.max(limits.ratelimit ?? 0, ...(limits.limits ?? []).map((limit) => limit.per));
    const spent = Math.max(record.backoffUntil ?? 0, (record.turn?.until ?? this.#now) + longest);
    return toRecord(`channel:${this.name}`, record, record.settings || record.paused ? null : spent + LINGER);
  }

  #fitsAt(cost: number): number {
    return this.#log()?.fitsAt(cost) ?? -Infinity;
  }

  #log(): Windows | undefined {
    if (this.#windows || !this.limits.limits?.length) return this.#windows;
    this.#windows = new Windows(this.limits.limits);
    for (const [at, cost] of this.record.log ?? []) this.#windows.add(at, cost);
    return this.#windows;
  }

  #endTurn(starts: [at: number, cost: number][], holder: string): void {
    const { record } = this;
    const windows = this.#log();
    for (const [at, cost] of starts) {
      windows?.add(at, cost);
      record.last = { at, holder };
    }
    record.log = windows?.summary(this.#now);
    record.turn = undefined;
  }
}
