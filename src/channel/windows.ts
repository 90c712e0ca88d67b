import type { Window } from '../config/settings.ts';

/** A start: when, and the cost of it and of all before it. */
type Mark = [at: number, total: number];

/** Sums of fractional costs are not exact. */
const ROUNDING = 1e-9;

/** The first window that `cost` can never fit into. */
export function tooSmallFor(limits: readonly Window[] | undefined, cost: number): Window | undefined {
  return limits?.find((limit) => cost > limit.count);
}

/** The recent starts of a channel, from which its rolling windows are kept exactly. */
export class Windows {
  limits: readonly Window[];
  #marks: Mark[] = [];
  /** The cost of the starts that were dropped from the marks. */
  #dropped = 0;
  #pruneAt = 64;

  constructor(limits: readonly Window[]) {
    this.limits = limits;
  }

  /** The earliest time at which `cost` fits into every window. */
  fitsAt(cost: number): number {
    const total = this.#marks.at(-1)?.[1] ?? this.#dropped;
    let at = -Infinity;
    for (const { count, per } of this.limits) {
      const mustLeave = total + cost - count - ROUNDING * count;
      if (mustLeave <= this.#dropped) continue;
      const mark = this.#marks[this.#search((other) => other[1] >= mustLeave)];
      at = Math.max(at, mark ? mark[0] + per : Infinity);
    }
    return at;
  }

  add(at: number, cost: number): void {
    const last = this.#marks.at(-1);
    this.#marks.push([Math.max(at, last?.[0] ?? at), (last?.[1] ?? this.#dropped) + cost]);
    if (this.#marks.length < this.#pruneAt) return;
    const oldest = at - this.#longest();
    const gone = this.#marks.splice(
      0,
      this.#search((mark) => mark[0] > oldest),
    );
    this.#dropped = gone.at(-1)?.[1] ?? this.#dropped;
    this.#pruneAt = 64 + 2 * this.#marks.length;
  }

  /** When no start counts any more. */
  emptyAt(): number {
    return (this.#marks.at(-1)?.[0] ?? -Infinity) + this.#longest();
  }

  /**
   * The starts that still count, as times and costs. A long list is shortened by counting starts that are within a
   * hundredth of their window as made at the last of them, which errs on the safe side.
   */
  summary(now: number): [at: number, cost: number][] {
    const spans = this.limits.map((limit) => limit.per).sort((a, b) => a - b);
    const starts: [number, number][] = [];
    let before = this.#dropped;
    for (const [at, total] of this.#marks) {
      const span = spans.find((per) => at > now - per);
      const last = starts.at(-1);
      const cost = total - before;
      before = total;
      if (span === undefined) continue;
      const step = (time: number): number => Math.floor((100 * time) / span);
      if (last && this.#marks.length > 100 && step(last[0]) === step(at))
        starts[starts.length - 1] = [at, last[1] + cost];
      else starts.push([at, cost]);
    }
    return starts;
  }

  #longest(): number {
    return Math.max(0, ...this.limits.map((limit) => limit.per));
  }

  /** The index of the first mark that passes `test`. */
  #search(test: (mark: Mark) => boolean): number {
    let low = 0;
    for (let high = this.#marks.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (test(this.#marks[middle] as Mark)) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
