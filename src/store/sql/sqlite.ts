import { existsSync, realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import { peerError } from '../../config/peer.ts';
import { ConfigError, invalid } from '../../errors.ts';
import { now } from '../../time/alarms.ts';
import type { Store, StoreWork } from '../contract.ts';
import { type Driver, explain, isBusy, openFile, upgrade } from './sqlite-file.ts';
import { type SqliteDatabase, SqliteSession, Statements } from './sqlite-session.ts';
import { transactionOn } from './transaction.ts';

/** How long another process may keep the write lock before that counts as an outage. */
const PATIENCE = 30_000;
/** Past the timeout of `stop()`, handing tasks back is still worth this long a wait. */
const LAST_PATIENCE = 1000;

export class SqliteStore implements Store {
  readonly shared = true;
  readonly waiting = 0;
  readonly #Driver: Driver;
  readonly #path: string;
  readonly #sync: string;
  readonly #create: boolean;
  #statements: Statements | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #lastWithin: Promise<unknown> = Promise.resolve();
  #deadline = Infinity;
  #closed = false;

  /** `location` is what follows `sqlite:`. */
  constructor(location: string, create: boolean) {
    const [, path = '', query = 'sync=normal'] = /^(?:\/\/)?(.*?)(?:\?(\w+=.*))?$/s.exec(location) ?? [];
    const sync = /^sync=(normal|full)$/.exec(query)?.[1];
    if (path === '') throw invalid('store', 'sqlite: and the path of a file', `sqlite:${location}`);
    if (!sync) throw invalid("What follows the store's path", '?sync=normal or ?sync=full', `?${query}`);
    this.#path = path === ':memory:' ? path : resolve(path);
    this.#sync = sync;
    this.#create = create;
    try {
      this.#Driver = require('better-sqlite3') as Driver;
    } catch (cause) {
      throw peerError('better-sqlite3', 'A SQLite store', cause);
    }
  }

  write<T>(work: StoreWork<T>, within?: unknown): Promise<T> {
    if (within === undefined) return this.#enqueue('BEGIN IMMEDIATE', work);
    // One at a time, as savepoints cannot overlap. They have a line of their own: ours may be waiting for that lock.
    const result = this.#lastWithin.then(() => this.#writeWithin(within as SqliteDatabase, work));
    this.#lastWithin = result.catch(() => {});
    return result;
  }

  read<T>(work: StoreWork<T>): Promise<T> {
    return this.#enqueue('BEGIN', work);
  }

  listen(): void {}

  hurry(deadline: number): void {
    this.#deadline = deadline;
  }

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

  /** Never runs inside the call: `db.transaction(fn)` would commit or roll back with the task half written. */
  async #writeWithin<T>(db: SqliteDatabase, work: StoreWork<T>): Promise<T> {
    const real = (path: string): string => (existsSync(path) ? realpathSync(path) : resolve(path));
    if (typeof db?.prepare !== 'function' || real(db.name) !== real(this.#path)) {
      throw new ConfigError(`transaction must be a better-sqlite3 database on ${this.#path}`);
    }
    if (!db.inTransaction) {
      throw new ConfigError(
        "transaction has no transaction open. Await the call between db.exec('BEGIN IMMEDIATE') and db.exec('COMMIT'); db.transaction() cannot wait for it.",
      );
    }
    try {
      return await this.#transact(new Statements(db), 'SAVEPOINT taskager', (tx) => {
        upgrade(db, this.#path, this.#create);
        return work(tx);
      });
    } catch (error) {
      throw explain(error, this.#path);
    }
  }

  /** Waits for the lock on a timer. SQLite's own waiting would block the event loop, and with it every lease. */
  async #persist<T>(begin: string, work: StoreWork<T>): Promise<T> {
    const began = performance.now();
    // In a turn of its own, the transaction has only its own microtasks to wait for, and no task's code.
    await new Promise(setImmediate);
    for (;;) {
      try {
        this.#statements ??= new Statements(openFile(this.#Driver, this.#path, this.#sync, this.#create));
        return await this.#transact(this.#statements, begin, work);
      } catch (error) {
        const waited = performance.now() - began;
        const patience = now() > this.#deadline ? LAST_PATIENCE : PATIENCE;
        if (!isBusy(error) || waited > patience || this.#closed) throw explain(error, this.#path);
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
}
