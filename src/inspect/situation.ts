import type { Engine } from '../engine/engine.ts';
import type { NamedTasks } from '../named/named-tasks.ts';
import type { Transaction } from '../store/contract.ts';
import { workerOf } from '../store/operations/upkeep.ts';
import {
  allRecords,
  DEFAULTS,
  type DefaultsRecord,
  type HandlerRecord,
  readRecords,
  type WorkerRecord,
} from '../store/records.ts';
import type { WorkerOverview } from './types.ts';

/** How many tasks each holder has a lease on. */
export type Held = Map<string, number>;

/** Who is working on what. Its size follows the workers, and not the tasks or the channels. */
export interface Situation {
  now: number;
  paused: boolean;
  defaults: DefaultsRecord;
  handlers: Map<string, HandlerRecord>;
  workers: WorkerOverview[];
  /** By name: the live workers that have its handler. */
  serving: Map<string, WorkerOverview[]>;
  heldByChannel: Map<string, Held>;
  heldByName: Map<string, Held>;
}

function add(groups: Map<string, Held>, key: string, holder: string): void {
  const held = groups.get(key) ?? new Map<string, number>();
  groups.set(key, held.set(holder, (held.get(holder) ?? 0) + 1));
}

export async function situationOf(tx: Transaction, engine: Engine, { worker, store }: NamedTasks): Promise<Situation> {
  const { now } = tx;
  const [heldByChannel, heldByName, held] = [new Map<string, Held>(), new Map<string, Held>(), new Map() as Held];
  for (const lease of await tx.leasedTasks()) {
    const holder = lease.holder as string;
    add(heldByChannel, lease.channel, holder);
    add(heldByName, lease.name, holder);
    held.set(holder, (held.get(holder) ?? 0) + 1);
  }

  const live = new Map<string, Omit<WorkerRecord, 'held'>>();
  // Only workers tidy up, so the record of the last one to die stays.
  for (const { id, data, due } of await tx.listRecords('worker', Number.MAX_SAFE_INTEGER))
    if ((due ?? Infinity) > now) live.set(id.slice('worker:'.length), JSON.parse(data) as WorkerRecord);
  const names = [...worker.holdings.handlers.keys()];
  if (names.length > 0) live.set(worker.holder, { workerId: workerOf(worker.holder) as string, names, seenAt: now });
  const workers = [...live]
    .map(([holder, { workerId, names, seenAt }]) => ({ workerId, names, held: held.get(holder) ?? 0, seenAt }))
    .sort((a, b) => (a.workerId < b.workerId ? -1 : 1));
  const serving = new Map<string, WorkerOverview[]>();
  for (const each of workers)
    for (const name of each.names) if (!serving.get(name)?.push(each)) serving.set(name, [each]);

  const defaults = (await readRecords<DefaultsRecord>(tx, [DEFAULTS], 'none')).get(DEFAULTS) ?? {};
  const { paused, channels } = engine.scheduler;
  return {
    now,
    paused: Boolean(defaults.paused) || (!store.shared && (paused || !channels.started)),
    defaults,
    handlers: await allRecords<HandlerRecord>(tx, 'handler'),
    workers,
    serving,
    heldByChannel,
    heldByName,
  };
}
