import { isDeepStrictEqual } from 'node:util';
import type Deepmerge from 'deepmerge';
import { ConfigError } from '../errors.ts';

export type Options = Record<string, unknown>;

/** Declares an option that has no default. */
const NOT_SET = 'Not_Set';
const DEEPEST = 100;

export function isPlain(value: unknown): value is Options {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) return true;
  // Jest and node:vm have an Object.prototype of their own.
  return Object.getPrototypeOf(prototype) === null && Object.hasOwn(prototype as object, 'isPrototypeOf');
}

function put(target: Options, key: string, value: unknown): void {
  if (key !== '__proto__') target[key] = value;
  else Object.defineProperty(target, key, { value, enumerable: true, writable: true, configurable: true });
}

interface CopyRules {
  rename?: (key: string) => string;
  omit?: unknown;
}

function copyValue(value: unknown, rules: CopyRules, depth: number): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (depth > DEEPEST) throw new ConfigError(`Options refer to themselves or nest more than ${DEEPEST} levels deep`);
  if (Array.isArray(value) && value.constructor.name === 'Array') {
    return value.map((item) => copyValue(item, rules, depth + 1));
  }
  if (!isPlain(value)) return value;
  const result: Options = {};
  for (const key of Object.keys(value)) {
    const item = value[key];
    if (item === undefined || item === rules.omit) continue;
    put(result, rules.rename ? rules.rename(key) : key, copyValue(item, rules, depth + 1));
  }
  return result;
}

const AS_IS: CopyRules = {};
// deepmerge drops keys such as `constructor`, which are plain data here, so keys pass through it with a prefix.
const PREFIXED: CopyRules = { rename: (key) => `.${key}` };
const UNPREFIXED: CopyRules = { rename: (key) => key.slice(1) };

/** Copies plain objects and arrays at any depth. Other objects pass by reference. */
export function copy(options: Options): Options {
  // Most options are flat, and a spread copies those in one step.
  for (const key in options) {
    const value = options[key];
    if (value === undefined || (typeof value === 'object' && value !== null))
      return copyValue(options, AS_IS, 0) as Options;
  }
  return { ...options };
}

export function withoutUnset(defaults: Options): Options {
  return copyValue(defaults, { omit: NOT_SET }, 0) as Options;
}

let deepmerge: typeof Deepmerge | undefined;
const NESTED: Deepmerge.Options = { clone: false, isMergeableObject: isPlain, customMerge: () => mergeNested };

function mergeNested(lower: unknown, upper: unknown): unknown {
  deepmerge ??= require('deepmerge') as typeof Deepmerge;
  return isPlain(lower) ? deepmerge(lower, upper as Options, NESTED) : upper;
}

/** `upper` laid over `lower`, sharing no plain object or array with either. */
export function merge(lower: Options, upper: Options | undefined): Options {
  const result = copy(lower);
  if (!upper) return result;
  for (const key of Object.keys(upper)) {
    const value = upper[key];
    if (value === undefined) continue;
    if (isPlain(value) && Object.hasOwn(result, key) && isPlain(result[key])) {
      const merged = mergeNested(copyValue(result[key], PREFIXED, 0), copyValue(value, PREFIXED, 0));
      put(result, key, copyValue(merged, UNPREFIXED, 0));
    } else put(result, key, copyValue(value, AS_IS, 1));
  }
  return result;
}

/** Makes in `target` the changes that turned `before` into `after`. */
export function replay(before: Options, after: Options, target: Options): Options {
  for (const key of Object.keys(before)) if (!Object.hasOwn(after, key)) delete target[key];
  for (const [key, value] of Object.entries(after)) {
    const old = Object.hasOwn(before, key) ? before[key] : undefined;
    const current = Object.hasOwn(target, key) ? target[key] : undefined;
    if (isPlain(old) && isPlain(value) && isPlain(current)) replay(old, value, current);
    else if (!isDeepStrictEqual(old, value)) put(target, key, value);
  }
  return target;
}
