import * as is from '../config/checks.ts';
import { checkPriority } from '../config/settings.ts';
import { askListeners } from '../engine/admission.ts';
import { abortError, type Engine } from '../engine/engine.ts';
import type { ChannelNews, Source } from '../engine/source.ts';
import { AbortError, ConfigError, StoppedError, StoreError } from '../errors.ts';
import type { Row, Store, StoreWork } from '../store/contract.ts';
import { storableName } from '../store/json.ts';
import { ACTIONS, type Action, cancelWith } from '../store/operations/actions.ts';
import { parseId } from '../store/operations/insert.ts';
import { type Ledger, withLedger } from '../store/operations/ledger.ts';
import type { ScheduleRecord } from '../store/operations/schedules.ts';
import { Signals } from '../task/signals.ts';
import { now } from '../time/alarms.ts';
import { Handler } from './handler.ts';
import { NamedEntry } from './info.ts';
import { Outcomes } from './outcomes.ts';
import { Producer } from './producer.ts';
import { type Filters, filterOf } from './queries.ts';
import { sharedDefaults, sharedLimits } from './shared-settings.ts';
import { type Draft, specOf } from './specs.ts';
import { type Linker, StoredDependencies } from './stored-dependencies.ts';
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
  readonly #dependencies: StoredDependencies;
  readonly #producer: Producer;
  readonly #signals = new Signals<number>((id, reason) => this.#cancelLater(id, reason));
  readonly #signalOf = new Map<number, AbortSignal>();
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
        this.#unwatch(entry.rowId);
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

    this.#dependencies = new StoredDependencies(engine.dependants.dependencies, this);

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
    if (handlers.size === 0) this.store.listen(this.worker.poke);
    for (const handler of made) {
      handlers.set(handler.name, handler);
      this.worker.settings.handlers.set(handler.name, handler.record);
    }
    this.wake();
  }

  add(drafts: Draft[], transaction: unknown): Promise<string[]> {
    this.#engine.assertOpen();
    let resolve: (ids: Promise<string[]>) => void = () => {};
    const ids = new Promise<string[]>((settle) => {
      resolve = settle;
    });
    resolve(this.#add(drafts, this.#dependencies.declare(drafts, ids), transaction));
    return this.#call(ids);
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
    const act = typeof action === 'string' ? ACTIONS[action] : action;
    const ids = await this.read(async (tx) =>
      tx.findTasks(await filterOf(tx, filters), { limit: Number.MAX_SAFE_INTEGER, order: 'asc' }),
    );
    let count = 0;
    for (let from = 0; from < ids.length; from += BATCH) {
      count += await this.write(async (ledger) => {
        // A task may have moved on since it was found.
        const rows = await ledger.load(ids.slice(from, from + BATCH));
        return act(
          ledger,
          rows.filter((row) => filters.status?.includes(row.status) ?? true),
        );
      });
    }
    return count;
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
    if (!cleared) return;
    const cancel = cancelWith(new AbortError('The task was cancelled: its channel was cleared'));
    this.inBackground(this.actOnAll(cancel, { channel: name, status: ['pending', 'retrying'] }));
  }

  async close(deadline: number): Promise<void> {
    this.store.hurry?.(deadline);
    this.inBackground(this.#dependencies.abandon());
    while (this.#calls.size > 0) await Promise.allSettled(this.#calls);
    this.#closed = true;
    await this.worker.close(deadline);
    await this.outcomes.settled();
    for (const id of [...this.#signalOf.keys()]) this.#unwatch(id);
    const message = 'The manager was stopped before the task had finished';
    this.outcomes.rejectAll(this.store.shared ? new StoppedError(message) : new AbortError(message));
    this.worker.quiet = true;
    await this.store.close();
  }

  assertOpen(): void {
    if (this.#closed) this.#engine.assertOpen();
  }

  async #add(drafts: Draft[], linker: Promise<Linker> | undefined, transaction: unknown): Promise<string[]> {
    const { events, settings, idle } = this.#engine;
    // It is awaited below, unless something else fails first.
    linker?.catch(() => {});
    for (const { controls } of drafts) if (controls.signal?.aborted) throw abortError(controls.signal.reason);
    const shown = events.has('queue') || events.has('taskQueued') ? drafts.map((draft) => this.#show(draft)) : [];
    if (events.has('queue')) await Promise.all(shown.map((entry, index) => this.#admit(entry, drafts[index] as Draft)));
    const specs = drafts.map((draft, index) => {
      try {
        return specOf(draft, settings.maxPayload);
      } catch (cause) {
        throw drafts.length > 1 ? new ConfigError(`In item ${index} of addMany(): ${(cause as Error).message}`) : cause;
      }
    });
    const { handlers } = this.worker.holdings;
    if (drafts.some(({ name }) => handlers.has(name))) idle.busy();

    const inserted = await this.#producer.add(specs, linker && (await linker), transaction);
    return inserted.map(({ id, fresh }, index) => {
      const [signal, entry] = [drafts[index]?.controls.signal, shown[index]];
      if (fresh && signal) this.#watch(id, signal);
      if (fresh && entry) {
        entry.id = String(id);
        entry.onCancel = () => this.#cancelLater(id, undefined);
        events.task('taskQueued', entry);
      }
      return String(id);
    });
  }

  #show({ name, payload, controls }: Draft): NamedEntry {
    const { settings } = this.#engine;
    const handler = this.worker.holdings.handlers.get(name);
    const entry = new NamedEntry(this.#engine, payload, { ...handler?.controls, ...controls, name }, handler?.options);
    entry.channel = controls.channel ?? handler?.channel ?? (settings.options.channel as string);
    entry.priority = checkPriority(
      controls.priority ?? handler?.priority ?? settings.options.priority,
      settings.priorityrange,
    );
    return entry;
  }

  #admit(entry: NamedEntry, draft: Draft): Promise<void> {
    const { channel, priority } = entry;
    const { events, settings } = this.#engine;
    const asked = new Promise<void>((resolve, reject) => {
      askListeners(events, entry, settings.priorityrange, (error) => (error ? reject(error) : resolve()));
    });
    return asked.then(() => {
      if (entry.channel !== channel)
        draft.controls = { ...draft.controls, channel: storableName(entry.channel, 'channel') };
      if (entry.priority !== priority) draft.controls = { ...draft.controls, priority: entry.priority };
    });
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
    for (const { id } of rows) this.#unwatch(id);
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

  #watch(id: number, signal: AbortSignal): void {
    if (signal.aborted) return this.#cancelLater(id, signal.reason);
    this.#signalOf.set(id, signal);
    this.#signals.add(signal, id);
  }

  #unwatch(id: number): void {
    const signal = this.#signalOf.get(id);
    if (signal) this.#signals.remove(signal, id);
    this.#signalOf.delete(id);
  }

  #cancelLater(id: number, reason: unknown): void {
    this.#unwatch(id);
    this.actOn(cancelWith(abortError(reason)), id).catch(this.#engine.events.error);
  }
}
