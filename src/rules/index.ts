import { isDeepStrictEqual } from 'node:util';
import { callable, label } from '../config/checks.ts';
import { ConfigError, invalid, show } from '../errors.ts';
import type { Condition, Modifier, Values } from './types.ts';

/** A skipped task's reason quotes its condition's name. */
function called(name: string, condition: Condition): Condition {
  return Object.defineProperty(condition, 'name', { value: name });
}

function onValue(what: string, key: unknown, shown: string, test: (value: unknown) => unknown): Condition {
  const name = label(key, `The name in ${what}()`);
  return called(`${what}(${show(name)}, ${shown})`, (values) =>
    test(Object.hasOwn(values, name) ? values[name] : undefined),
  );
}

/** Objects and Dates are compared by what they hold. */
export function equals(name: string, value: unknown): Condition {
  return onValue('equals', name, show(value), (found) => found === value || isDeepStrictEqual(found, value));
}

function comparing(what: string, test: (value: number, bound: number) => boolean) {
  const comparable = (value: unknown): boolean =>
    (typeof value === 'number' || value instanceof Date) && !Number.isNaN(+value);
  return (name: string, bound: number | Date): Condition => {
    if (!comparable(bound)) throw invalid(`The bound of ${what}()`, 'a number or a Date', bound);
    return onValue(what, name, show(bound), (found) => {
      if (found === undefined) return false;
      if (!comparable(found))
        throw new ConfigError(`${what}() needs ${show(name)} to be a number or a Date; it is ${show(found)}`);
      return test(Number(found), Number(bound));
    });
  };
}

/** False where the value is missing. */
export function lessThan(name: string, bound: number | Date): Condition {
  return comparing('lessThan', (value, other) => value < other)(name, bound);
}

/** False where the value is missing. */
export function greaterThan(name: string, bound: number | Date): Condition {
  return comparing('greaterThan', (value, other) => value > other)(name, bound);
}

export function matches<T = unknown>(name: string, test: (value: T) => unknown): Condition {
  return onValue('matches', name, callable<typeof test>(test, 'The test of matches()').name || '…', (value) =>
    test(value as T),
  );
}

/** Stays synchronous for as long as the conditions are. */
function whenKnown(value: unknown, then: (value: unknown) => unknown): unknown {
  const pending = typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
  return pending ? Promise.resolve(value).then(then) : then(value);
}

function combined(what: string, decisive: boolean, given: Condition[]): Condition {
  const conditions = given.map((each) => callable<Condition>(each, `Each part of ${what}()`));
  const from = (index: number, values: Values): unknown => {
    const condition = conditions[index];
    if (!condition) return !decisive;
    return whenKnown(condition(values), (value) => (Boolean(value) === decisive ? decisive : from(index + 1, values)));
  };
  return called(`${what}(${conditions.map((each) => each.name || '…').join(', ')})`, (values) => from(0, values));
}

export function and(...conditions: Condition[]): Condition {
  return combined('and', false, conditions);
}

export function or(...conditions: Condition[]): Condition {
  return combined('or', true, conditions);
}

export function not(condition: Condition): Condition {
  const { name } = callable<Condition>(condition, 'The condition of not()');
  return called(`not(${name || '…'})`, (values) => whenKnown(condition(values), (value) => !value));
}

/** Skips a named task that has already succeeded for these conditions' values, in any process on the store. */
export function runOnce(conditions: readonly string[] = []): Modifier {
  if (!Array.isArray(conditions))
    throw invalid('The argument of runOnce()', 'a list of names of conditions', conditions);
  return { name: 'runOnce', once: conditions.map((name) => label(name, "A condition's name")).sort() };
}
