import { AbortError, ConfigError } from '../../errors.ts';
import { isFinal } from '../../task/entry.ts';
import type { Row } from '../contract.ts';
import { decode, type ErrorInfo } from '../json.ts';
import { bind, type StoredControls, uniqOf } from './insert.ts';
import { type Ledger, ownFailure, succeeded } from './ledger.ts';

/** Does one thing to each of the tasks that it applies to, and returns how many those were. */
export type Action = (ledger: Ledger, rows: Row[]) => Promise<number>;

function each(applies: (row: Row) => boolean, act: (ledger: Ledger, row: Row) => void): Action {
  return async (ledger, rows) => {
    const chosen = rows.filter(applies);
    for (const row of chosen) act(ledger, row);
    return chosen.length;
  };
}

const pause = each(
  (row) => !isFinal(row.status) && row.status !== 'paused',
  (ledger, row) => {
    ledger.set(row, { status: 'paused', ready: 0, due: null });
    ledger.news = true;
  },
);

const resume = each(
  (row) => row.status === 'paused',
  (ledger, row) => ledger.place(row),
);

export function cancelWith(error: Error): Action {
  return each(
    (row) => !isFinal(row.status),
    (ledger, row) => ledger.finish(row, 'cancelled', ownFailure(error)),
  );
}

const cancel: Action = (ledger, rows) => cancelWith(new AbortError('The task was cancelled'))(ledger, rows);

const retriable = (row: Row): boolean => isFinal(row.status) && !succeeded(row.status);

/**
 * Gives failed and cancelled tasks a new set of attempts, and ends the backoff of retrying ones. A workflow goes on
 * from where it was: the children that failed it are retried with it, and a child brings back the parent it failed.
 */
const retry: Action = async (ledger, rows) => {
  const waiting = rows.filter((row) => row.status === 'retrying');
  for (const row of waiting) {
    ledger.set(row, { earliest: ledger.tx.now });
    ledger.place(row);
  }
  const asked = rows.filter(retriable);
  const revived = new Map<Row, number[]>();
  for (let level = asked; level.length > 0; ) {
    await revive(ledger, level, revived);
    const children = level.flatMap((row) => (row.stage > 0 ? (revived.get(row) ?? []) : []));
    level = [...new Set(await ledger.load(children))].filter(retriable);
  }
  for (let level = asked; level.length > 0; ) {
    const parents = await ledger.load([...new Set(level.flatMap((row) => row.parent ?? []))]);
    const failedByChild = (row: Row): boolean => decode<ErrorInfo[]>(row.errors)?.at(-1)?.name === 'DependencyError';
    level = parents.filter((row) => row.status === 'failed' && failedByChild(row));
    await revive(ledger, level, revived);
  }
  await bind(
    ledger,
    [...revived].map(([row, needs]) => ({ waiter: row.id, needs, again: true })),
  );
  return asked.length + waiting.length;
};

async function revive(ledger: Ledger, rows: Row[], revived: Map<Row, number[]>): Promise<void> {
  if (rows.length === 0) return;
  const full = new Map((await ledger.tx.getFullTasks(rows.map((row) => row.id))).map((row) => [row.id, row]));
  for (const row of rows) {
    const controls = decode<StoredControls>(row.controls);
    const needs = decode<number[]>(full.get(row.id)?.needs ?? null);
    if (controls?.dependsOn && !needs) throw new ConfigError(`Task ${row.id} never learned what it depends on`);
    const uniq = uniqOf(row.name, controls);
    const [owner] = uniq === null ? [] : await ledger.tx.getKeyOwners([uniq]);
    if (owner && owner.id !== row.id)
      throw new ConfigError(`Task ${row.id} cannot be retried: task ${owner.id} has its key`);
    const fresh = { attempt: 1, lost: 0, refusals: 0, progress: 0, earliest: ledger.tx.now, finished: null, due: null };
    ledger.set(row, { ...fresh, status: 'pending', uniq });
    if (uniq !== null) await ledger.flush();
    revived.set(row, needs ?? []);
  }
}

const remove: Action = async (ledger, rows) => {
  const { tx } = ledger;
  if (rows.length === 0) return 0;
  const links = await tx.getLinks(rows.map((row) => row.id));
  const byId = new Map([...rows, ...(await ledger.load(links.map((link) => link.waiter)))].map((row) => [row.id, row]));
  const unfinished = new Set(rows.filter((row) => !isFinal(row.status)));
  await cancelWith(new AbortError('The task was deleted'))(ledger, rows);
  for (const row of rows) if (row.lease !== null) ledger.release(row);
  for (const link of links) {
    const [needed, waiter] = [byId.get(link.needed) as Row, byId.get(link.waiter)];
    // A dependant has no more use for a dependency that has finished. A parent wants its result.
    if (waiter && (unfinished.has(needed) || waiter.waits * waiter.stage > 0))
      ledger.failFor(waiter, needed, 'was deleted');
  }
  await ledger.flush();
  await tx.deleteTasks(rows.map((row) => row.id));
  return rows.length;
};

export const ACTIONS = { pause, resume, cancel, retry, delete: remove };
