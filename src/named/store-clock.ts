/** How fast two clocks can drift apart. */
const DRIFT = 0.0002;
/** Some stores count whole milliseconds. */
const RESOLUTION = 1;

/**
 * Converts between this process's monotonic clock and the store's. The difference is known only within bounds,
 * and each conversion takes the bound that errs on the side of the limit.
 */
export class StoreClock {
  #low = -Infinity;
  #high = Infinity;
  #at = 0;

  get known(): boolean {
    return this.#high < Infinity;
  }

  /** The store's clock showed `reading` at some time from `before` to `after`. */
  observe(reading: number, before: number, after: number): void {
    const [low, high] = [reading - after, reading - before + RESOLUTION];
    const drift = (after - this.#at) * DRIFT;
    this.#at = after;
    this.#low = Math.max(low, this.#low - drift);
    this.#high = Math.min(high, this.#high + drift);
    // Someone has set the store's clock.
    if (this.#low > this.#high) [this.#low, this.#high] = [low, high];
  }

  /** A local time by which the store's clock has surely reached `time`. */
  reached(time: number): number {
    return time - this.#low;
  }

  /** A local time until which it surely has not. */
  before(time: number): number {
    return time - this.#high;
  }

  /** A time of the store's that is surely not before the local `time`. */
  stored(time: number): number {
    return time + this.#high;
  }
}
