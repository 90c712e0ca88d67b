import * as is from '../config/checks.ts';
import type { AttemptControls } from '../config/options.ts';
import { ATTEMPT_CHECKS } from '../config/settings.ts';
import { invalid } from '../errors.ts';
import type { Condition, Modifier } from '../rules/types.ts';
import type { Duration } from '../time/duration.ts';

/** How one task is scheduled. */
export interface Controls extends AttemptControls {
  /** Wins over `options.channel`. Default: `'default'`. */
  channel?: string;
  /** Wins over `options.priority`; 0 goes first. Default: the middle of the range. */
  priority?: number;
  /** Start no sooner than this. The task holds no slot meanwhile. */
  delay?: Duration | Date;
  /** While a task with this name and key is unfinished, a second one joins it and shares its outcome. */
  key?: string;
  /** How much of the channel's `limits` a start uses. Default: 1. */
  cost?: number;
  /** Cancels the task. */
  signal?: AbortSignal;
  /** For look-up, and the scope of `key`. */
  name?: string;
  /** For look-up. */
  tag?: string;
  /** Ids or names of tasks that must finish first. A name means the latest task of that name. */
  dependsOn?: string | readonly string[];
  /** Tried when the task is due to start. Where it is false, the task is skipped. */
  condition?: Condition;
  modifiers?: readonly Modifier[];
}

export const checkDelay: is.Check<number | Date> = (value, name) => {
  if (!(value instanceof Date)) return is.duration(value, name);
  if (Number.isNaN(value.getTime())) throw invalid(name, 'a duration or a valid Date', value);
  return new Date(value);
};

export const CONTROL_CHECKS = {
  ...ATTEMPT_CHECKS,
  channel: is.label,
  priority: is.numberWhere('a number, 0 being first', () => true),
  delay: checkDelay,
  key: is.label,
  cost: is.numberWhere('a number from 0', (n) => n >= 0 && n < Infinity),
  signal: (value: unknown, name: string): AbortSignal => {
    if (typeof (value as AbortSignal | null)?.addEventListener === 'function') return value as AbortSignal;
    throw invalid(name, 'an AbortSignal', value);
  },
  name: is.label,
  tag: is.label,
  dependsOn: (value: unknown, name: string): string[] | undefined => {
    const keys = (Array.isArray(value) ? value : [value]).map((key) => is.label(key, `Each id or name in ${name}`));
    return keys.length > 0 ? keys : undefined;
  },
  condition: is.callable<Condition>,
  modifiers: (value: unknown, name: string): Modifier[] => {
    const hooks = ['shouldTaskRun', 'taskWillRun', 'taskDidRun'] as const;
    const sound = (item: Modifier | undefined): unknown =>
      item?.once || hooks.some((hook) => typeof item?.[hook] === 'function');
    if (Array.isArray(value) && value.every(sound)) return [...value];
    throw invalid(name, `a list of objects with any of ${hooks.join(', ')}`, value);
  },
};

export type CheckedControls = is.Checked<typeof CONTROL_CHECKS>;

export const NO_CONTROLS: CheckedControls = Object.freeze({});

/** Routing is kept on the task itself, so a task with no other control keeps no controls object. */
export function checkControls(given: Controls | undefined): CheckedControls {
  if (given === undefined) return NO_CONTROLS;
  for (const key in is.record(given, 'The controls')) {
    if (key !== 'channel' && key !== 'priority') return is.checkAll(CONTROL_CHECKS, given, 'control');
  }
  return NO_CONTROLS;
}

export function delayOf(delay: number | Date | undefined): number {
  return delay instanceof Date ? delay.getTime() - Date.now() : (delay ?? 0);
}
