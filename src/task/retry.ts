import type { BackoffRule, Settings } from '../config/settings.ts';
import { PermanentError, RetryAfter } from '../errors.ts';
import type { Entry } from './entry.ts';

/** How often RetryAfter may spare a task an attempt. Later ones count as ordinary failures. */
const FREE_RETRIES = 10;

export interface Retry {
  /** Milliseconds until the next try. */
  wait: number;
  usesAttempt: boolean;
}

/** The one retry rule: whether and when a task that failed with `error` is tried again. */
export function retryFor(entry: Entry, error: unknown, settings: Settings): Retry | undefined {
  if (error instanceof PermanentError) return undefined;
  const { attempt, refusals = 0 } = entry.detail;
  const refused = error instanceof RetryAfter;
  // The channel does the waiting for a refusal.
  if (refused && refusals < FREE_RETRIES) return { wait: 0, usesAttempt: false };
  if (attempt >= (entry.controls.attempts ?? settings.attempts ?? 1)) return undefined;
  return {
    wait: refused ? 0 : backoff({ ...settings.backoff, ...entry.controls.backoff }, attempt),
    usesAttempt: true,
  };
}

function backoff({ delay, factor, max, jitter }: BackoffRule, attempt: number): number {
  const wait = delay === 0 ? 0 : Math.min(delay * factor ** (attempt - 1), Math.max(max, delay));
  return wait * (1 - jitter * Math.random());
}
