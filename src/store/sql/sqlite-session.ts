import type { Lane } from '../contract.ts';
import type { Params, Session, Statement, Update, Value, Values } from './session.ts';

interface Prepared {
  reader: boolean;
  all(values: unknown): unknown[];
  get(values?: unknown): unknown;
  run(values: unknown): { lastInsertRowid: number | bigint; changes: number };
  safeIntegers(on: boolean): Prepared;
}

/** The part of a better-sqlite3 database that the store uses. */
export interface SqliteDatabase {
  readonly name: string;
  readonly inTransaction: boolean;
  prepare(sql: string): Prepared;
  exec(sql: string): unknown;
  close(): unknown;
}

const MOST_PREPARED = 500;

/** Keeps a connection's statements prepared. */
export class Statements {
  readonly db: SqliteDatabase;
  readonly #prepared = new Map<string, Prepared>();

  constructor(db: SqliteDatabase) {
    this.db = db;
  }

  get(sql: string): Prepared {
    let prepared = this.#prepared.get(sql);
    if (!prepared) {
      if (this.#prepared.size >= MOST_PREPARED) this.#prepared.clear();
      prepared = this.db.prepare(sql).safeIntegers(false);
      this.#prepared.set(sql, prepared);
    }
    return prepared;
  }
}

function spell(statement: Statement): [sql: string, values: Value[]] {
  const values: Value[] = [];
  const bind = (value: Value): string => {
    values.push(value);
    return '?';
  };
  const among: Params['among'] = (list) => `IN (SELECT value FROM json_each(${bind(JSON.stringify(list))}))`;
  return [statement(Object.assign(bind, { among })), values];
}

/** A write transaction has the whole file to itself, so no row is locked, and a statement costs no round trip. */
export class SqliteSession implements Session {
  readonly now: number;
  readonly latest = '';
  readonly #statements: Statements;

  constructor(statements: Statements) {
    this.#statements = statements;
    this.now = (statements.get("SELECT round(unixepoch('subsec') * 1000) AS now").get() as { now: number }).now;
  }

  async query<T>(statement: Statement): Promise<T[]> {
    const [sql, values] = spell(statement);
    const prepared = this.#statements.get(sql);
    if (prepared.reader) return prepared.all(values) as T[];
    prepared.run(values);
    return [];
  }

  async insert(table: string, columns: string[], rows: Values[], mode: string): Promise<number[]> {
    const replace = `DO UPDATE SET ${columns.slice(1).map((column) => `${column} = excluded.${column}`)}`;
    const conflict = mode === 'replace' ? `ON CONFLICT ${replace}` : mode === 'keep' ? 'ON CONFLICT DO NOTHING' : '';
    const prepared = this.#statements.get(
      `INSERT INTO ${table} (${columns}) VALUES (${columns.map(() => '?')}) ${conflict}`,
    );
    return rows.map((row) => Number(prepared.run(columns.map((column) => row[column])).lastInsertRowid));
  }

  async update<T>({ table, rows, columns, constants, where, returning }: Update): Promise<T[]> {
    const set: Statement = ($) =>
      [
        ...columns.map((column) => `${column} = ?`),
        ...Object.entries(constants).map(([column, value]) => `${column} = ${$(value ?? null)}`),
      ].join();
    const rest: Statement = ($) => `${where ? `AND ${where($)}` : ''} ${returning ? `RETURNING ${returning}` : ''}`;
    if (columns.length === 0) {
      const ids = rows.map((row) => row.id as number);
      return this.query(($) => `UPDATE ${table} SET ${set($)} WHERE id ${$.among(ids)} ${rest($)}`);
    }
    const [[assignments, fixed], [ending, last]] = [spell(set), spell(rest)];
    const prepared = this.#statements.get(`UPDATE ${table} SET ${assignments} WHERE id = ? ${ending}`);
    const changed: T[] = [];
    for (const row of rows) {
      const values = [...columns.map((column) => row[column]), ...fixed, row.id, ...last];
      if (returning) changed.push(...(prepared.all(values) as T[]));
      else prepared.run(values);
    }
    return changed;
  }

  async perLane<T>(lanes: (Lane & { limit: number })[], select: Parameters<Session['perLane']>[1]): Promise<T[][]> {
    const prepared = this.#statements.get(
      select({ name: ':name', channel: ':channel', priority: ':priority', limit: ':limit' }),
    );
    return lanes.map(({ name, channel, priority, limit }) => prepared.all({ name, channel, priority, limit }) as T[]);
  }

  inOrder(priority: string): string {
    return `priority = ${priority} ORDER BY id`;
  }

  locking(): string {
    return '';
  }

  using(table: string, index: string): string {
    return index === 'id' ? table : `${table} INDEXED BY ${table}_${index}`;
  }

  deleting(table: string): string {
    return `DELETE FROM ${table}`;
  }

  async notify(): Promise<void> {}
}
