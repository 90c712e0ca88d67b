import type { Window } from '../config/settings.ts';
import type { Lock, StoredRecord, Transaction } from './contract.ts';

/** Limits as the user gave them. A concurrency of -1 is none. */
export interface SharedLimits {
  ratelimit?: number;
  concurrency?: number;
  limits?: Window[];
}

/** How many slots each worker may use, for those that hold more tasks than they may run at once. */
export type Shares = Record<string, number>;

export interface ChannelRecord {
  settings?: SharedLimits;
  paused?: boolean;
  backoffUntil?: number;
  /** The latest start, and whose it was. */
  last?: { at: number; holder: string };
  /** The starts that still count for `limits`. */
  log?: [at: number, cost: number][];
  /** Who alone may start tasks now, until when and for how much cost. */
  turn?: { holder: string; until: number; cost: number };
  /** Whose turn ran out unreported, and how things stood before it. Dropped with the next turn. */
  lapsed?: Pick<ChannelRecord, 'last' | 'log'> & { holder: string };
  shares?: Shares;
  /** The names that the latest worker to claim has lanes for. */
  served?: string[];
  /** A worker that would otherwise never get in, and goes next. */
  wanted?: { holder: string; until: number };
}

export interface HandlerRecord {
  channel?: string;
  priority?: number;
  concurrency?: number;
  shares?: Shares;
}

/** What was given to a manager, for all channels. An `expireAfter` of -1 is never. */
export interface DefaultsRecord extends SharedLimits {
  expireAfter?: number;
  paused?: boolean;
}

export interface WorkerRecord {
  workerId: string;
  names: string[];
  /** Tasks that it holds. */
  held: number;
  seenAt: number;
}

export const DEFAULTS = 'defaults:';
export const toStored = (limit: number): number => (limit === Infinity ? -1 : limit);
export const fromStored = (limit: number | undefined): number => (limit === undefined || limit < 0 ? Infinity : limit);

export function toRecord(id: string, data: unknown, due: number | null = null): StoredRecord {
  return { id, kind: id.slice(0, id.indexOf(':')), data: JSON.stringify(data), due };
}

export async function readRecords<T>(tx: Transaction, ids: string[], lock: Lock): Promise<Map<string, T>> {
  const records = ids.length > 0 ? await tx.getRecords(ids, lock) : [];
  return new Map(records.map(({ id, data }) => [id, JSON.parse(data) as T]));
}

/** Locks the records, making empty ones where there are none, since only a row can be locked. */
export async function lockRecords<T>(tx: Transaction, ids: string[]): Promise<Map<string, T>> {
  const found = await readRecords<T>(tx, ids, 'wait');
  const missing = ids.filter((id) => !found.has(id));
  if (missing.length === 0) return found;
  await makeRecords(tx, missing);
  return new Map([...found, ...(await lockRecords<T>(tx, missing))]);
}

export function makeRecords(tx: Transaction, ids: string[]): Promise<void> {
  const due = (id: string): number | null => (id.startsWith('channel:') ? tx.now + 60_000 : null);
  return tx.putRecords(
    ids.toSorted().map((id) => toRecord(id, {}, due(id))),
    'keep',
  );
}

export async function allRecords<T>(tx: Transaction, kind: string): Promise<Map<string, T>> {
  const all = new Map<string, T>();
  for (let page = await tx.listRecords(kind, 5000); ; page = await tx.listRecords(kind, 5000, page.at(-1)?.id)) {
    for (const { id, data } of page) all.set(id.slice(kind.length + 1), JSON.parse(data) as T);
    if (page.length < 5000) return all;
  }
}
