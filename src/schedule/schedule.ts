import * as is from '../config/checks.ts';
import { type Controls, checkDelay } from '../task/controls.ts';
import { checkCron, checkTimezone } from '../time/cron.ts';
import type { Duration } from '../time/duration.ts';
import { isActive, resume, type Timetable, type Timing, update } from '../time/timetable.ts';

export interface ScheduleTiming {
  /** Until the first run. Alone, it gives one run. Default: one interval. */
  delay?: Duration | Date;
  /** From one tick to the next. */
  interval?: Duration;
  /** Five fields, or six with seconds first. */
  cron?: string;
  /** The zone of `cron`. Default: UTC. */
  timezone?: string;
  /** Runs in all. Default: endlessly, with `interval` or `cron`. */
  repeat?: number | 'endlessly';
}

export interface ScheduleOptions extends ScheduleTiming, Omit<Controls, 'signal' | 'dependsOn'> {
  /** What the schedule is known by. Default: its name or function, and its payload. */
  key?: string;
  /** Pause when a run fails for good. Default: false. */
  pauseOnFailure?: boolean;
}

const runs = is.numberWhere('a whole number from 1, or "endlessly"', (n) => Number.isSafeInteger(n) && n >= 1);

export const TIMING_CHECKS = {
  delay: checkDelay,
  interval: is.period,
  cron: checkCron,
  timezone: checkTimezone,
  repeat: (value: unknown, name: string): number =>
    value === 'endlessly' || value === Infinity ? -1 : runs(value, name),
};

/** Takes the timing out of checked options. */
export function splitTiming<T extends is.Checked<typeof TIMING_CHECKS>>(options: T): [Timing, Omit<T, keyof Timing>] {
  const { delay, interval, cron, timezone, repeat, ...rest } = options;
  const timing = { ...(delay instanceof Date ? { at: delay.getTime() } : { delay }), interval, cron, timezone, repeat };
  return [
    Object.fromEntries(Object.entries(timing).filter(([, value]) => value !== undefined)),
    rest as Omit<T, keyof Timing>,
  ];
}

/** A schedule where it is kept: in this process, or in the store. */
export interface Kept {
  readonly id: string;
  readonly name: string | undefined;
  readonly key: string | undefined;
  /** As last seen. Undefined once it is cancelled. */
  readonly table: Timetable | undefined;
  payload: unknown;
  now(): number;
  change(change: (table: Timetable, now: number) => void): Promise<void>;
  cancel(): Promise<void>;
}

/** Work that is run again and again, or later. Each run is an ordinary task. */
export class Schedule<P = unknown> {
  readonly #kept: Kept;

  /** @internal */
  constructor(kept: Kept) {
    this.#kept = kept;
  }

  /** @internal For the dashboard. */
  static idOf(schedule: Schedule): string {
    return schedule.#kept.id;
  }

  /** The task's name or, for a function, its `name` control or its own name. */
  get name(): string | undefined {
    return this.#kept.name;
  }

  get key(): string | undefined {
    return this.#kept.key;
  }

  /** Whether a run is still to come: it is not paused, cancelled or used up. */
  get active(): boolean {
    return this.#kept.table !== undefined && isActive(this.#kept.table);
  }

  /** What the next run gets. A named schedule stores it when it is assigned. */
  get payload(): P {
    return this.#kept.payload as P;
  }

  set payload(payload: P) {
    this.#kept.payload = payload;
  }

  /** Milliseconds until the next run, or Infinity while it is not active. */
  scheduledIn(): number {
    return this.active ? Math.max(0, (this.#kept.table?.next as number) - this.#kept.now()) : Infinity;
  }

  /** Changes the parts of the timing that are given. Unless that is only `repeat`, it counts from now. */
  async update(timing: ScheduleTiming): Promise<void> {
    const [change] = splitTiming(is.checkAll(TIMING_CHECKS, timing, 'timing option'));
    return this.#kept.change((table, now) => update(table, change, now));
  }

  pause(): Promise<void> {
    return this.#kept.change((table) => {
      table.paused = true;
    });
  }

  resume(): Promise<void> {
    return this.#kept.change(resume);
  }

  /** Asks for one more run, now or after the one under way. It moves no tick and does not count for `repeat`. */
  runNow(): Promise<void> {
    return this.#kept.change((table) => {
      table.extra = true;
    });
  }

  /** Removes the schedule. A run that has been queued goes on. */
  cancel(): Promise<void> {
    return this.#kept.cancel();
  }
}
