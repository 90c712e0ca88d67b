import { peerError } from '../../config/peer.ts';
import { ConfigError, StoreError } from '../../errors.ts';
import { CHANNEL, PostgresSession, type Run, SPELLING } from './postgres-session.ts';
import { checkVersion, FORMAT, MIGRATIONS, migration, noStoreAt } from './schema.ts';
import {
  type Connection,
  describeUrl,
  type Guard,
  type Guest,
  type Server,
  secretsOf,
  type Trouble,
} from './server-store.ts';

interface Result {
  rows: unknown[];
}

interface Client {
  query(config: { text: string; values?: unknown[]; types?: object }): Promise<Result | Result[]>;
  on(event: string, listener: (message: { payload?: string }) => void): unknown;
  off(event: string, listener: () => void): unknown;
}

type Listener = Client & { connect(): Promise<unknown>; end(): Promise<void>; unref?(): void };

/** The part of a `pg` pool that the store uses. */
export interface PostgresPool {
  connect(): Promise<Client & { release(destroy?: boolean): void }>;
  on(event: 'error', listener: () => void): unknown;
  end(): Promise<void>;
  options?: { password?: unknown; connectionString?: string; binary?: boolean };
  Client?: new (options: unknown) => Listener;
}

/** int8, int2, int4 and float8. The user's own parsers, which `pg` keeps globally, must not apply to our rows. */
const NUMERIC = new Set([20, 21, 23, 701]);
const TYPES = { getTypeParser: (oid: number) => (NUMERIC.has(oid) ? Number : String) };
const NOW = 'SELECT extract(epoch FROM clock_timestamp())::float8 * 1000 AS now';
/**
 * A queue's tables change faster than their statistics, and each statement of a write has an index that is right.
 * Plain index scans also mark dead entries for later ones to skip, which bitmap scans do not.
 */
const PLANNER = 'SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off';
/** The bytes of "taskager", as the key of an advisory lock. */
const SETUP_LOCK = '8386110698500285810';
/** Above READ COMMITTED no statement sees past the snapshot, so the caller gets the error that says to begin again. */
const PAST_SNAPSHOT = `DO $$ BEGIN IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
  RAISE serialization_failure USING MESSAGE = 'could not serialize access: a task with this key was added meanwhile';
  END IF; END $$`;
const RELISTEN = 1000;

function ignore(): void {}

/** Statements are not named, and nothing outlasts a transaction, so a transaction pooler can stand in between. */
export class Postgres implements Server {
  readonly label: string;
  readonly secrets: string[];
  readonly #pool: PostgresPool;
  readonly #ownsPool: boolean;
  readonly #stall: string;
  readonly #sender = crypto.randomUUID();
  #listener: Listener | undefined;
  #relisten: NodeJS.Timeout | undefined;
  #closed = false;

  /** The server ends a transaction that has stood still for `stall`, so that a frozen worker keeps no locks. */
  constructor(source: string | PostgresPool, stall: number) {
    this.#stall = `SET LOCAL idle_in_transaction_session_timeout = ${Math.ceil(stall)}`;
    this.#ownsPool = typeof source === 'string';
    if (typeof source !== 'string') {
      const { password, connectionString, binary } = source.options ?? {};
      // No query can turn it off again.
      if (binary) throw new ConfigError('A pg pool with the option binary cannot be a store');
      this.#pool = source;
      this.label = 'PostgreSQL';
      this.secrets = typeof password === 'string' && password ? [password] : [];
      if (connectionString && URL.canParse(connectionString))
        this.secrets.push(...secretsOf(new URL(connectionString)));
      return;
    }
    ({ label: this.label, secrets: this.secrets } = describeUrl('PostgreSQL', source));
    let driver: { Pool: new (options: object) => PostgresPool };
    try {
      driver = require('pg');
    } catch (cause) {
      throw peerError('pg', 'A PostgreSQL store', cause);
    }
    const settings = { max: 4, allowExitOnIdle: true, keepAlive: true, connectionTimeoutMillis: 10_000 };
    this.#pool = new driver.Pool({ connectionString: source, fallback_application_name: 'taskager', ...settings });
    // An idle connection has died. The next transaction finds out whether that matters.
    this.#pool.on('error', ignore);
  }

  async connect(guard: Guard): Promise<Connection> {
    const client = await this.#pool.connect();
    // The statement under way is rejected too, and without a listener the process would crash.
    client.on('error', ignore);
    const run = runner(client, guard);
    return {
      prepare: (create) => this.#prepare(run, create),
      begin: async (write) => {
        const mode = write ? `; ${PLANNER}` : ' READ ONLY';
        return sessionOn(run, `BEGIN ISOLATION LEVEL READ COMMITTED${mode}; ${this.#stall}`, this.#sender);
      },
      end: async (statement) => void (await run(statement)),
      release(broken) {
        if (!broken) client.off('error', ignore);
        client.release(broken);
      },
    };
  }

  guest(connection: unknown, guard: Guard): Guest {
    const wrong = new ConfigError('transaction must be a pg client on which BEGIN has been run');
    if (typeof (connection as Client).query !== 'function' || 'totalCount' in (connection as object)) throw wrong;
    const run = runner(connection as Client, guard);
    const outside = (error: Error): Promise<never> => Promise.reject(codeOf(error.cause) === '25P01' ? wrong : error);
    const begin = async (again: boolean): Promise<PostgresSession> => {
      await run('SAVEPOINT taskager').catch(outside);
      // With no sender, this process's own worker hears of the commit too.
      return sessionOn(run, again ? PAST_SNAPSHOT : '', '');
    };
    return { run, begin };
  }

  classify(error: unknown): Trouble {
    const code = codeOf(error);
    if (code === '23505') return 'duplicate';
    if (code === '40001' || code === '40P01' || code === '55P03') return 'conflict';
    return /^(28...|3D000|3F000|42501)$/.test(code) ? 'refused' : 'other';
  }

  /** On a connection of its own, so that it takes none from the user's pool. */
  listen(wake: () => void): void {
    const { Client, options } = this.#pool;
    if (!Client || this.#closed) return;
    const client = new Client(options);
    this.#listener = client;
    const lost = (): void => {
      if (this.#listener !== client) return;
      this.#listener = undefined;
      client.end().catch(ignore);
      this.#relisten = setTimeout(() => this.listen(wake), RELISTEN).unref();
    };
    client.on('error', lost);
    client.on('end', lost);
    client.on('notification', ({ payload }) => payload !== this.#sender && wake());
    client
      .connect()
      .then(() => client.query({ text: `LISTEN ${CHANNEL}` }))
      .then(() => {
        if (this.#listener !== client) return;
        client.unref?.();
        // For whatever was announced while nothing listened.
        wake();
      }, lost);
  }

  async close(): Promise<void> {
    const listener = this.#listener;
    this.#closed = true;
    this.#listener = undefined;
    clearTimeout(this.#relisten);
    listener?.unref?.();
    await Promise.allSettled([listener?.end(), this.#ownsPool && this.#pool.end()]);
  }

  async #prepare(run: Run, create: boolean): Promise<void> {
    const version = async (): Promise<number> => {
      // Unlike to_regclass(), a query sees what another process has committed while this one waited for the lock.
      const tables = await run(
        `SELECT 1 FROM pg_tables WHERE tablename = '${FORMAT}' AND schemaname = current_schema()`,
      );
      if (tables.length === 0 && !create) throw noStoreAt(this.label);
      const [row] = (tables.length > 0 ? await run(`SELECT MAX(version) AS version FROM ${FORMAT}`) : []) as {
        version: number;
      }[];
      checkVersion(row?.version ?? 0, this.label);
      return row?.version ?? 0;
    };
    if ((await version()) === MIGRATIONS.length) return;
    const [{ server_encoding: encoding }] = (await run('SHOW server_encoding')) as [{ server_encoding: string }];
    // SQL_ASCII keeps bytes as they come. Any other would refuse some results, and with them their worker's whole round.
    if (encoding !== 'UTF8' && encoding !== 'SQL_ASCII')
      throw new StoreError(`${this.label} has the encoding ${encoding}, and a store needs UTF8`, 'UNUSABLE');
    await run(`BEGIN ISOLATION LEVEL READ COMMITTED; ${this.#stall}; SELECT pg_advisory_xact_lock(${SETUP_LOCK})`);
    await run([...migration(SPELLING, await version()), 'COMMIT'].join(';\n'));
  }
}

function codeOf(error: unknown): string {
  return String((error as { code?: unknown } | undefined)?.code);
}

function runner(client: Client, guard: Guard): Run {
  return async (text, values) => {
    const result = await guard(client.query({ text, values, types: TYPES }));
    return (Array.isArray(result) ? (result.at(-1) as Result) : result).rows;
  };
}

async function sessionOn(run: Run, begin: string, sender: string): Promise<PostgresSession> {
  const [row] = (await run(begin ? `${begin}; ${NOW}` : NOW)) as [{ now: number }];
  return new PostgresSession(run, row.now, sender);
}
