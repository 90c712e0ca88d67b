import * as is from '../config/checks.ts';
import { invalid } from '../errors.ts';
import { checkFilters, type Filters } from '../named/queries.ts';
import { APPLIES_TO } from './task-actions.ts';

export type Query = Partial<Record<string, string>>;

export const PAGE_SIZE = 50;
export const wholeNumber = is.numberWhere('a whole number', (n) => Number.isSafeInteger(n) && n >= 0);

export function oneOf<K extends string>(choices: readonly K[], given: string | undefined, name: string): K {
  if (choices.includes(given as K)) return given as K;
  throw invalid(name, `one of ${choices.join(', ')}`, given);
}

export const keyOf = <T extends object>(table: T, given: string | undefined, name: string) =>
  oneOf(Object.keys(table) as (keyof T & string)[], given, name);

/** The filters, narrowed to the tasks that the action applies to. An unknown one is an error: it would widen them. */
export function targetsOf({ action, ...given }: Query): Filters {
  const filters = checkFilters(given);
  const statuses = APPLIES_TO[keyOf(APPLIES_TO, action, 'action')];
  return { ...filters, status: statuses.filter((status) => filters.status?.includes(status) ?? true) };
}

/** One page of a list. Past the end, as when the list has shrunk, it is the last page. */
export function slice<T>(all: T[], query: Query): { rows: T[]; from: number; size: number; total: number } {
  const last = Math.max(Math.ceil(all.length / PAGE_SIZE) - 1, 0) * PAGE_SIZE;
  const from = Math.min(wholeNumber(query.from ?? 0, 'from'), last);
  return { rows: all.slice(from, from + PAGE_SIZE), from, size: PAGE_SIZE, total: all.length };
}
