import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { messageOf, StoreError } from '../../errors.ts';
import { checkVersion, FORMAT, MIGRATIONS, migration, noStoreAt, type Spelling } from './schema.ts';
import type { SqliteDatabase } from './sqlite-session.ts';

export type Driver = new (
  path: string,
  options: { timeout: number; fileMustExist: boolean; readonly: boolean },
) => SqliteDatabase;

const SPELLING: Spelling = {
  ...{ id: 'INTEGER', integer: 'INTEGER', real: 'REAL', name: 'TEXT', key: 'TEXT', json: 'TEXT' },
  serial: 'INTEGER PRIMARY KEY AUTOINCREMENT',
  tableOptions: '',
  partialIndexes: true,
};
/** A larger file would take too long to check whole. Damage in it is found when it is reached. */
const CHECKED_UP_TO = 32 * 1024 * 1024;
const SMALLEST_PAGE = 512;
const LASTING: [code: RegExp, what: string][] = [
  [/^SQLITE_NOTADB/, 'is not a taskager store'],
  [/^SQLITE_CORRUPT/, 'is damaged'],
  [/^SQLITE_READONLY(_DIRECTORY|_DBMOVED)?$/, 'cannot be written'],
];

const codeOf = (error: unknown): string => String((error as { code?: unknown } | undefined)?.code);
const unusable = (message: string, cause?: unknown): StoreError =>
  new StoreError(message, 'UNUSABLE', cause ? { cause } : undefined);

export function isBusy(error: unknown): boolean {
  return /^SQLITE_(BUSY|LOCKED|PROTOCOL|READONLY_RECOVERY)/.test(codeOf(error));
}

/** An error of the driver's as one of ours. */
export function explain(cause: unknown, path: string): unknown {
  const code = codeOf(cause);
  if (!code.startsWith('SQLITE_')) return cause;
  const what = LASTING.find(([pattern]) => pattern.test(code))?.[1];
  if (what) return unusable(`${path} ${what}: ${messageOf(cause)}`, cause);
  return new StoreError(`${path} cannot be used now: ${messageOf(cause)}`, 'UNAVAILABLE', { cause });
}

/** Nothing is written, not even the journal mode, until the file is known to be ours and sound. */
export function openFile(Driver: Driver, path: string, sync: string, create: boolean): SqliteDatabase {
  const exists = existsSync(path);
  if (!exists && !create) throw noStoreAt(path);
  const connect = (readonly: boolean): SqliteDatabase => {
    try {
      // SQLite would fall back to reading, and leave read-only side files that outlast a chmod.
      if (exists && create) accessSync(path, constants.W_OK);
      return new Driver(path, { timeout: 0, fileMustExist: !create, readonly });
    } catch (cause) {
      throw unusable(`Cannot open the store ${path}: ${messageOf(cause)}`, cause);
    }
  };
  if (exists) {
    // Closing a connection that can write folds a log that was left behind into the file.
    // One that cannot write leaves an empty log where there was none.
    const logged = existsSync(`${path}-wal`);
    const db = connect(logged);
    try {
      inspect(db, path, logged, create);
    } finally {
      db.close();
    }
  }
  const db = connect(false);
  try {
    db.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = ${sync}; PRAGMA temp_store = MEMORY`);
    if (versionOf(db, path, create) < MIGRATIONS.length) {
      db.exec('BEGIN IMMEDIATE');
      upgrade(db, path, create);
      db.exec('COMMIT');
    }
    return db;
  } catch (error) {
    db.close();
    throw error;
  }
}

/** Brings the format up to date, in a transaction that is open. */
export function upgrade(db: SqliteDatabase, path: string, create: boolean): void {
  for (const statement of migration(SPELLING, versionOf(db, path, create))) db.exec(statement);
}

function inspect(db: SqliteDatabase, path: string, logged: boolean, create: boolean): void {
  db.exec('BEGIN');
  versionOf(db, path, create);
  const { size } = statSync(path);
  // SQLite takes a file of one byte for an empty one, and fills a page that was cut short with zeros.
  if (size > 0 && size < SMALLEST_PAGE) throw unusable(`${path} is not a taskager store`);
  const { page_size: page } = db.prepare('PRAGMA page_size').get() as { page_size: number };
  if (!logged && size % page !== 0) throw unusable(`${path} is damaged: it ends in the middle of a page`);
  if (size > CHECKED_UP_TO) return;
  const { quick_check: verdict } = db.prepare('PRAGMA quick_check(1)').get() as { quick_check: string };
  if (verdict !== 'ok') throw unusable(`${path} is damaged: ${verdict.replace(/^\*{3}.*\n/, '')}`);
}

function versionOf(db: SqliteDatabase, path: string, create: boolean): number {
  const objects = db.prepare('SELECT name FROM sqlite_schema').all([]) as { name: string }[];
  if (objects.length === 0 && create) return 0;
  if (!objects.some(({ name }) => name === FORMAT)) throw unusable(`${path} is not a taskager store`);
  const latest = db.prepare(`SELECT MAX(version) AS version FROM ${FORMAT}`).safeIntegers(false);
  const { version } = latest.get() as { version: number | null };
  if (version === null) throw unusable(`${path} is damaged: it does not say which format it has`);
  checkVersion(version, path);
  return version;
}
