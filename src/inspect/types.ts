import type { TaskStatus } from '../task/entry.ts';
import type { Timing } from '../time/timetable.ts';

/** Stands for the tasks of the inspected manager that are in no store: those of `queue`, `run` and `map`. */
export const UNNAMED = '(unnamed)';

/** `handler`: no live worker has the handler. `workers`: all that have it are busy. */
export type Reason = 'ratelimit' | 'limits' | 'concurrency' | 'backoff' | 'paused' | 'handler' | 'workers';

export interface NameOverview {
  name: string;
  counts: Record<TaskStatus, number>;
  /** Live workers that have its handler. */
  workers: number;
}

export interface ChannelOverview {
  name: string;
  /** Tasks that are due. Delayed, paused and dependent ones are not. */
  waiting: number;
  running: number;
  /** 0: none. */
  ratelimit: number;
  /** Null: none. */
  concurrency: number | null;
  limits: { count: number; per: number }[];
  /** From 0 to 1, of its tightest limit. Null where it has none. */
  used: number | null;
  /** Whether the channel itself is paused, whatever the rest is. */
  paused: boolean;
  waitingFor: Reason | null;
  until: number | null;
}

export interface WorkerOverview {
  workerId: string;
  names: string[];
  held: number;
  seenAt: number;
}

export interface ScheduleOverview {
  id: string;
  name: string;
  key: string | null;
  timing: Timing;
  active: boolean;
  paused: boolean;
  next: number | null;
  runs: number;
}

/** Times are the store's, in milliseconds since 1970. Channels come busiest first, and the rest by name. */
export interface Overview {
  now: number;
  /** When the tasks were counted. In a large store that is not done for every look. */
  countedAt: number;
  paused: boolean;
  names: NameOverview[];
  channels: ChannelOverview[];
  workers: WorkerOverview[];
  schedules: ScheduleOverview[];
}

/** What happened from `at` until the next point. Points are evenly spaced, and the last is still filling. */
export interface Point {
  at: number;
  completed: number;
  failed: number;
  retried: number;
  /** The mean time from being due to starting, or null where nothing started. */
  waitMs: number | null;
}
