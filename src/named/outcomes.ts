import { type Engine, FINAL_EVENTS } from '../engine/engine.ts';
import { warn } from '../engine/events.ts';
import { ConfigError, messageOf, StoreError, show } from '../errors.ts';
import type { Row, Store } from '../store/contract.ts';
import { parseId } from '../store/operations/insert.ts';
import { type FinalStatus, isFinal } from '../task/entry.ts';
import type { TaskInfo } from '../task/stored.ts';
import { type Alarm, now } from '../time/alarms.ts';
import type { ClaimedEntry } from './claimed-entry.ts';
import { errorOf, infoOf, NamedEntry } from './info.ts';

interface Watcher {
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** Tells listeners and `result()` how stored tasks ended, once the store has it. */
export class Outcomes {
  readonly #engine: Engine;
  readonly #store: Store;
  readonly #watchers = new Map<number, Watcher[]>();
  /** Ids that have not been looked up yet. */
  #fresh: number[] = [];
  #alarm: Alarm | undefined;
  readonly #reads = new Set<Promise<void>>();
  #away = false;

  constructor(engine: Engine, store: Store) {
    this.#engine = engine;
    this.#store = store;
  }

  result(given: unknown): Promise<unknown> {
    const id = parseId(given);
    if (id === undefined) return Promise.reject(noSuchTask(given));
    return new Promise((resolve, reject) => {
      if (!this.#watchers.get(id)?.push({ resolve, reject })) this.#watchers.set(id, [{ resolve, reject }]);
      if (this.#fresh.push(id) === 1) queueMicrotask(() => this.#track(this.#lookUp(this.#fresh.splice(0))));
    });
  }

  /** A task that ran here gives its own result and error, not copies. */
  ended(entry: ClaimedEntry): void {
    if (entry.announced) return;
    entry.announced = true;
    this.#announce(entry, entry.rowId);
  }

  /** Tasks that this process has finished in the store without running them. */
  finished(rows: Row[], held: Map<number, ClaimedEntry>): void {
    const { events } = this.#engine;
    const wanted = rows.filter(
      ({ id, status }) => this.#watchers.has(id) || events.wants(FINAL_EVENTS[status as FinalStatus]),
    );
    for (const { id } of rows) if (held.has(id)) (held.get(id) as ClaimedEntry).announced = true;
    if (wanted.length === 0) return;
    const announce = async (): Promise<void> => {
      const full = await this.#store.read((tx) => tx.getFullTasks(wanted.map(({ id }) => id)));
      const byId = new Map(full.map((row) => [row.id, row]));
      for (const row of wanted) {
        // A deleted task is gone by now, and is shown without its payload.
        const info = infoOf({ payload: null, result: null, context: null, needs: null, ...byId.get(row.id), ...row });
        this.#announce(NamedEntry.showing(this.#engine, info), row.id);
      }
    };
    this.#track(announce().catch(events.error));
  }

  async settled(): Promise<void> {
    await Promise.all(this.#reads);
  }

  rejectAll(error: unknown): void {
    for (const id of [...this.#watchers.keys()]) this.#answer(id, error, undefined);
  }

  #announce(entry: NamedEntry, id: number): void {
    const { events } = this.#engine;
    const { error, result } = entry.detail;
    const unobserved = !this.#store.shared && !this.#watchers.has(id) && !events.has('taskFailed');
    if (entry.status === 'failed' && unobserved && entry.parentId === undefined) {
      warn(`Task "${entry.controls.name}" failed, and nothing observes it: ${messageOf(error)}`, error);
    }
    events.task(FINAL_EVENTS[entry.status as FinalStatus], entry);
    this.#answer(id, error, result);
  }

  #answer(id: number, error: unknown, result: unknown): void {
    if (this.#watchers.size === 0) return;
    for (const watcher of this.#watchers.get(id) ?? []) error ? watcher.reject(error) : watcher.resolve(result);
    this.#watchers.delete(id);
    if (this.#watchers.size === 0) this.#engine.alarms.cancel(this.#alarm);
  }

  #track(read: Promise<void>): void {
    this.#reads.add(read);
    read.then(() => this.#reads.delete(read));
  }

  async #lookUp(ids: number[]): Promise<void> {
    try {
      const [existing, final] = await this.#store.read(async (tx) => {
        const rows = await tx.getTasks(ids, 'none');
        const finalIds = rows.filter((row) => isFinal(row.status)).map((row) => row.id);
        return [new Set(rows.map((row) => row.id)), await tx.getFullTasks(finalIds)] as const;
      });
      this.#away = false;
      for (const info of final.map((row): TaskInfo => infoOf(row))) {
        if (isFinal(info.status)) this.#answer(Number(info.id), errorOf(info), info.result);
      }
      for (const id of ids) if (!existing.has(id)) this.#answer(id, noSuchTask(String(id)), undefined);
    } catch (error) {
      if (!(error instanceof StoreError) || error.code === 'ERR_TASKAGER_STORE_UNUSABLE') return this.rejectAll(error);
      if (!this.#away) this.#engine.events.error(error);
      this.#away = true;
    }
    if (!this.#store.shared || this.#watchers.size === 0 || this.#alarm?.ring) return;
    // Very many watchers are looked up less often, so that they leave the store time for the work.
    const wait = Math.max(this.#engine.settings.pollInterval, this.#watchers.size / 20);
    this.#alarm = this.#engine.alarms.set(now() + wait, () => this.#track(this.#lookUp([...this.#watchers.keys()])));
  }
}

function noSuchTask(id: unknown): ConfigError {
  return new ConfigError(`There is no task ${show(id)}. It may have expired or been deleted.`);
}
