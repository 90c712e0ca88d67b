import { ConfigError } from '../errors.ts';
import { nextTick } from './cron.ts';

/** A schedule's timing, checked. `at` is a Date that was given as the delay, and a `repeat` of -1 is endless. */
export interface Timing {
  delay?: number;
  at?: number;
  interval?: number;
  cron?: string;
  timezone?: string;
  repeat?: number;
}

/** Where a schedule stands. It is plain data, so that schedules in a store and in memory follow the same rules. */
export interface Timetable {
  timing: Timing;
  /** Its next tick, or null after the last. */
  next: number | null;
  runs: number;
  paused: boolean;
  pauseOnFailure: boolean;
  /** `runNow()` has asked for a run outside the timing. */
  extra: boolean;
  /** The task of the run that is under way. */
  running: number | null;
}

export function assertSound(timing: Timing): void {
  const { delay, at, interval, cron, timezone, repeat = 1 } = timing;
  if (interval !== undefined && cron !== undefined)
    throw new ConfigError('A schedule takes interval or cron, not both');
  if (timezone !== undefined && cron === undefined) throw new ConfigError('timezone only applies to cron');
  if (interval !== undefined || cron !== undefined) return;
  if (delay === undefined && at === undefined) throw new ConfigError('A schedule needs delay, interval or cron');
  if (repeat !== 1) throw new ConfigError('repeat needs interval or cron');
}

function totalRuns({ repeat, interval, cron }: Timing): number {
  if (repeat === undefined) return interval === undefined && cron === undefined ? 1 : Infinity;
  return repeat < 0 ? Infinity : repeat;
}

function firstTick({ delay, at, interval, cron, timezone = 'UTC' }: Timing, now: number): number {
  const start = at ?? (delay === undefined ? undefined : now + delay);
  return cron === undefined ? (start ?? now + (interval ?? 0)) : nextTick(cron, timezone, Math.max(start ?? now, now));
}

/** The first tick after `now`. It is counted from the last one, and not from the run, so nothing drifts. */
function tickAfter({ interval, cron, timezone = 'UTC' }: Timing, last: number, now: number): number | null {
  if (cron !== undefined) return nextTick(cron, timezone, now);
  return interval === undefined ? null : last + (Math.floor((now - last) / interval) + 1) * interval;
}

export function newTimetable(timing: Timing, now: number): Timetable {
  return {
    timing,
    next: firstTick(timing, now),
    runs: 0,
    paused: false,
    pauseOnFailure: false,
    extra: false,
    running: null,
  };
}

export function sameTiming(a: Timing, b: Timing): boolean {
  return (['delay', 'at', 'interval', 'cron', 'timezone', 'repeat'] as const).every((key) => a[key] === b[key]);
}

/** With `restart`, the next tick is counted from now. Runs so far count towards `repeat`, unless it is used up. */
export function retime(table: Timetable, timing: Timing, restart: boolean, now: number): void {
  assertSound(timing);
  if (restart && table.next === null) table.runs = 0;
  table.timing = timing;
  if (table.runs >= totalRuns(timing)) table.next = null;
  else if (restart || table.next === null) table.next = firstTick(timing, now);
}

/** Changes the parts of the timing that are given. */
export function update(table: Timetable, change: Timing, now: number): void {
  const { interval, cron, timezone, repeat } = table.timing;
  const recurring =
    change.interval !== undefined ? {} : change.cron !== undefined ? { timezone } : { interval, cron, timezone };
  const restart = Object.keys(change).some((key) => key !== 'repeat');
  retime(table, { ...(restart ? { ...recurring, repeat } : table.timing), ...change }, restart, now);
}

/** Ticks that passed during the pause are dropped. A single run has no other, and is made up for. */
export function resume(table: Timetable, now: number): void {
  if (table.paused && table.next !== null && table.next < now)
    table.next = tickAfter(table.timing, table.next, now) ?? table.next;
  table.paused = false;
}

export function isActive(table: Timetable): boolean {
  return !table.paused && table.next !== null;
}

/** When to begin a run. There is none while one is under way, so ticks that pass meanwhile become one. */
export function dueOf(table: Timetable): number | null {
  if (table.running !== null) return null;
  return table.extra ? 0 : table.paused ? null : table.next;
}

export function runBegan(table: Timetable, task: number, now: number): void {
  table.running = task;
  table.extra = false;
  if (table.paused || table.next === null || table.next > now) return;
  table.next = ++table.runs < totalRuns(table.timing) ? tickAfter(table.timing, table.next, now) : null;
}

/** A run stands for the ticks that passed while it waited to start, so a pause or an outage ends in one run. */
export function runEnded(table: Timetable, failed: boolean, startedAt: number | null): void {
  table.running = null;
  if (startedAt !== null && table.next !== null && table.next < startedAt)
    table.next = tickAfter(table.timing, table.next, startedAt) ?? table.next;
  if (failed && table.pauseOnFailure) table.paused = true;
}
