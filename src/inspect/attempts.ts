import type { Meter } from '../engine/meter.ts';
import { KEPT, STEP, Tally } from '../store/history.ts';
import type { Entry, FinalStatus } from '../task/entry.ts';
import { now } from '../time/alarms.ts';
import { noTasks } from './census.ts';
import { Labels } from './labels.ts';
import { UNNAMED } from './types.ts';

/** The upper bounds of the buckets, in seconds. */
export const BOUNDS = [0.005, 0.025, 0.1, 0.5, 1, 2.5, 10, 30, 120, 600, 3600, Infinity];

export class Durations {
  readonly buckets = BOUNDS.map(() => 0);
  seconds = 0;

  add(ms: number): void {
    const index = BOUNDS.findIndex((bound) => ms <= 1000 * bound);
    this.buckets[index] = (this.buckets[index] as number) + 1;
    this.seconds += ms / 1000;
  }
}

export interface Measures {
  outcomes: Record<FinalStatus | 'retried', number>;
  wait: Durations;
  run: Durations;
}

/** The attempts that this process has made since it was first inspected. */
export class Attempts implements Meter {
  readonly names = new Labels();
  readonly byName = new Map<string, Measures>();
  /** Of the tasks that are in no store, and so are counted nowhere else. */
  readonly unnamed = noTasks();
  readonly #tally = new Tally();
  #step = 0;

  get steps(): Tally['steps'] {
    this.#tally.file(this.#step);
    return this.#tally.steps;
  }

  due(entry: Entry, wait: number): void {
    entry.detail.since = now() + Math.max(0, wait);
  }

  began(entry: Entry): void {
    const time = now();
    const since = entry.claim?.dueAt ?? entry.detail.since;
    entry.detail.since = time;
    if (since === undefined) return;
    const wait = Math.max(0, time - since);
    this.measuresOf(entry.claim && entry.controls.name).wait.add(wait);
    if (entry.claim) return;
    const counts = this.#counts();
    counts.started++;
    counts.waitMs += wait;
  }

  concluded(entry: Entry, outcome: FinalStatus | 'retried'): void {
    const { claim, detail } = entry;
    const measures = this.measuresOf(claim && entry.controls.name);
    const took = detail.since === undefined ? undefined : now() - detail.since;
    if (took !== undefined) measures.run.add(took);
    // A stage of a workflow is not the end of its task.
    if (!(outcome === 'completed' && claim?.suspends)) measures.outcomes[outcome]++;
    if (claim) return;
    if (outcome !== 'retried') this.unnamed[outcome]++;
    const counts = this.#counts();
    if (outcome !== 'cancelled' && outcome !== 'skipped') counts[outcome]++;
    counts.ended++;
    counts.runMs += took ?? 0;
  }

  measuresOf(name: string | undefined): Measures {
    const label = name === undefined ? UNNAMED : this.names.of(name);
    let measures = this.byName.get(label);
    if (!measures) {
      const outcomes = { completed: 0, failed: 0, skipped: 0, cancelled: 0, retried: 0 };
      measures = { outcomes, wait: new Durations(), run: new Durations() };
      this.byName.set(label, measures);
    }
    return measures;
  }

  #counts(): Tally['counts'] {
    const step = Math.floor(Date.now() / STEP) * STEP;
    if (step !== this.#step) {
      this.#tally.file(this.#step);
      this.#tally.forgetBefore(step - KEPT);
      this.#step = step;
    }
    return this.#tally.counts;
  }
}
