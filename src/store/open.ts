import { ConfigError } from '../errors.ts';
import type { Store } from './contract.ts';
import { MemoryStore } from './memory/memory-store.ts';
import { SqliteStore } from './sql/sqlite.ts';

/** The store that the `store` option names. It connects on first use. Without `create`, it must be there already. */
export function openStore(option: unknown, create = true): Store {
  if (option === undefined) return new MemoryStore();
  if (typeof option === 'string' && /^sqlite:/i.test(option))
    return new SqliteStore(option.slice('sqlite:'.length), create);
  if (typeof (option as Store | null)?.write === 'function') return option as Store;
  // What was given may hold a password, so it is not repeated.
  const got = typeof option === 'string' ? `"${/^[\w.+-]{0,20}:?/.exec(option)?.[0]}…"` : `a ${typeof option}`;
  throw new ConfigError(`store must be "sqlite:<file>"; got ${got}`);
}
