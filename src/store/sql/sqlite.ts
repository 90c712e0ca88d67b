import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { peerError } from '../../config/peer.ts';
import { ConfigError, invalid, messageOf, StoreError } from '../../errors.ts';
import type { Store, StoreWork } from '../contract.ts';
import { checkVersion, FORMAT, MIGRATIONS, migration, type Spelling } from './schema.ts';
import { type SqliteDatabase, SqliteSession, Statements } from './sqlite-session.ts';
import { transactionOn } from './transaction.ts';

type Driver = new (path: string, options: { timeout: number; fileMustExist: boolean }) => SqliteDatabase;

const SPELLING: Spelling = {
  ...{ id: 'INTEGER', integer: 'INTEGER', real: 'REAL', name: 'TEXT', key: 'TEXT', json: 'TEXT' },
  serial: 'INTEGER PRIMARY KEY AUTOINCREMENT',
  tableOptions: '',
  partialIndexes: true,
};
/** How long another process may keep the write lock before that counts as an outage. */
const PATIENCE = 30_000;
/** A larger file would take too long to check whole. Damage in it is found when it is reached. */
const CHECKED_UP_TO = 32 * 1024 * 1024;

function codeOf(error: unknown): string {
  return String((error as { code?: unknown } | undefined)?.code);
}

export class SqliteStore implements Store {
  readonly shared = true;
  readonly waiting = 0;
  readonly #Driver: Driver;
  readonly #path: string;
  readonly #sync: string;
  readonly #create: boolean;
  #statements: Statements | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #closed = false;

  /** `location` is what follows `sqlite:`. */
  constructor(location: string, create: boolean) {
    const [, path = '', sync = 'normal'] = /^(?:\/\/)?(.*?)(?:\?sync=(.*))?$/s.exec(location) ?? [];
    if (path === '') throw invalid('store', 'sqlite: and the path of a file', `sqlite:${location}`);
    if (sync !== 'normal' && sync !== 'full') throw invalid("The store's sync", '"normal" or "full"', sync);
    this.#path = path === ':memory:' ? path : resolve(path);
    this.#sync = sync;
    this.#create = create;
    try {
      this.#Driver = require('better-sqlite3') as Driver;
    } catch (cause) {
      throw peerError('better-sqlite3', 'A SQLite store', cause);
    }
  }

  async write<T>(work: StoreWork<T>, within?: unknown): Promise<T> {
    if (within === undefined) return this.#enqueue('BEGIN IMMEDIATE', work);
    const db = within as SqliteDatabase;
    if (typeof db?.prepare !== 'function' || resolve(db.name) !== this.#path || !db.inTransaction) {
      throw new ConfigError(`transaction must be a better-sqlite3 database on ${this.#path}, with a transaction open`);
    }
    return this.#transact(new Statements(db), 'SAVEPOINT taskager', work).catch((error) =>
      Promise.reject(this.#explain(error)),
    );
  }

  read<T>(work: StoreWork<T>): Promise<T> {
    return this.#enqueue('BEGIN', work);
  }

  listen(): void {}

  async close(): Promise<void> {
    this.#closed = true;
    await this.#last;
    this.#statements?.db.close();
    this.#statements = undefined;
  }

  #enqueue<T>(begin: string, work: StoreWork<T>): Promise<T> {
    const result = this.#last.then(() => this.#persist(begin, work));
    this.#last = result.catch(() => {});
    return result;
  }

  /** Waits for the lock on a timer. SQLite's own waiting would block the event loop, and with it every lease. */
  async #persist<T>(begin: string, work: StoreWork<T>): Promise<T> {
    const began = performance.now();
    // In a turn of its own, the transaction has only its own microtasks to wait for, and no task's code.
    await new Promise(setImmediate);
    for (;;) {
      try {
        this.#statements ??= this.#open();
        return await this.#transact(this.#statements, begin, work);
      } catch (error) {
        const waited = performance.now() - began;
        const busy = /^SQLITE_(BUSY|LOCKED|PROTOCOL)/.test(codeOf(error));
        if (!busy || waited > PATIENCE || this.#closed) throw this.#explain(error);
        await new Promise((done) => setTimeout(done, 1 + Math.random() * Math.min(waited / 20, 20)));
      }
    }
  }

  async #transact<T>(statements: Statements, begin: string, work: StoreWork<T>): Promise<T> {
    const nested = begin.startsWith('SAVEPOINT');
    statements.get(begin).run([]);
    try {
      const result = await work(transactionOn(new SqliteSession(statements)));
      statements.get(nested ? 'RELEASE taskager' : 'COMMIT').run([]);
      return result;
    } catch (error) {
      if (statements.db.inTransaction)
        statements.db.exec(nested ? 'ROLLBACK TO taskager; RELEASE taskager' : 'ROLLBACK');
      throw error;
    }
  }

  #open(): Statements {
    const path = this.#path;
    const exists = existsSync(path);
    if (!exists && !this.#create) throw new StoreError(`There is no store at ${path}`, 'UNUSABLE');
    let db: SqliteDatabase;
    try {
      db = new this.#Driver(path, { timeout: 0, fileMustExist: !this.#create });
    } catch (cause) {
      throw new StoreError(`Cannot open the store ${path}: ${messageOf(cause)}`, 'UNUSABLE', { cause });
    }
    try {
      // Nothing is written, not even the journal mode, until the file is known to be ours and sound.
      db.exec('BEGIN');
      const version = this.#versionOf(db);
      if (exists && statSync(path).size <= CHECKED_UP_TO) {
        const { quick_check: verdict } = db.prepare('PRAGMA quick_check(1)').get() as { quick_check: string };
        if (verdict !== 'ok') throw Object.assign(new Error(verdict), { code: 'SQLITE_CORRUPT' });
      }
      db.exec(`COMMIT; PRAGMA journal_mode = WAL; PRAGMA synchronous = ${this.#sync}; PRAGMA temp_store = MEMORY`);
      if (version < MIGRATIONS.length) {
        db.exec('BEGIN IMMEDIATE');
        db.exec([...migration(SPELLING, this.#versionOf(db)), 'COMMIT'].join(';\n'));
      }
      return new Statements(db);
    } catch (error) {
      db.close();
      throw error;
    }
  }

  #versionOf(db: SqliteDatabase): number {
    const tables = db.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").all([]) as { name: string }[];
    if (tables.length === 0 && this.#create) return 0;
    if (!tables.some(({ name }) => name === FORMAT))
      throw new StoreError(`${this.#path} is not a taskager store`, 'UNUSABLE');
    const { version } = db.prepare(`SELECT MAX(version) AS version FROM ${FORMAT}`).get() as { version: number };
    checkVersion(version, this.#path);
    return version;
  }

  #explain(cause: unknown): unknown {
    const code = codeOf(cause);
    if (!code.startsWith('SQLITE_')) return cause;
    const what =
      code === 'SQLITE_NOTADB'
        ? 'is not a taskager store'
        : code.startsWith('SQLITE_CORRUPT')
          ? 'is damaged'
          : undefined;
    return new StoreError(
      `${this.#path} ${what ?? 'cannot be used now'}: ${messageOf(cause)}`,
      what ? 'UNUSABLE' : 'UNAVAILABLE',
      { cause },
    );
  }
}
