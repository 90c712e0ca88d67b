import type { Lane, Lock } from '../contract.ts';
import { COLUMNS, RECORDS, type Spelling } from './schema.ts';
import { byLane, FOR_UPDATE, type Params, type Session, type Statement, type Update, type Values } from './session.ts';

export const SPELLING: Spelling = {
  ...{ id: 'bigint', integer: 'integer', real: 'double precision', json: 'text' },
  // Compared byte by byte, whatever the database's locale.
  ...{ name: 'text COLLATE "C"', key: 'text COLLATE "C"' },
  serial: 'bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY',
  // Every task is rewritten twice, so dead rows pile up faster than the default expects.
  tableOptions: ' WITH (autovacuum_vacuum_scale_factor = 0.02)',
  partialIndexes: true,
};

export const CHANNEL = 'taskager';

export type Run = (text: string, values?: unknown[]) => Promise<unknown[]>;

/** Lists go as one array each, so no statement comes near the limit of 65,535 parameters. */
class Arguments {
  readonly values: unknown[] = [];
  readonly add = (value: unknown): string => `$${this.values.push(value)}`;
  readonly params: Params = Object.assign((value: unknown) => this.add(value), {
    among: (list: readonly unknown[]) => `= ANY(${this.add(list)})`,
  });

  unnest(table: string, columns: string[], rows: object[]): string {
    const arrays = columns.map((column) => {
      const type = table === RECORDS && column === 'id' ? 'json' : (COLUMNS[column] ?? 'integer');
      const cast = SPELLING[type === 'name' ? 'json' : type];
      return `${this.add(rows.map((row) => (row as Values)[column]))}::${cast}[]`;
    });
    return `unnest(${arrays})`;
  }
}

export class PostgresSession implements Session {
  readonly now: number;
  readonly latest = '';
  readonly #run: Run;
  readonly #sender: string;

  /** `sender` goes with each notification, so that a store can pass over its own. */
  constructor(run: Run, now: number, sender: string) {
    this.#run = run;
    this.now = now;
    this.#sender = sender;
  }

  query<T>(statement: Statement): Promise<T[]> {
    const { params, values } = new Arguments();
    return this.#run(statement(params), values) as Promise<T[]>;
  }

  async insert(table: string, columns: string[], rows: Values[], mode: string): Promise<number[]> {
    const args = new Arguments();
    const endings: Record<string, string> = {
      ids: 'RETURNING id',
      keep: 'ON CONFLICT DO NOTHING',
      replace: `ON CONFLICT (id) DO UPDATE SET ${columns.slice(1).map((column) => `${column} = excluded.${column}`)}`,
    };
    const text = `INSERT INTO ${table} (${columns}) SELECT * FROM ${args.unnest(table, columns, rows)} ${endings[mode] ?? ''}`;
    const inserted = (await this.#run(text, args.values)) as { id: number }[];
    return inserted.map((row) => row.id).sort((a, b) => a - b);
  }

  update<T>({ table, rows, columns, constants, where, returning, skipLocked }: Update): Promise<T[]> {
    const args = new Arguments();
    const $ = args.params;
    const set = [
      ...columns.map((column) => `${column} = given.${column}`),
      ...Object.entries(constants).map(([column, value]) => `${column} = ${$(value ?? null)}`),
    ];
    const chosen = `${table}.id ${$.among(rows.map((row) => row.id as number))} ${where ? `AND ${where($)}` : ''}`;
    const found = skipLocked
      ? `${table}.id = ANY(ARRAY(SELECT id FROM ${table} WHERE ${chosen} FOR UPDATE SKIP LOCKED))`
      : chosen;
    const given = ['id', ...columns];
    const from =
      columns.length > 0
        ? `FROM ${args.unnest(table, given, rows)} AS given (${given}) WHERE ${table}.id = given.id AND`
        : 'WHERE';
    const ending = returning ? `RETURNING ${returning.map((column) => `${table}.${column}`)}` : '';
    return this.#run(`UPDATE ${table} SET ${set} ${from} ${found} ${ending}`, args.values) as Promise<T[]>;
  }

  async perLane<T>(lanes: (Lane & { limit: number })[], select: Parameters<Session['perLane']>[1]): Promise<T[][]> {
    const args = new Arguments();
    const inner = select({ name: 'l.n', channel: 'l.c', priority: 'l.p', limit: 'l.most' });
    const from = args.unnest('', ['name', 'channel', 'priority', 'limit'], lanes);
    const text = `SELECT l.i - 1 AS lane, t.* FROM ${from} WITH ORDINALITY AS l (n, c, p, most, i), LATERAL (${inner}) AS t`;
    return byLane(lanes.length, await this.#run(text, args.values));
  }

  /** As a range, so that the primary key does not have the order too, and tempt the planner to scan it. */
  inOrder(priority: string): string {
    return `priority BETWEEN ${priority} AND ${priority} ORDER BY priority, id`;
  }

  locking(lock: Lock): string {
    return FOR_UPDATE[lock];
  }

  using(table: string): string {
    return table;
  }

  deleting(table: string): string {
    return `DELETE FROM ${table}`;
  }

  async notify(): Promise<void> {
    await this.#run(`NOTIFY ${CHANNEL}, '${this.#sender}'`);
  }
}
