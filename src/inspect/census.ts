import { STATUSES } from '../named/queries.ts';
import type { Backlog, StoredRecord, StoreWork } from '../store/contract.ts';
import type { TaskStatus } from '../task/entry.ts';

export type Read = <T>(work: StoreWork<T>) => Promise<T>;

export interface Census {
  at: number;
  names: Map<string, Record<TaskStatus, number>>;
  backlogs: Backlog[];
}

// SQLite and the memory store read on the event loop, so all that can be large is read a slice at a time.
const TASKS = 10_000;
const ROWS = 1000;

export const breathe = (): Promise<void> => new Promise((resolve) => setImmediate(resolve));

export function noTasks(): Record<TaskStatus, number> {
  return Object.fromEntries(STATUSES.map((status) => [status, 0])) as Record<TaskStatus, number>;
}

/** Counts the tasks. The slices go by id, so a task that moves on meanwhile is still counted once. */
export async function takeCensus(read: Read): Promise<{ value: Census; cheap: boolean }> {
  const census: Census = { at: 0, names: new Map(), backlogs: [] };
  let total = 0;
  for (let after = 0, more = true; more; await breathe()) {
    const from = after;
    const groups = await read((tx) => {
      census.at ||= tx.now;
      return tx.countSlice(from, TASKS);
    });
    const before = total;
    for (const { name, status, count, last } of groups) {
      const counts = census.names.get(name) ?? noTasks();
      census.names.set(name, counts);
      counts[status] += count;
      total += count;
      after = Math.max(after, last);
    }
    more = total - before === TASKS;
  }
  for (let more = true; more; await breathe()) {
    const page = await read((tx) => tx.countReady(census.backlogs.at(-1), ROWS));
    for (const backlog of page) census.backlogs.push(backlog);
    more = page.length === ROWS;
  }
  return { value: census, cheap: total < TASKS };
}

/** Visits the records of a kind whose ids follow `after`, and returns whether one slice held them all. */
export async function scanRecords(
  read: Read,
  kind: string,
  visit: (record: StoredRecord) => void,
  after?: string,
): Promise<boolean> {
  for (let from = after; ; await breathe()) {
    const page = await read((tx) => tx.listRecords(kind, ROWS, from));
    for (const record of page) visit(record);
    if (page.length < ROWS) return from === after;
    from = page.at(-1)?.id;
  }
}
