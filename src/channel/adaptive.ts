/** After a refusal the channel goes on at this share of the rate that was refused. */
const HEADROOM = 0.93;
/** Each probe for a higher limit ends in a wait, so probes are this many waits apart. */
const WAITS_PER_PROBE = 16;
const SHORTEST_PLATEAU = 2000;
const LONGEST_PLATEAU = 300_000;
/** Below this gap the channel counts as unthrottled again. */
const NEGLIGIBLE_GAP = 0.25;
/** Timeouts may be the fault of single tasks, so they never slow a channel further than this. */
const SLOWEST_AFTER_TIMEOUTS = 1000;
/** How long an idle channel remembers what it has learned. */
const MEMORY = 60_000;

/**
 * Finds a limit that nobody told us. A refusal sets the gap from the rate that was accepted. Successes then close
 * in on the refused rate, slowly, and once past it speed up ever faster, in case the limit has been raised.
 */
export class Adaptive {
  /** The least time between two starts; 0 until something was refused. */
  gap = 0;
  /** The gap at which the other side refuses. */
  #edge = 0;
  #plateau = 0;
  /** Time spent working at the limit since the last cut. Idle time proves nothing. */
  #proven = 0;
  #cutAt = -Infinity;
  /** The latest stretch of starts, and how many of them were not refused. */
  #since = -Infinity;
  #accepted = 0;
  #lastStart = -Infinity;
  #wait = 0;
  #gapBeforeCut = 0;

  started(at: number): void {
    const afterCut = this.#lastStart <= this.#cutAt && at > this.#cutAt;
    if (afterCut || at - this.#lastStart > Math.max(1000, 4 * this.gap)) {
      this.#since = at;
      this.#accepted = 0;
    }
    this.#lastStart = at;
    this.#accepted++;
  }

  succeeded(startedAt: number): void {
    if (this.gap === 0 || startedAt <= this.#cutAt) return;
    // The cap makes a very slow channel earn its speed over several successes.
    this.#proven += Math.min(this.gap, this.#plateau / 8);
    const progress = this.#proven / this.#plateau;
    const speed = progress < 1 ? HEADROOM + (1 - HEADROOM) * progress : 2 ** ((3 * (progress - 1)) ** 2);
    this.gap = Math.max(this.#edge / speed, this.gap / 2);
    if (this.gap < NEGLIGIBLE_GAP) this.gap = 0;
  }

  refused(startedAt: number, at: number, wait: number, ratelimit: number): void {
    if (startedAt > this.#cutAt) {
      this.#gapBeforeCut = Math.max(this.gap, ratelimit);
      this.#cutAt = at;
      this.#wait = wait;
    } else if (this.#lastStart > this.#cutAt) return;
    // Tasks that were under way together are refused together: they sharpen one cut and make no second one.
    this.#accepted--;
    const before = this.#gapBeforeCut;
    const stretch = Math.max(this.#cutAt - this.#since, this.#wait);
    const measured = stretch / Math.max(this.#accepted, 1);
    const edge = before === 0 ? measured : Math.min(Math.max(measured, before), before * 2.5);
    this.#cut(Math.min(edge, Math.max(2 * this.#wait, MEMORY)), WAITS_PER_PROBE * this.#wait);
  }

  timedOut(startedAt: number, at: number, ratelimit: number): void {
    if (startedAt <= this.#cutAt) return;
    this.#cutAt = at;
    const measured = (at - this.#since) / Math.max(this.#accepted, 1);
    const slower = Math.min(1.5 * (Math.max(this.gap, ratelimit) || measured), SLOWEST_AFTER_TIMEOUTS);
    if (slower > this.gap) this.#cut(slower, 0);
  }

  forgottenAt(): number {
    return this.#lastStart + (this.gap > 0 ? MEMORY + this.gap : 1000);
  }

  #cut(edge: number, plateau: number): void {
    this.#edge = Math.max(edge, NEGLIGIBLE_GAP);
    this.gap = this.#edge / HEADROOM;
    this.#plateau = Math.min(Math.max(plateau, SHORTEST_PLATEAU), LONGEST_PLATEAU);
    this.#proven = 0;
  }
}
