import type { NamedTasks } from '../../named/named-tasks.ts';
import type { Transaction } from '../../store/contract.ts';
import { applySettings } from '../../store/operations/settings.ts';
import { readRecords, type SharedLimits, toRecord } from '../../store/records.ts';

const KIND = 'host';

/**
 * Records a command's limits on each host's channel. As the store's defaults they would throttle the user's other
 * tasks too. A `host` record says what was last asked for, so that the same command leaves a Crawl-delay standing.
 */
export class HostLimits {
  readonly #named: NamedTasks;
  readonly #limits: SharedLimits;

  /** It must be made in the same turn of the event loop as the manager, which would record its defaults in the next. */
  constructor(named: NamedTasks) {
    const { ratelimit, concurrency, limits = [] } = named.worker.settings.defaults ?? {};
    named.worker.settings.defaults = undefined;
    this.#named = named;
    this.#limits = { ratelimit, concurrency, limits };
  }

  /** Whether all the stored tasks of this name are on hosts that were given these limits. If not, `settle` says when. */
  async inForce(tx: Transaction, name: string): Promise<boolean> {
    const id = `limits:${name}`;
    const ours = toRecord(id, this.#limits);
    await tx.putRecords([ours], 'keep');
    const [recorded] = await tx.getRecords([id], 'wait');
    if (recorded?.data === ours.data) return true;
    await tx.putRecords([toRecord(id, { changing: true })], 'replace');
    return false;
  }

  settle(tx: Transaction, name: string): Promise<void> {
    return tx.putRecords([toRecord(`limits:${name}`, this.#limits)], 'replace');
  }

  async apply(tx: Transaction, hosts: string[]): Promise<void> {
    const idOf = (host: string): string => `${KIND}:${host}`;
    const distinct = [...new Set(hosts)];
    const asked = await readRecords<SharedLimits>(tx, distinct.map(idOf), 'none');
    const changed = distinct.filter((host) => JSON.stringify(asked.get(idOf(host))) !== JSON.stringify(this.#limits));
    if (changed.length === 0) return;
    const channels = new Map(changed.map((host) => [host, { settings: this.#limits }]));
    await applySettings(
      tx,
      { defaults: undefined, handlers: new Map(), channels },
      new Set(),
      this.#named.worker.holder,
    );
    await tx.putRecords(
      changed.map((host) => toRecord(idOf(host), this.#limits)),
      'replace',
    );
  }
}
