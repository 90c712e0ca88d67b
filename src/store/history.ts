import type { StoredRecord } from './contract.ts';
import { toRecord } from './records.ts';

/** The finest step of the history. */
export const STEP = 5000;
/** One record holds one worker's steps of this long. */
const PERIOD = 300_000;
export const KEPT = 24 * 3_600_000;

/** What happened in some stretch of time. `waitMs` is the sum over `started` attempts, and `runMs` over `ended`. */
export type Counts = Record<(typeof FIELDS)[number], number>;
export const FIELDS = ['completed', 'failed', 'retried', 'started', 'waitMs', 'ended', 'runMs'] as const;
/** The time at which a step begins, and then its counts in the order of FIELDS. */
export type Step = [at: number, ...counts: number[]];

export function noCounts(): Counts {
  return { completed: 0, failed: 0, retried: 0, started: 0, waitMs: 0, ended: 0, runMs: 0 };
}

export const periodOf = (at: number): number => Math.floor(at / PERIOD) * PERIOD;

/** Ids sort by time, so that recent history is read without the rest. */
export function historyId(at: number, holder: string): string {
  return `history:${String(Math.max(0, periodOf(at))).padStart(15, '0')}:${holder}`;
}

/** Counts what one process does. A task only adds to `counts`, and reads no clock for it. */
export class Tally {
  counts = noCounts();
  readonly steps: Step[] = [];
  /** The earliest step that the store has yet to hear of. */
  #unsaved = Infinity;

  /** Moves the counts into the step of this time. */
  file(time: number): void {
    const { counts, steps } = this;
    if (counts.started + counts.ended + counts.completed + counts.failed + counts.retried === 0) return;
    const at = Math.floor(time / STEP) * STEP;
    if (at > (steps.at(-1)?.[0] ?? -Infinity)) steps.push([at]);
    const step = steps.at(-1) as Step;
    for (const [index, field] of FIELDS.entries()) step[index + 1] = (step[index + 1] ?? 0) + Math.round(counts[field]);
    this.counts = noCounts();
    this.#unsaved = Math.min(this.#unsaved, step[0]);
  }

  forgetBefore(time: number): void {
    while ((this.steps[0]?.[0] ?? Infinity) < time) this.steps.shift();
  }

  /** Each record is whole, so writing it again after a commit that may have failed counts nothing twice. */
  unsaved(holder: string): StoredRecord[] {
    const periods = new Map<number, Step[]>();
    for (const step of this.steps) {
      const period = periodOf(step[0]);
      if (period >= periodOf(this.#unsaved) && !periods.get(period)?.push(step)) periods.set(period, [step]);
    }
    return [...periods].map(([period, steps]) => toRecord(historyId(period, holder), steps, period + PERIOD + KEPT));
  }

  saved(): void {
    this.#unsaved = Infinity;
    this.forgetBefore(periodOf(this.steps.at(-1)?.[0] ?? 0));
  }
}
