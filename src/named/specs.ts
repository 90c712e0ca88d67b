import * as is from '../config/checks.ts';
import { ConfigError, invalid, messageOf } from '../errors.ts';
import { encode, storableName } from '../store/json.ts';
import type { Spec, StoredControls } from '../store/operations/insert.ts';
import { toStored } from '../store/records.ts';
import { CONTROL_CHECKS } from '../task/controls.ts';

const { timeout, grace, attempts, backoff, cost, priority, delay, key, signal, dependsOn } = CONTROL_CHECKS;
/** What both a handler and a task can set. */
export const RUN_CHECKS = { timeout, grace, attempts, backoff, cost, priority, channel: storableName };
export const CHILD_CHECKS = { ...RUN_CHECKS, delay, key, tag: storableName };
export const ADD_CHECKS = { ...CHILD_CHECKS, signal, dependsOn };

export type AddChecked = is.Checked<typeof ADD_CHECKS>;

/** A task as it was given to `add`, checked but for its payload. */
export interface Draft {
  name: string;
  payload: unknown;
  controls: AddChecked;
}

const NONE: AddChecked = Object.freeze({});

export function draftOf(name: unknown, payload: unknown, controls: object | undefined, checks: object): Draft {
  if (controls && ('condition' in controls || 'modifiers' in controls)) {
    throw new ConfigError('condition and modifiers are code, which cannot be stored: give them to use()');
  }
  const checked = controls ? is.checkAll(checks as typeof ADD_CHECKS, controls, 'control') : NONE;
  return { name: storableName(name, "A task's name"), payload, controls: checked };
}

/** Maps a list of `{ name, payload, ...controls }`, and says which item an error is about. */
export function eachItem<T, U>(items: readonly T[], what: string, map: (item: T) => U): U[] {
  if (!Array.isArray(items)) throw invalid(what, 'a list of { name, payload, ...controls }', items);
  return Array.from(items, (item, index) => {
    try {
      return map(item);
    } catch (cause) {
      throw new ConfigError(`In item ${index} of ${what}: ${messageOf(cause)}`, { cause });
    }
  });
}

export function draftOfItem(item: unknown, checks: object): Draft {
  const { name, payload, ...controls } = is.record(item, 'A task');
  return draftOf(name, payload, controls, checks);
}

export function specOf({ name, payload, controls }: Draft, maxPayload: number): Spec {
  const { channel, priority, tag, delay, signal: _signal, ...rest } = controls;
  const stored: StoredControls = rest;
  for (const limit of ['timeout', 'grace', 'attempts'] as const) {
    if (stored[limit] !== undefined) stored[limit] = toStored(stored[limit]);
  }
  return {
    name,
    payload: encode(payload, 'payload', maxPayload),
    channel,
    // The worker clamps it to its own range, which a producer need not know.
    priority: priority === undefined ? undefined : Math.max(0, Math.min(Math.floor(priority), 2 ** 31 - 1)),
    tag,
    delay: delay instanceof Date ? undefined : delay,
    at: delay instanceof Date ? delay.getTime() : undefined,
    controls: Object.keys(stored).length > 0 ? stored : undefined,
  };
}
