import { inspect } from 'node:util';
import { type Duration, parseDuration } from './time/duration.ts';

/** An option, a control, a config file or a call is wrong. */
export class ConfigError extends Error {
  override readonly name: string = 'ConfigError';
  readonly code: string = 'ERR_TASKAGER_CONFIG';
}

/** An attempt ran past its `timeout`. */
export class TimeoutError extends Error {
  override readonly name: string = 'TimeoutError';
  readonly code: string = 'ERR_TASKAGER_TIMEOUT';
}

/** A task was cancelled. `cause` holds the reason, where one was given. */
export class AbortError extends Error {
  override readonly name: string = 'AbortError';
  readonly code: string = 'ERR_TASKAGER_ABORT';
}

/** The manager was used after `stop()`. */
export class StoppedError extends Error {
  override readonly name: string = 'StoppedError';
  readonly code: string = 'ERR_TASKAGER_STOPPED';
}

/** Throw it to fail a task without retry. */
export class PermanentError extends Error {
  override readonly name: string = 'PermanentError';
  readonly code: string = 'ERR_TASKAGER_PERMANENT';
}

/** Throw it to back the whole channel off, then retry without using an attempt. */
export class RetryAfter extends Error {
  override readonly name: string = 'RetryAfter';
  readonly code: string = 'ERR_TASKAGER_RETRY_AFTER';
  /** How long the channel starts nothing, in milliseconds. */
  readonly delay: number;

  /** Takes a duration, a Date, or a Retry-After header as it came: seconds as text, a date, or none for one second. */
  constructor(wait?: Duration | Date | null, options?: ErrorOptions) {
    const delay = retryDelay(wait ?? 1000);
    if (!Number.isFinite(delay)) throw invalid('RetryAfter', 'a duration, a Date or a Retry-After header', wait);
    super(`Asked to retry after ${Math.round(delay)} ms`, options);
    this.delay = delay;
  }
}

function retryDelay(wait: Duration | Date): number {
  const until = (time: number): number => Math.max(0, time - Date.now());
  if (wait instanceof Date) return until(wait.getTime());
  if (typeof wait !== 'string') return parseDuration(wait);
  return / GMT$/.test(wait) ? until(Date.parse(wait)) : parseDuration(/^[\d. ]+$/.test(wait) ? `${wait}s` : wait);
}

/** A value as an error message shows it: short, on one line, with control characters escaped. */
export function show(value: unknown): string {
  return inspect(value, { depth: 1, breakLength: Infinity, maxStringLength: 100, maxArrayLength: 5 });
}

export function invalid(name: string, accepts: string, got: unknown): ConfigError {
  return new ConfigError(`${name} must be ${accepts}; got ${show(got)}`);
}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join('; ');
  return error instanceof Error ? error.message : typeof error === 'string' ? error : show(error);
}

/** A task could not run because one that it waits for, a dependency or a child, did not complete. */
export class DependencyError extends Error {
  override readonly name: string = 'DependencyError';
  readonly code: string = 'ERR_TASKAGER_DEPENDENCY';

  /** @internal Down a long chain, only the first reason is worth repeating. */
  static rootOf(chained: boolean, message: string): string {
    return chained ? message.replace(/^.*? failed: /s, '') : message;
  }
}

/** The store cannot do what was asked. Nothing was acknowledged. */
export class StoreError extends Error {
  override readonly name: string = 'StoreError';
  /** `UNAVAILABLE` may pass. `UNUSABLE` does not: the store is missing, damaged, not ours or of a newer format. */
  readonly code: 'ERR_TASKAGER_STORE_UNAVAILABLE' | 'ERR_TASKAGER_STORE_UNUSABLE';

  /** @internal */
  constructor(message: string, kind: 'UNAVAILABLE' | 'UNUSABLE', options?: ErrorOptions) {
    super(message, options);
    this.code = `ERR_TASKAGER_STORE_${kind}`;
  }
}
