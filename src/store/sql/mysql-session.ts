import type { Lane, Lock } from '../contract.ts';
import type { Spelling } from './schema.ts';
import {
  byLane,
  chunksOf,
  FOR_UPDATE,
  type Params,
  type Session,
  type Statement,
  type Update,
  type Value,
  type Values,
} from './session.ts';

export const SPELLING: Spelling = {
  ...{ id: 'BIGINT', integer: 'INT', real: 'DOUBLE' },
  // Bytes, since every text collation that MySQL and MariaDB share ignores trailing spaces.
  ...{ name: 'VARBINARY(255)', key: 'VARBINARY(300)', json: 'LONGBLOB' },
  serial: 'BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY',
  tableOptions: ' ENGINE = InnoDB ROW_FORMAT = DYNAMIC',
  partialIndexes: false,
};

export interface Answer {
  rows: unknown[];
  insertId: number;
  serverStatus: number;
}

export type Run = (sql: string) => Promise<Answer>;

/** Text goes as hex, which means the same under every `sql_mode` and character set. The driver's escaping does not. */
function literal(value: Value | undefined): string {
  if (value === null || value === undefined) return 'NULL';
  return typeof value === 'number' ? String(value) : `X'${Buffer.from(value).toString('hex')}'`;
}

const $: Params = Object.assign((value: Value) => literal(value), {
  among: (list: readonly Value[]) => `IN (${list.length > 0 ? list.map(literal) : 'NULL'})`,
});

/** A CASE is searched from its start for each row, and a UNION is planned part by part. */
const MOST_CASES = 200;
const MOST_LANES = 100;

export class MysqlSession implements Session {
  readonly now: number;
  readonly latest: string;
  readonly #run: Run;
  readonly #idStep: number;

  constructor(run: Run, now: number, idStep: number, pastSnapshot: boolean) {
    this.#run = run;
    this.now = now;
    this.#idStep = idStep;
    this.latest = pastSnapshot ? 'LOCK IN SHARE MODE' : '';
  }

  async query<T>(statement: Statement): Promise<T[]> {
    return (await this.#run(statement($))).rows as T[];
  }

  async insert(table: string, columns: string[], rows: Values[], mode: string): Promise<number[]> {
    const changed =
      mode === 'replace' ? columns.slice(1).map((column) => `${column} = VALUES(${column})`) : ['id = id'];
    const conflict = mode === 'replace' || mode === 'keep' ? `ON DUPLICATE KEY UPDATE ${changed}` : '';
    const values = rows.map((row) => `(${columns.map((column) => literal(row[column]))})`);
    const { insertId } = await this.#run(`INSERT INTO ${table} (${columns}) VALUES ${values} ${conflict}`);
    // InnoDB gives an insert whose rows it can count beforehand its ids in one piece, in every lock mode.
    return mode === 'ids' ? rows.map((_, index) => Number(insertId) + index * this.#idStep) : [];
  }

  async update<T>({ table, rows, columns, constants, where, returning, skipLocked }: Update): Promise<T[]> {
    const from = this.using(table, 'id');
    const ids = (list: Values[]): string => `id ${$.among(list.map((row) => row.id as number))}`;
    let chosen = rows;
    let found: Values[] = [];
    // There is no UPDATE … RETURNING, so the rows are locked and read first.
    if (where || returning) {
      const lock = this.locking(skipLocked ? 'skip' : 'wait');
      found = await this.query(
        () => `SELECT ${returning ?? 'id'} FROM ${from} WHERE ${ids(rows)} ${where ? `AND ${where($)}` : ''} ${lock}`,
      );
      const locked = new Set(found.map((row) => row.id));
      chosen = rows.filter((row) => locked.has(row.id));
    }
    const fixed = Object.entries(constants).map(([column, value]) => `${column} = ${literal(value)}`);
    for (const chunk of chunksOf(chosen, columns.length > 0 ? MOST_CASES : Infinity)) {
      const cases = columns.map(
        (column) =>
          `${column} = CASE id ${chunk.map((row) => `WHEN ${row.id} THEN ${literal(row[column])}`).join(' ')} END`,
      );
      await this.#run(`UPDATE ${from} SET ${[...cases, ...fixed]} WHERE ${ids(chunk)}`);
    }
    return found as T[];
  }

  async perLane<T>(lanes: (Lane & { limit: number })[], select: Parameters<Session['perLane']>[1]): Promise<T[][]> {
    const parts = lanes.map(({ name, channel, priority, limit }, index) => {
      const own = select({ name: $(name), channel: $(channel), priority: $(priority), limit: $(limit) });
      return `(${own.replace('SELECT', `SELECT ${index} AS lane,`)})`;
    });
    const rows: unknown[][] = [];
    for (const chunk of chunksOf(parts, MOST_LANES)) rows.push(await this.query(() => chunk.join(' UNION ALL ')));
    return byLane(lanes.length, rows.flat());
  }

  inOrder(priority: string): string {
    return `priority = ${priority} ORDER BY id`;
  }

  locking(lock: Lock): string {
    return FOR_UPDATE[lock];
  }

  /** On a nearly empty table the optimizer prefers a scan, which waits for the locks of rows that it does not want. */
  using(table: string, index: string): string {
    return `${table} FORCE INDEX (${index === 'id' ? 'PRIMARY' : `${table}_${index}`})`;
  }

  /** Only the form for several tables takes an index hint. */
  deleting(table: string, index: string): string {
    return `DELETE ${table} FROM ${this.using(table, index)}`;
  }

  async notify(): Promise<void> {}
}
