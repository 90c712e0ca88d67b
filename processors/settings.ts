import { inspect } from 'node:util';
import { ConfigError, type Duration, PermanentError, RetryAfter, type Task } from '../src/index.ts';

export interface Kind {
  accepts: string;
  test(value: unknown): boolean;
}

const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null;

export const COUNT: Kind = {
  accepts: 'a number, 0 or more',
  test: (value) => typeof value === 'number' && value >= 0,
};
export const DURATION: Kind = {
  accepts: 'a duration such as 500 or "2s"',
  test: (value) => COUNT.test(typeof value === 'string' ? milliseconds(value) : value),
};
export const FUNCTION: Kind = { accepts: 'a function', test: (value) => typeof value === 'function' };
export const OBJECT: Kind = { accepts: 'an object', test: isObject };
export const BOOLEAN: Kind = { accepts: 'true or false', test: (value) => typeof value === 'boolean' };
export const TEXT: Kind = { accepts: 'some text', test: (value) => typeof value === 'string' && value !== '' };

/**
 * Checks a factory's settings at once, and returns what reads them for a task: `task.options[name]` laid over them,
 * or undefined where that is `false`, which turns the processor off.
 */
export function settingsReader<Settings extends object>(
  name: string,
  kinds: Record<keyof Settings, Kind>,
  given: Settings,
): (task: Task) => Settings | undefined {
  const layer = (base: object, top: unknown, Fault: new (message: string) => Error): Settings => {
    if (!isObject(top)) throw new Fault(`${name}() takes an object of settings, got ${inspect(top)}`);
    const merged: Record<string, unknown> = { ...base };
    for (const [key, value] of Object.entries(top)) {
      if (!Object.hasOwn(kinds, key)) {
        throw new Fault(`${name}() has no setting ${inspect(key)}; it has ${Object.keys(kinds).join(', ')}`);
      }
      if (value === undefined) continue;
      const kind = kinds[key as keyof Settings];
      if (!kind.test(value)) throw new Fault(`${name}() setting ${key} must be ${kind.accepts}, got ${inspect(value)}`);
      if (kind === DURATION) merged[key] = milliseconds(value);
      else if (kind === OBJECT && merged[key]) merged[key] = [...entriesOf(merged[key]), ...entriesOf(value)];
      else merged[key] = value;
    }
    return merged as Settings;
  };
  const settings = layer({}, given, ConfigError);
  return (task) => {
    const own = task.options[name];
    if (own === false) return undefined;
    return own === undefined || own === true ? settings : layer(settings, own, PermanentError);
  };
}

/** NaN for text that is no duration. RetryAfter is the public way to the engine's reading of one. */
export function milliseconds(duration: Duration): number {
  if (typeof duration === 'number') return duration;
  try {
    return new RetryAfter(duration).delay;
  } catch {
    return Number.NaN;
  }
}

/** The pairs of a plain object, a Map, a Headers or an array of pairs. */
export function entriesOf(source: object): Iterable<[string, unknown]> {
  return Symbol.iterator in source ? (source as Iterable<[string, unknown]>) : Object.entries(source);
}
