import { loadConfig } from '../../config/directory.ts';
import { ConfigError } from '../../errors.ts';
import { Manager } from '../../index.ts';
import { checkFilters, type Filters } from '../../named/queries.ts';
import { openStore } from '../../store/open.ts';
import { parseId } from '../../store/operations/insert.ts';
import { storeFrom } from '../store-option.ts';
import { UsageError } from '../usage-error.ts';
import type { FilterFlags, StoreFlags } from './declare.ts';

/** Runs `work` on a store that exists already. The manager has no settings, as it would record them there. */
export async function withStore(flags: StoreFlags, work: (manager: Manager) => Promise<void>): Promise<void> {
  let manager: Manager | undefined;
  try {
    const store = storeFrom(flags.store, loadConfig(flags.config, () => {}).manager);
    if (store === undefined) throw new UsageError('which store? Give --store, or set TASKAGER_STORE');
    manager = new Manager({ config: false, store: openStore(store, false) as never });
    await work(manager);
  } catch (error) {
    throw error instanceof ConfigError && !manager ? new UsageError(error.message, { cause: error }) : error;
  } finally {
    await manager?.stop({ timeout: 0 });
    // A pool that the config directory made would keep the process alive.
    setTimeout(() => process.stdout.write('', () => process.exit()), 1000).unref();
  }
}

/** Runs a check of the library's, whose complaint then means a wrong call. */
export function checked<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw error instanceof ConfigError ? new UsageError(error.message, { cause: error }) : error;
  }
}

/** The filters that were given. They exclude ids. */
export function filtersOf(ids: string[], { name, status, tag, channel, parentId }: FilterFlags): Filters {
  const given = Object.entries({ name, status, tag, channel, parentId }).filter(([, value]) => value !== undefined);
  if (ids.length > 0 && given.length > 0) throw new UsageError('give ids or filters, not both');
  const wrong = ids.find((id) => parseId(id) === undefined);
  if (wrong !== undefined) throw new UsageError(`"${wrong}" is not a task's id. For a channel, use --channel`);
  return checked(() => checkFilters(Object.fromEntries(given)));
}
