import type * as Crypto from 'node:crypto';
import { label } from '../config/checks.ts';
import { isPlain } from '../config/merge.ts';
import {
  AbortError,
  ConfigError,
  DependencyError,
  invalid,
  messageOf,
  PermanentError,
  TimeoutError,
} from '../errors.ts';

const DEEPEST = 500;
const LONGEST_NAME = 255;
const KEPT_ERRORS = 10;

interface Flaw {
  path: string;
  what: string;
}

/** The first part of `value` that would not come back from JSON as it is. Spends `budget` on all that it passes. */
function flawOf(value: unknown, depth: number, budget: { left: number }): Flaw | undefined {
  budget.left -= typeof value === 'string' ? value.length : 1;
  if (value === null || typeof value === 'string' || typeof value === 'boolean' || budget.left < 0) return undefined;
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : { path: '', what: String(value) };
  if (typeof value !== 'object') return { path: '', what: value === undefined ? 'undefined' : `a ${typeof value}` };
  if (depth > DEEPEST) return { path: '', what: `circular, or nested more than ${DEEPEST} deep` };
  const list = Array.isArray(value);
  if (!list && !isPlain(value)) return { path: '', what: `a ${value.constructor?.name ?? 'special object'}` };
  for (const key of list ? value.keys() : Object.keys(value)) {
    const item = (value as Record<string, unknown>)[key];
    const flaw = item === undefined && !list ? undefined : flawOf(item, depth + 1, budget);
    if (flaw) return { ...flaw, path: (list ? `[${key}]` : `.${key}`) + flaw.path.slice(0, 60) };
    if (budget.left < 0) break;
  }
  return undefined;
}

/** JSON text of at most `limit` bytes, or null for undefined. */
export function encode(value: unknown, what: string, limit: number): string | null {
  if (value === undefined) return null;
  const budget = { left: limit };
  const flaw = flawOf(value, 0, budget);
  if (flaw) throw new ConfigError(`The ${what} is not JSON: ${what}${flaw.path} is ${flaw.what}`);
  const text = budget.left < 0 ? undefined : JSON.stringify(value);
  if (text !== undefined && (text.length * 3 <= limit || Buffer.byteLength(text) <= limit)) return text;
  throw new ConfigError(`The ${what} is larger than ${limit} bytes as JSON. Store it elsewhere, or raise maxPayload.`);
}

export function decode<T = unknown>(text: string | null): T | undefined {
  return text === null ? undefined : (JSON.parse(text) as T);
}

/** Whether every database can index it and gives it back unchanged. */
export function isStorable(text: string): boolean {
  return Buffer.byteLength(text) <= LONGEST_NAME && !/[\0\p{Surrogate}]/u.test(text);
}

export function storableName(value: unknown, name: string): string {
  const text = label(value, name);
  if (isStorable(text)) return text;
  throw invalid(name, `well-formed text of at most ${LONGEST_NAME} bytes, without NUL`, value);
}

/** The same short text for equal values, whatever the order of their keys. */
export function digest(value: unknown): string {
  const sorted = (_key: string, item: unknown): unknown =>
    isPlain(item) ? Object.fromEntries(Object.entries(item).sort(([a], [b]) => (a < b ? -1 : 1))) : item;
  const { createHash } = require('node:crypto') as typeof Crypto;
  return createHash('sha256').update(JSON.stringify(value, sorted)).digest('base64url');
}

/** An error as a store keeps it. */
export interface ErrorInfo {
  name: string;
  message: string;
  code?: string | number;
  stack?: string;
  /** The processor that threw it. */
  failedIn?: string;
  /** The attempt that it ended. */
  attempt: number;
  /** In milliseconds since 1970. */
  at: number;
}

export type Failure = Omit<ErrorInfo, 'attempt' | 'at'>;

export function failureOf(error: unknown, failedIn?: string): Failure {
  const { name, message, code, stack } = Object(error) as Record<string, unknown>;
  return {
    name: typeof name === 'string' ? name.slice(0, 200) : 'Error',
    message: (typeof message === 'string' && message ? message : messageOf(error)).slice(0, 8000),
    code: typeof code === 'string' ? code.slice(0, 200) : typeof code === 'number' ? code : undefined,
    stack: typeof stack === 'string' ? stack.slice(0, 8000) : undefined,
    failedIn,
  };
}

export function withError(errors: string | null, info: ErrorInfo): string {
  return JSON.stringify([...(decode<ErrorInfo[]>(errors) ?? []), info].slice(-KEPT_ERRORS));
}

/** A stored error as an Error again. Ours get their class back. */
export function revive({ name, message, code, stack }: Failure): Error {
  const Class = [AbortError, ConfigError, DependencyError, PermanentError, TimeoutError].find(
    (own) => own.name === name,
  );
  const error = new (Class ?? Error)(message);
  Object.defineProperty(error, 'name', { value: name, configurable: true, writable: true });
  return Object.assign(error, code === undefined ? {} : { code }, stack ? { stack } : {});
}
