import { ConfigError, invalid, show } from '../errors.ts';
import { parseDuration } from '../time/duration.ts';
import { isPlain } from './merge.ts';

/** Turns what a user gave under `name` into the value that the engine uses, or throws a ConfigError. */
export type Check<T> = (value: unknown, name: string) => T;
export type Checked<C> = { [K in keyof C]?: C[K] extends Check<infer T> ? T : never };

/** Environment variables and command lines give numbers as text. */
export function numeric(value: unknown): number {
  if (typeof value === 'number') return value;
  return typeof value === 'string' && value.trim() !== '' ? Number(value) : Number.NaN;
}

export function numberWhere(accepts: string, test: (value: number) => boolean): Check<number> {
  return (value, name) => {
    const number = numeric(value);
    if (Number.isNaN(number) || !test(number)) throw invalid(name, accepts, value);
    return number;
  };
}

export const count = numberWhere('a whole number from 1', (n) => Number.isSafeInteger(n) && n >= 1);

export const capacity: Check<number> = (value, name) => {
  const number = numeric(value);
  if (number === -1 || number === Infinity) return Infinity;
  if (Number.isInteger(number) && number >= 1) return number;
  throw invalid(name, 'a whole number from 1, or -1 or Infinity for no limit', value);
};

function durationWhere(accepts: string, test: (ms: number) => boolean): Check<number> {
  return (value, name) => {
    const ms = parseDuration(value);
    if (!test(ms)) throw invalid(name, `${accepts}: milliseconds, or text such as "500ms" or "1h 30m"`, value);
    return ms;
  };
}

export const duration = durationWhere('a duration', Number.isFinite);
export const period = durationWhere('a duration above 0', (ms) => Number.isFinite(ms) && ms > 0);
export const durationOrNever = durationWhere('a duration or Infinity', (ms) => ms >= 0);

export const flag: Check<boolean> = (value, name) => {
  if (value === true || value === 'true') return true;
  if (value === false || value === 'false') return false;
  throw invalid(name, 'true or false', value);
};

export const label: Check<string> = (value, name) => {
  if (typeof value === 'string' && value !== '') return value;
  if (typeof value === 'number' && Number.isFinite(value)) return String(value);
  throw invalid(name, 'text that is not empty', value);
};

export const record: Check<Record<string, unknown>> = (value, name) => {
  if (isPlain(value)) return value;
  throw invalid(name, 'a plain object', value);
};

export function callable<T>(value: unknown, name: string): T {
  if (typeof value === 'function') return value as T;
  throw invalid(name, 'a function', value);
}

/** Checks each key of `given`. An unknown key is an error: a typo must not switch a limit off. */
export function checkAll<C extends Record<string, Check<unknown>>>(
  checks: C,
  given: unknown,
  what: string,
  prefix = '',
): Checked<C> {
  const source = record(given, `The ${what}s`);
  const result: Record<string, unknown> = {};
  for (const key of Object.keys(source)) {
    const name = Object.hasOwn(checks, key) ? key : sameName(key, Object.keys(checks));
    if (name === undefined) {
      const known = Object.keys(checks);
      const near = nearMiss(key, known);
      const hint = near ? `Did you mean "${near}"?` : `Known: ${known.join(', ')}`;
      throw new ConfigError(`Unknown ${what} ${show(key)}. ${hint}`);
    }
    if (source[key] !== undefined) result[name] = (checks[name] as Check<unknown>)(source[key], prefix + name);
  }
  return result as Checked<C>;
}

export function sameName(key: string, names: readonly string[]): string | undefined {
  const lower = key.toLowerCase();
  return names.find((name) => name.toLowerCase() === lower);
}

/** The name that `key` is at most two edits away from. */
export function nearMiss(key: string, names: readonly string[]): string | undefined {
  const typed = key.toLowerCase().replace(/[-_ ]/g, '');
  return names.find((name) => within(typed, name.toLowerCase(), name.length > 5 ? 2 : 1));
}

function within(a: string, b: string, edits: number): boolean {
  if (Math.abs(a.length - b.length) > edits) return false;
  if (a === '' || b === '') return true;
  const [restA, restB] = [a.slice(1), b.slice(1)];
  if (a[0] === b[0]) return within(restA, restB, edits);
  return edits > 0 && (within(restA, restB, edits - 1) || within(restA, b, edits - 1) || within(a, restB, edits - 1));
}
