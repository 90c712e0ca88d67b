import { ConfigError } from '../errors.ts';
import type { Store } from './contract.ts';
import { MemoryStore } from './memory/memory-store.ts';
import { Mysql, type MysqlPool } from './sql/mysql.ts';
import { Postgres, type PostgresPool } from './sql/postgres.ts';
import { ServerStore } from './sql/server-store.ts';
import { SqliteStore } from './sql/sqlite.ts';

/**
 * The store that the `store` option names. It connects on first use. Without `create`, it must be there already.
 * A frozen worker keeps its locks for part of a `lease` at most.
 */
export function openStore(option: unknown, create = true, lease = Infinity): Store {
  if (option === undefined) return new MemoryStore();
  const stall = Math.max(1000, Math.min(lease / 3, 10_000));
  if (typeof option === 'string') {
    const scheme = /^[a-z][a-z\d]{0,15}:/i.exec(option)?.[0].toLowerCase() ?? '';
    const rest = option.slice(scheme.length);
    if (scheme === 'sqlite:') return new SqliteStore(rest, create);
    if (/^postgres(ql)?:/.test(scheme)) return new ServerStore(new Postgres(`postgres:${rest}`, stall), create);
    if (/^(mysql|mariadb):/.test(scheme)) return new ServerStore(new Mysql(`mysql:${rest}`, stall), create);
    // What was given may hold a password, so it is not repeated.
    throw wrongStore(scheme ? `"${scheme}…"` : 'text without any of these beginnings');
  }
  const given = Object(option) as object;
  if ('write' in given && 'read' in given) return given as Store;
  const postgres = 'totalCount' in given;
  if (!postgres && !('getConnection' in given))
    throw wrongStore(`${option === null ? 'null' : typeof option}, which is no pool`);
  const store = new ServerStore(
    postgres ? new Postgres(option as PostgresPool, stall) : new Mysql(option as MysqlPool, stall),
    create,
  );
  // Begun now, as the user's own transactions may soon have all the pool's connections. The first call reports a failure.
  store.prepare().catch(() => {});
  return store;
}

function wrongStore(got: string): ConfigError {
  return new ConfigError(
    `store must be "sqlite:<file>", "postgres://…", "mysql://…", or a pg or mysql2 pool; got ${got}`,
  );
}
