import * as is from '../config/checks.ts';
import type { Engine } from '../engine/engine.ts';
import type { ChannelNews, Source } from '../engine/source.ts';
import { AbortError, ConfigError, StoppedError, StoreError } from '../errors.ts';
import type { Row, Store, StoreWork } from '../store/contract.ts';
import { ACTIONS, type Action, cancelWith } from '../store/operations/actions.ts';
import { parseId } from '../store/operations/insert.ts';
import { type Ledger, withLedger } from '../store/operations/ledger.ts';
import type { ScheduleRecord } from '../store/operations/schedules.ts';
import type { TaskStatus } from '../task/entry.ts';
import { now } from '../time/alarms.ts';
import { Handler } from './handler.ts';
import { Intake } from './intake.ts';
import { Outcomes } from './outcomes.ts';
import { Producer } from './producer.ts';
import { type Filters, findIds } from './queries.ts';
import { sharedDefaults, sharedLimits } from './shared-settings.ts';
import type { Draft } from './specs.ts';
import { Worker } from './worker.ts';

/** Tasks for one transaction of an action on many. */
const BATCH = 1000;

/** Named tasks: wires the producer, the worker and the queries of one manager to its store. */
export class NamedTasks implements Source {
  readonly store: Store;
  readonly worker: Worker;
  readonly outcomes: Outcomes;
  /** Hears of changes to schedules, and says whether one of this manager's is active. */
  scheduleWatcher: { seen(id: string, record: ScheduleRecord): void; active(): boolean } | undefined;
  readonly #engine: Engine;
  readonly #intake: Intake;
  readonly #producer: Producer;
  /** Calls that are under way, for `idle()` and `stop()` to wait for. */
  readonly #calls = new Set<Promise<unknown>>();
  #unusable: { error: unknown } | undefined;
  #closed = false;

  constructor(engine: Engine, store: Store) {
    this.#engine = engine;
    this.store = store;
    this.outcomes = new Outcomes(engine, store);
    this.worker = new Worker(engine, store, {
      ended: (entry) => {
        this.#intake.unwatch(entry.rowId);
        this.outcomes.ended(entry);
      },
      finished: (rows) => this.#finished(rows),
      failed: (error) => this.#failed(error),
      schedules: (changed) => this.#sawSchedules(changed),
      watching: () => this.scheduleWatcher?.active() ?? false,
    });
    // A channel's limits must be in the store before its first task is.
    const before = (): Promise<void> | undefined =>
      this.worker.settings.empty ? undefined : this.worker.rounds.next();
    this.#producer = new Producer(store, before, (ledger) => this.#changed(ledger));
    this.#intake = new Intake(engine, this, this.#producer);

    engine.source = this;
    this.worker.settings.defaults = sharedDefaults(engine.settings);
    for (const { name, given, paused } of engine.scheduler.channels.byName.values()) {
      if (given) this.channelChanged(name, { given });
      if (paused) this.channelChanged(name, { paused });
    }
    if (store.shared && !this.worker.settings.empty) this.worker.rounds.ask();
  }

  get idle(): boolean {
    return this.#calls.size === 0 && (this.worker.quiet || this.#unusable !== undefined);
  }

  get waiting(): number {
    return this.store.waiting;
  }

  use(definitions: [name: unknown, definition: unknown][]): void {
    this.#engine.assertOpen();
    const { handlers } = this.worker.holdings;
    const made = definitions.map(([name, definition]) => new Handler(name, definition, this.#engine.settings));
    const taken = made.find(({ name }) => handlers.has(name));
    if (taken) throw new ConfigError(`There is already a handler named "${taken.name}"`);
    if (handlers.size === 0) this.store.listen(this.worker.notified);
    for (const handler of made) {
      handlers.set(handler.name, handler);
      this.worker.settings.handlers.set(handler.name, handler.record);
    }
    this.wake();
  }

  add(drafts: Draft[], transaction: unknown): Promise<string[]> {
    // Running tasks may still add to a store while the manager drains, as other workers will take it from there.
    if (!this.store.shared || this.#engine.capacity.running === 0) this.#engine.assertOpen();
    return this.#call(this.#intake.add(drafts, transaction));
  }

  result(id: unknown): Promise<unknown> {
    this.assertOpen();
    return this.outcomes.result(id);
  }

  /** Tries `work` until the store is there for it, the signal is aborted or the manager stops. */
  async insist<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const { alarms, settings } = this.#engine;
    for (;;) {
      try {
        return await work();
      } catch (error) {
        const passing = error instanceof StoreError && error.code === 'ERR_TASKAGER_STORE_UNAVAILABLE';
        if (!passing || signal?.aborted || this.#engine.stopped) throw error;
        await new Promise<void>((resolve) => alarms.set(now() + settings.pollInterval, resolve));
      }
    }
  }

  /** Work that `idle()` and `stop()` wait for, and whose failure is an `error`. */
  inBackground(work: Promise<unknown>): void {
    this.#call(work).catch(this.#engine.events.error);
  }

  /** Reads the store as it is after all that this manager has done so far. */
  read<T>(work: StoreWork<T>): Promise<T> {
    return this.#call(this.#caughtUp().then(() => this.store.read(work)));
  }

  /** Changes the store after all that this manager has done so far. */
  write<T>(work: (ledger: Ledger) => Promise<T>): Promise<T> {
    const write = async (): Promise<T> => {
      await this.#caughtUp();
      const [result, ledger] = await this.store.write((tx) => withLedger(tx, work));
      this.#changed(ledger);
      return result;
    };
    return this.#call(write());
  }

  /** Returns whether the action applied to the task. */
  async actOn(action: keyof typeof ACTIONS | Action, given: unknown): Promise<boolean> {
    const id = parseId(is.label(given, "A task's id"));
    const act = typeof action === 'string' ? ACTIONS[action] : action;
    return id !== undefined && (await this.write(async (ledger) => act(ledger, await ledger.load([id])))) > 0;
  }

  /** Acts on all tasks that match, a batch at a time, and returns how many it applied to. */
  async actOnAll(action: keyof typeof ACTIONS | Action, filters: Filters): Promise<number> {
    const ids = await this.read((tx) => findIds(tx, filters));
    return this.#actOnEach(typeof action === 'string' ? ACTIONS[action] : action, ids, filters.status);
  }

  /** Rejects if the store turns out to be unusable, since the work will then never be done. */
  assertUsable(): void {
    if (this.#unusable) throw this.#unusable.error;
  }

  wake(): void {
    if (this.worker.holdings.handlers.size === 0) return;
    this.worker.quiet = false;
    this.worker.poke();
  }

  slotFreed(): void {
    if (this.worker.holdings.handlers.size > 0) this.worker.rounds.ask();
  }

  channelChanged(name: string, { given, cleared, ...change }: ChannelNews): void {
    const { worker } = this;
    const settings = given && sharedLimits(given);
    if (settings) worker.settings.change(name, { settings });
    if (Object.keys(change).length > 0) worker.settings.change(name, change);
    if (!worker.settings.empty || worker.holdings.handlers.size > 0) worker.poke();
    if (cleared) this.inBackground(this.#clear(name));
  }

  async close(deadline: number): Promise<void> {
    this.store.hurry?.(deadline);
    this.inBackground(this.#intake.close());
    while (this.#calls.size > 0) await Promise.allSettled(this.#calls);
    this.#closed = true;
    await this.worker.close(deadline);
    await this.outcomes.settled();
    const message = 'The manager was stopped before the task had finished';
    this.outcomes.rejectAll(this.store.shared ? new StoppedError(message) : new AbortError(message));
    this.worker.quiet = true;
    await this.store.close();
  }

  assertOpen(): void {
    if (this.#closed) this.#engine.assertOpen();
  }

  /** `statuses` are asked for again, since a task may have moved on since it was found. */
  async #actOnEach(act: Action, ids: number[], statuses: readonly TaskStatus[] | undefined): Promise<number> {
    let count = 0;
    for (let from = 0; from < ids.length; from += BATCH) {
      count += await this.write(async (ledger) => {
        const rows = await ledger.load(ids.slice(from, from + BATCH));
        return act(ledger, statuses ? rows.filter((row) => statuses.includes(row.status)) : rows);
      });
    }
    return count;
  }

  /** Cancels the channel's waiting tasks, and none that is added after this call. Meanwhile it claims nothing there. */
  async #clear(channel: string): Promise<void> {
    const { clearing } = this.worker.holdings;
    const cancel = cancelWith(new AbortError('The task was cancelled: its channel was cleared'));
    let ids: number[] = [];
    clearing.push(channel);
    try {
      // Those that were claimed ahead count as running until they are handed back.
      await this.#producer.add([], async ({ tx }) => {
        ids = await findIds(tx, { channel, status: ['pending', 'retrying', 'running'] });
      });
      // A round that was under way may have claimed some.
      await this.worker.rounds.next();
      await this.#actOnEach(cancel, ids, ['pending', 'retrying']);
    } finally {
      clearing.splice(clearing.indexOf(channel), 1);
      this.wake();
    }
  }

  #call<T>(call: Promise<T>): Promise<T> {
    const forget = (): void => {
      this.#calls.delete(call);
      this.#engine.idle.check();
    };
    this.#calls.add(call);
    call.then(forget, forget);
    return call;
  }

  async #caughtUp(): Promise<void> {
    this.assertOpen();
    await this.#producer.writing;
    if (this.worker.behind) await this.worker.rounds.next();
  }

  #changed(ledger: Ledger): void {
    if (ledger.finished.length > 0) this.#finished(ledger.finished);
    this.#sawSchedules(ledger.schedules);
    if (ledger.schedules.size > 0) this.worker.poke();
    if (ledger.news || ledger.finished.length > 0) this.wake();
  }

  #sawSchedules(changed: Map<string, ScheduleRecord>): void {
    for (const [id, record] of changed) this.scheduleWatcher?.seen(id, record);
  }

  #finished(rows: Row[]): void {
    for (const { id } of rows) this.#intake.unwatch(id);
    this.outcomes.finished(rows, this.worker.holdings.entries);
    this.#call(this.outcomes.settled());
  }

  #failed(error: unknown): void {
    if (error instanceof StoreError && error.code === 'ERR_TASKAGER_STORE_UNUSABLE') {
      this.#unusable = { error };
      this.outcomes.rejectAll(error);
      this.#engine.idle.check();
    }
    // A call that is under way meets the same error, and its caller hears of it.
    if (this.worker.holdings.handlers.size > 0 || this.#calls.size === 0) this.#engine.events.error(error);
  }
}
