import { now } from '../time/alarms.ts';

/** An answer serves for this many times as long as it took, which bounds the share of time that goes into it. */
const REST = 10;

/** An answer that is worked out once for all who ask at the same time, and kept in proportion to its cost. */
export class Costly<T> {
  readonly #compute: () => Promise<{ value: T; cheap: boolean }>;
  #kept: { value: T; at: number; took: number } | undefined;
  #running: Promise<T> | undefined;

  /** A `cheap` answer is never kept, so a small store is always shown as it is. */
  constructor(compute: () => Promise<{ value: T; cheap: boolean }>) {
    this.#compute = compute;
  }

  async get(): Promise<T> {
    const kept = this.#kept;
    const age = kept ? (now() - kept.at) / (REST * kept.took) : Infinity;
    if (kept && age < 1) return kept.value;
    this.#running ??= this.#refresh().finally(() => {
      this.#running = undefined;
    });
    if (!kept || age > 2) return this.#running;
    // Whoever keeps looking never waits. A failure that lasts reaches them once the answer is too old.
    this.#running.catch(() => {});
    return kept.value;
  }

  async #refresh(): Promise<T> {
    const began = now();
    const { value, cheap } = await this.#compute();
    this.#kept = cheap ? undefined : { value, at: now(), took: Math.max(1, now() - began) };
    return value;
  }
}
