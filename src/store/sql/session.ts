import type { Lane, Lock } from '../contract.ts';

export type Value = string | number | null;
export type Values = Record<string, Value | undefined>;

/** Puts values into one statement, as parameters or safely spelled out. Use them in the order of the text. */
export interface Params {
  /** A value's placeholder. */
  (value: Value): string;
  /** What follows a column to say that it is one of `values`. */
  among(values: readonly (string | number)[]): string;
}

export type Statement = (params: Params) => string;

export interface Update {
  table: string;
  /** Each with its `id` and the same other columns. */
  rows: Values[];
  columns: string[];
  /** The same for all rows. */
  constants: Values;
  /** A condition on each row, whose columns it names through the table. */
  where?: Statement;
  /** Columns, other than those that are set, to return of the rows that were changed. */
  returning?: string[];
  skipLocked?: boolean;
}

/** One open transaction, and the few things that each database says in its own way. */
export interface Session {
  readonly now: number;
  /** What ends a select that must see past the snapshot of a caller's transaction. */
  readonly latest: string;
  query<T>(statement: Statement): Promise<T[]>;
  /** With `ids`, returns the new rows' ids in order. Otherwise it says what to do where a row with the id exists. */
  insert(
    table: string,
    columns: string[],
    rows: Values[],
    mode: 'ids' | 'plain' | 'replace' | 'keep',
  ): Promise<number[]>;
  update<T>(update: Update): Promise<T[]>;
  /** Runs the select that `select` spells for each lane, and gives each row the index of its lane as `lane`. */
  perLane<T>(
    lanes: (Lane & { limit: number })[],
    select: (lane: Record<keyof Lane | 'limit', string>) => string,
  ): Promise<T[][]>;
  /** The last condition and the order of a select that reads one priority of a lane straight off its index. */
  inOrder(priority: string): string;
  /** What ends a select that locks. */
  locking(lock: Lock): string;
  /** A table, to be searched by the given index where the database needs telling. */
  using(table: string, index: string): string;
  /** What begins a statement that deletes rows found by this index. */
  deleting(table: string, index: string): string;
  notify(): Promise<void>;
}

const MOST_ROWS = 5000;
const MOST_CHARACTERS = 1_000_000;

/** Splits rows so that no statement passes a database's limit on its size. */
export function* chunksOf<T>(rows: readonly T[], most = MOST_ROWS): Iterable<T[]> {
  let chunk: T[] = [];
  let size = 0;
  for (const row of rows) {
    let own = 0;
    if (typeof row === 'string') own = row.length;
    else if (typeof row === 'object') for (const key in row) own += (row[key] as string | null)?.length ?? 0;
    if (chunk.length >= most || (chunk.length > 0 && size + own > MOST_CHARACTERS)) {
      yield chunk;
      [chunk, size] = [[], 0];
    }
    chunk.push(row);
    size += own;
  }
  if (chunk.length > 0) yield chunk;
}

export const FOR_UPDATE: Record<Lock, string> = { none: '', wait: 'FOR UPDATE', skip: 'FOR UPDATE SKIP LOCKED' };

/** Sorts rows into lists by their `lane`. */
export function byLane<T>(lanes: number, rows: unknown[]): T[][] {
  const lists = Array.from({ length: lanes }, (): T[] => []);
  for (const row of rows as (T & { lane: number })[]) lists[row.lane]?.push(row);
  return lists;
}
