import * as is from '../config/checks.ts';
import { invalid } from '../errors.ts';
import { type Filter, type Page, type Transaction, UNRANKED, UNROUTED } from '../store/contract.ts';
import { decode, storableName } from '../store/json.ts';
import type { Haul } from '../store/operations/claim.ts';
import { parseId } from '../store/operations/insert.ts';
import { allRecords, type HandlerRecord, readRecords } from '../store/records.ts';
import type { TaskStatus } from '../task/entry.ts';
import type { TaskInfo } from '../task/stored.ts';
import { infoOf } from './info.ts';
import type { TaskStats } from './types.ts';

export const STATUSES: readonly TaskStatus[] = [
  ...(['pending', 'running', 'retrying', 'paused', 'suspended'] as const),
  ...(['completed', 'failed', 'skipped', 'cancelled'] as const),
];

const id: is.Check<number> = (value, name) => {
  const parsed = parseId(value);
  if (parsed === undefined) throw invalid(name, "a task's id", value);
  return parsed;
};

const statuses: is.Check<TaskStatus[]> = (value, name) => {
  const list: unknown[] = Array.isArray(value) ? value : [value];
  if (list.every((status) => STATUSES.includes(status as TaskStatus))) return list as TaskStatus[];
  throw invalid(name, `one or more of ${STATUSES.join(', ')}`, value);
};

const FILTER_CHECKS = { name: storableName, status: statuses, tag: storableName, channel: storableName, parentId: id };
export type Filters = is.Checked<typeof FILTER_CHECKS>;

export function checkFilters(given: unknown): Filters {
  return is.checkAll(FILTER_CHECKS, given, 'filter');
}

export function checkQuery(given: unknown): [Filters, Page] {
  const {
    limit = Number.MAX_SAFE_INTEGER,
    after,
    ...filters
  } = is.checkAll({ ...FILTER_CHECKS, limit: is.count, after: id }, given, 'filter');
  return [filters, { limit, after, order: 'asc' }];
}

export async function filterOf(tx: Transaction, { name, status, tag, channel, parentId }: Filters): Promise<Filter> {
  const filter: Filter = { names: name === undefined ? undefined : [name], statuses: status, tag, parent: parentId };
  if (channel === undefined) return filter;
  const handlers = [...(await allRecords<HandlerRecord>(tx, 'handler'))];
  const unrouted = handlers.filter(([, handler]) => handler.channel === channel).map(([each]) => each);
  return { ...filter, channel: { name: channel, unrouted } };
}

/** The tasks that exist, in the order of `ids`. */
export async function getInfos(tx: Transaction, ids: number[]): Promise<TaskInfo[]> {
  const rows = await tx.getFullTasks(ids);
  const unrouted = rows.filter((row) => row.channel === UNROUTED || row.priority === UNRANKED);
  const handlers = await readRecords<HandlerRecord>(
    tx,
    [...new Set(unrouted.map((row) => `handler:${row.name}`))],
    'none',
  );
  const infos = new Map(rows.map((row) => [row.id, infoOf(row, handlers.get(`handler:${row.name}`))]));
  return ids.flatMap((each) => infos.get(each) ?? []);
}

export async function findIds(tx: Transaction, filters: Filters): Promise<number[]> {
  return tx.findTasks(await filterOf(tx, filters), { limit: Number.MAX_SAFE_INTEGER, order: 'asc' });
}

export async function findInfos(tx: Transaction, filters: Filters, page: Page): Promise<TaskInfo[]> {
  return getInfos(tx, await tx.findTasks(await filterOf(tx, filters), page));
}

export async function countInfos(tx: Transaction, filters: Filters): Promise<TaskStats> {
  const stats = new Map<string, TaskStats[string]>();
  for (const { name, status, count } of await tx.countTasks(await filterOf(tx, filters))) {
    const counts = stats.get(name) ?? (Object.fromEntries(STATUSES.map((each) => [each, 0])) as TaskStats[string]);
    stats.set(name, { ...counts, [status]: count });
  }
  return Object.fromEntries([...stats].sort(([a], [b]) => (a < b ? -1 : 1)));
}

/** The children of each claimed parent, in the order that it gave them. */
export async function childrenOf(tx: Transaction, { tasks }: Haul): Promise<Map<number, TaskInfo[]>> {
  const parents = tasks
    .filter(({ row }) => row.stage > 0)
    .map(({ row }) => [row.id, decode<number[]>(row.needs) ?? []] as const);
  if (parents.length === 0) return new Map();
  const rows = await tx.getFullTasks(parents.flatMap(([, ids]) => ids));
  const infos = new Map(rows.map((row) => [row.id, infoOf(row)]));
  return new Map(parents.map(([id, ids]) => [id, ids.flatMap((child) => infos.get(child) ?? [])]));
}
