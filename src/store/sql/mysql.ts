import { peerError } from '../../config/peer.ts';
import { ConfigError, StoreError } from '../../errors.ts';
import { type Answer, MysqlSession, type Run, SPELLING } from './mysql-session.ts';
import { checkVersion, FORMAT, MIGRATIONS, migration, noStoreAt } from './schema.ts';
import { type Connection, describeUrl, type Guard, type Guest, type Server, type Trouble } from './server-store.ts';

interface Client {
  query(options: object): Promise<[unknown, { name: string; columnType?: number }[] | undefined]>;
}

/** The part of a `mysql2` pool, in its promise form, that the store uses. */
interface Pool {
  getConnection(): Promise<
    Client & { release(): void; destroy(): void; connection?: { stream?: Partial<NodeJS.RefCounted> } }
  >;
  end(): Promise<void>;
}

export type MysqlPool = Pool | { promise(): Pool };

/** The protocol's numeric column types, which a pool's options may turn into text. */
const NUMERIC = new Set([1, 2, 3, 4, 5, 8, 9, 246]);
/** Without time zones, whose conversions are ambiguous for an hour a year. */
const NOW =
  "SELECT TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) AS micros, @@auto_increment_increment AS step";
const [IN_TRANSACTION, AUTOCOMMIT] = [1, 2];
const SETUP_LOCK = "CONCAT('taskager ', CRC32(DATABASE()))";
const TROUBLES: Record<Exclude<Trouble, 'other'>, number[]> = {
  duplicate: [1062],
  // A deadlock, a lock that took too long, and MariaDB's "record has changed".
  conflict: [1213, 1205, 1020],
  // No access, no such database, none chosen, no right to the command.
  refused: [1044, 1045, 1046, 1049, 1142, 1698],
};

function promised<T>(given: unknown): T {
  const { promise } = given as { promise?: unknown };
  return (typeof promise === 'function' ? promise.call(given) : given) as T;
}

export class Mysql implements Server {
  readonly label: string = 'MySQL';
  readonly secrets: string[] = [];
  readonly #pool: Pool;
  readonly #ownsPool: boolean;
  readonly #stall: number;

  /** The server ends a transaction that has stood still for `stall`, so that a frozen worker keeps no locks. */
  constructor(source: string | MysqlPool, stall: number) {
    this.#stall = Math.ceil(stall / 1000);
    this.#ownsPool = typeof source === 'string';
    if (typeof source !== 'string') {
      this.#pool = promised(source);
      return;
    }
    ({ label: this.label, secrets: this.secrets } = describeUrl('MySQL', source));
    let driver: { createPool(options: object): Pool };
    try {
      driver = require('mysql2/promise');
    } catch (cause) {
      throw peerError('mysql2', 'A MySQL store', cause);
    }
    this.#pool = driver.createPool({ uri: source, connectionLimit: 4, trace: false });
  }

  async connect(guard: Guard): Promise<Connection> {
    const client = await this.#pool.getConnection();
    // The driver has no option that lets a process exit while its pool is idle.
    const socket = this.#ownsPool ? client.connection?.stream : undefined;
    socket?.ref?.();
    const run = runner(client, guard, !this.#ownsPool);
    /** Whether the session has our `wait_timeout`, with which it must not go back to the pool. */
    let altered = false;
    return {
      prepare: (create) => this.#prepare(run, create),
      begin: async (write) => {
        if (write) await run(`SET @taskager_wait = @@SESSION.wait_timeout, SESSION wait_timeout = ${this.#stall}`);
        altered = write;
        // The default, REPEATABLE READ, would lock gaps and hide what others have just committed.
        await run('SET TRANSACTION ISOLATION LEVEL READ COMMITTED');
        await run('START TRANSACTION');
        return sessionOn(run, false);
      },
      async end(statement) {
        await run(statement);
        // The commit has happened, so a failure here costs only the connection.
        if (altered) altered = !(await run('SET SESSION wait_timeout = @taskager_wait').catch(() => false));
      },
      release(broken) {
        socket?.unref?.();
        if (broken || altered) client.destroy();
        else client.release();
      },
    };
  }

  guest(connection: unknown, guard: Guard): Guest {
    const wrong = new ConfigError('transaction must be a mysql2 connection on which a transaction has begun');
    if (typeof (connection as Client).query !== 'function' || 'getConnection' in (connection as object)) throw wrong;
    const run = runner(promised(connection), guard, true);
    const begin = async (again: boolean): Promise<MysqlSession> => {
      const { serverStatus } = await run('SAVEPOINT taskager');
      if (!(serverStatus & IN_TRANSACTION) && serverStatus & AUTOCOMMIT) throw wrong;
      return sessionOn(run, again);
    };
    return { run, begin };
  }

  classify(error: unknown): Trouble {
    const errno = Number((error as { errno?: unknown } | undefined)?.errno);
    return (
      (Object.entries(TROUBLES).find(([, numbers]) => numbers.includes(errno))?.[0] as Trouble | undefined) ?? 'other'
    );
  }

  listen(): void {}

  async close(): Promise<void> {
    if (this.#ownsPool) await this.#pool.end().catch(() => {});
  }

  async #prepare(run: Run, create: boolean): Promise<void> {
    const version = async (): Promise<number> => {
      const { rows: tables } = await run(`SHOW TABLES LIKE '${FORMAT}'`);
      if (tables.length === 0 && !create) throw noStoreAt(this.label);
      const [row] = (tables.length > 0 ? (await run(`SELECT MAX(version) AS version FROM ${FORMAT}`)).rows : []) as {
        version: number | null;
      }[];
      // On a pool without autocommit, that read has begun a transaction.
      await run('COMMIT');
      checkVersion(row?.version ?? 0, this.label);
      return row?.version ?? 0;
    };
    if ((await version()) === MIGRATIONS.length) return;
    const [{ locked }] = (await run(`SELECT GET_LOCK(${SETUP_LOCK}, 25) AS locked`)).rows as [{ locked: number }];
    if (locked !== 1) throw new StoreError(`${this.label} is still being set up by another process`, 'UNAVAILABLE');
    try {
      for (const statement of [...migration(SPELLING, await version()), 'COMMIT']) await run(statement);
    } finally {
      await run(`DO RELEASE_LOCK(${SETUP_LOCK})`);
    }
  }
}

/** A `foreign` connection may have been given its own way of reading rows, which must not apply to ours. */
function runner(client: Client, guard: Guard, foreign: boolean): Run {
  const plain = { rowsAsArray: false, nestTables: false, typeCast: (_field: unknown, next: () => unknown) => next() };
  return async (sql) => {
    const [result, fields] = await guard(client.query(foreign ? { sql, ...plain } : { sql }));
    if (!fields) return { ...(result as Answer), rows: [] };
    const rows = result as Record<string, unknown>[];
    for (const { name, columnType = -1 } of fields) {
      const convert = NUMERIC.has(columnType) ? Number : String;
      for (const row of rows) if (row[name] !== null) row[name] = convert(row[name]);
    }
    return { rows, insertId: 0, serverStatus: 0 };
  };
}

async function sessionOn(run: Run, pastSnapshot: boolean): Promise<MysqlSession> {
  const [{ micros, step }] = (await run(NOW)).rows as [{ micros: number; step: number }];
  return new MysqlSession(run, micros / 1000, step, pastSnapshot);
}
