import type { Turn } from '../store/operations/gate.ts';
import type { ClaimedEntry } from './claimed-entry.ts';
import type { StoreClock } from './store-clock.ts';

/** Sums of fractional costs are not exact. */
const ROUNDING = 1e-9;

/** What this worker holds on one channel: tasks, a share of its slots, perhaps a turn. Times are local. */
export class Line {
  readonly name: string;
  /** Claimed tasks whose release has not been sent. */
  held = 0;
  running = 0;
  readonly waiting = new Set<ClaimedEntry>();
  /** How many it may run at once, under the concurrency that all workers share. */
  share = Infinity;
  /** Whether a start needs a turn. That is taken for granted until the store has said. */
  paced = true;
  /** The cost of a start for which it needs a turn. */
  request: number | undefined;
  #turn: (Turn & { made: [at: number, cost: number][]; requested: boolean }) | undefined;

  constructor(name: string) {
    this.name = name;
  }

  get unused(): boolean {
    return this.held === 0 && this.running === 0 && !this.#turn && this.request === undefined;
  }

  /** When its turn must be given back at the latest. */
  get turnEnds(): number {
    return this.#turn?.until ?? Infinity;
  }

  grant(turn: Turn | undefined, clock: StoreClock): void {
    const requested = this.request !== undefined;
    this.request = undefined;
    if (turn)
      this.#turn = { ...turn, from: clock.reached(turn.from), until: clock.before(turn.until), made: [], requested };
  }

  /** When a start of this cost is allowed, or Infinity where that needs a new turn. */
  readyAt(cost: number, time: number): number {
    const turn = this.#turn;
    if (!this.paced) return -Infinity;
    return turn && turn.starts > 0 && cost <= turn.cost + ROUNDING && time < turn.until ? turn.from : Infinity;
  }

  /** Returns whether that has used up the turn. */
  started(at: number, cost: number): boolean {
    const turn = this.#turn;
    if (!turn) return false;
    turn.made.push([at, cost]);
    turn.cost -= cost;
    turn.requested = false;
    return --turn.starts <= 0;
  }

  /** Ends the turn if there is no more use for it, and returns the starts that were made. */
  endTurn(time: number): [at: number, cost: number][] | undefined {
    const turn = this.#turn;
    const useful = turn && turn.starts > 0 && time < turn.until && this.request === undefined;
    if (!turn || (useful && (this.waiting.size > 0 || turn.requested))) return undefined;
    this.#turn = undefined;
    return turn.made;
  }
}
