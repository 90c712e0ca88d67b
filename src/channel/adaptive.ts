/** After a refusal the channel goes on at this share of the rate that was refused. */
const HEADROOM = 0.95;
/** Each probe for a higher limit ends in a wait, so probes are this many waits apart. */
const WAITS_PER_PROBE = 20;
const LONGEST_PLATEAU = 300_000;
/** The fastest growth of the rate: e to this power for each wait, which is about double. */
const STEEPEST = 0.7;
/** A wait is taken for the length of the other side's window, but no shorter than this. */
const SHORTEST_WAIT = 250;
/** Below this gap the channel counts as unthrottled again. */
const NEGLIGIBLE_GAP = 0.25;
/** Timeouts may be the fault of single tasks, so they never slow a channel further than this. */
const SLOWEST_AFTER_TIMEOUTS = 1000;
/** How long an idle channel remembers what it has learned. */
const MEMORY = 60_000;

/**
 * Finds a limit that nobody told us. A refusal sets the gap from the rate that was accepted. Successes then close
 * in on the refused rate along a plateau, and once past it speed up ever faster, in case the limit has been raised.
 */
export class Adaptive {
  /** The least time between two starts; 0 until something was refused. */
  gap = 0;
  #plateau = 0;
  /** Time spent working at the limit since the last cut. Idle time proves nothing. */
  #proven = 0;
  #wait = SHORTEST_WAIT;
  #cutAt = -Infinity;
  #gapBeforeCut = 0;
  /** The latest stretch of starts, and how many of them were not refused. */
  #since = -Infinity;
  #accepted = 0;
  #lastStart = -Infinity;
  /** The gap over about the last wait: the other side judges by that, and not by the latest one. */
  #recentGap = 0;

  started(at: number): void {
    const afterCut = this.#lastStart <= this.#cutAt && at > this.#cutAt;
    if (afterCut || at - this.#lastStart > Math.max(1000, 4 * this.gap)) {
      this.#since = at;
      this.#accepted = 0;
      this.#recentGap = this.gap;
    }
    this.#recentGap += (this.gap - this.#recentGap) * Math.min(1, (2 * this.gap) / this.#wait);
    this.#lastStart = at;
    this.#accepted++;
  }

  succeeded(startedAt: number): void {
    if (this.gap === 0 || startedAt <= this.#cutAt) return;
    // The cap makes a very slow channel earn its speed over several successes.
    const step = Math.min(this.gap, this.#wait / 4);
    this.#proven += step;
    const waitsPast = (this.#proven - this.#plateau) / this.#wait;
    // The first cut is a guess from one burst, so it has no plateau and is put to the test at once.
    const probing = this.#plateau === 0 ? STEEPEST : Math.min(STEEPEST / 2, waitsPast / 16);
    this.gap *= Math.exp(waitsPast < 0 ? (Math.log(HEADROOM) * step) / this.#plateau : (-probing * step) / this.#wait);
    if (this.gap < NEGLIGIBLE_GAP) this.gap = 0;
  }

  refused(startedAt: number, at: number, wait: number, ratelimit: number): void {
    if (startedAt > this.#cutAt) {
      this.#gapBeforeCut = this.gap && Math.max(this.gap, this.#recentGap, ratelimit);
      this.#cutAt = at;
      this.#wait = Math.max(wait, SHORTEST_WAIT);
    } else if (this.#lastStart > this.#cutAt) return;
    // Tasks that were under way together are refused together: they sharpen one cut and make no second one.
    this.#accepted--;
    const before = this.#gapBeforeCut;
    const stretch = this.#cutAt - this.#since;
    const measured = Math.max(stretch, this.#wait) / Math.max(this.#accepted, 1);
    if (before === 0) return this.#cut(Math.max(measured, ratelimit), 0);
    // Only a short stretch says how much the other side takes now.
    const fromStretch = this.#accepted <= 1 ? 1.5 * before : stretch < 2 * this.#wait ? measured : 0;
    const edge = Math.min(Math.max(fromStretch, before), 2.5 * before);
    this.#cut(edge, edge > 1.5 * before ? 0 : Math.min(WAITS_PER_PROBE * this.#wait, LONGEST_PLATEAU));
  }

  timedOut(startedAt: number, at: number, ratelimit: number): void {
    if (startedAt <= this.#cutAt) return;
    this.#cutAt = at;
    const measured = (at - this.#since) / Math.max(this.#accepted, 1);
    const slower = Math.min(1.5 * (Math.max(this.gap, ratelimit) || measured), SLOWEST_AFTER_TIMEOUTS);
    if (slower > this.gap) this.#cut(slower, 4 * this.#wait);
  }

  forgottenAt(): number {
    return this.#lastStart + (this.gap > 0 ? MEMORY + this.gap : 1000);
  }

  #cut(edge: number, plateau: number): void {
    this.gap = Math.min(Math.max(edge, NEGLIGIBLE_GAP), Math.max(2 * this.#wait, MEMORY)) / HEADROOM;
    this.#plateau = plateau;
    this.#proven = 0;
  }
}
