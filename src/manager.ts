import { AsyncResource } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import * as is from './config/checks.ts';
import type { ChannelOptions, ManagerOptions } from './config/options.ts';
import { resolveSettings } from './config/settings.ts';
import { Channel, type ChannelSnapshot, describeChannel } from './engine/channel-handle.ts';
import { Engine } from './engine/engine.ts';
import { Events, type ManagerEvents } from './engine/events.ts';
import type { Settled } from './engine/map.ts';
import { type MapOptions, mapTasks } from './engine/map-tasks.ts';
import { ConfigError, invalid } from './errors.ts';
import type { Processor } from './flow/flow.ts';
import { NamedTasks } from './named/named-tasks.ts';
import { checkFilters, checkQuery, countInfos, findInfos, getInfos } from './named/queries.ts';
import { ADD_CHECKS, draftOf, draftOfItem, eachItem } from './named/specs.ts';
import type * as Named from './named/types.ts';
import type { AnyTasks, NameOf, TaskTypes } from './named/types.ts';
import { Rulebook } from './rules/rulebook.ts';
import type { State } from './rules/types.ts';
import { FunctionSchedules } from './schedule/function-schedules.ts';
import type { Kept, Schedule, ScheduleOptions } from './schedule/schedule.ts';
import { StoredSchedules } from './schedule/stored-schedules.ts';
import { openStore } from './store/open.ts';
import { parseId } from './store/operations/insert.ts';
import type { Controls } from './task/controls.ts';
import type { Work } from './task/entry.ts';
import type { TaskInfo } from './task/stored.ts';
import {
  entryFor,
  entryToRun,
  type ResultsCallback,
  Task,
  type TaskCallback,
  type TaskOptions,
  taskOf,
} from './task/task.ts';
import { now } from './time/alarms.ts';
import type { Duration } from './time/duration.ts';

export interface Snapshot {
  waiting: number;
  running: number;
  channels: ChannelSnapshot[];
}

type MapWork<T, R> = (item: T, task: Task) => R | PromiseLike<R>;
type MapControls<T> = Controls | ((item: T) => Controls);

/** Runs tasks as fast as their limits allow, and never faster. */
export class Manager<Tasks extends TaskTypes<Tasks> = AnyTasks> extends EventEmitter<ManagerEvents> {
  readonly #engine: Engine;
  /** Named tasks belong to the context in which the manager was made. */
  readonly #context = new AsyncResource('taskager');
  readonly #rules: Rulebook;
  #functionSchedules: FunctionSchedules | undefined;
  #storedSchedules: StoredSchedules | undefined;
  #namedTasks: NamedTasks | undefined;
  #stopping: Promise<void> | undefined;

  constructor(options: ManagerOptions = {}) {
    super();
    this.#engine = new Engine(resolveSettings(options), new Events(this as EventEmitter), (entry) =>
      this.#rules.rulingFor(entry),
    );
    this.#rules = new Rulebook(this.#engine, () => this.#named());
    if (this.#engine.settings.store !== undefined) this.#named();
  }

  /** @internal For the commands and the dashboard. */
  static partsOf(manager: Manager): { engine: Engine; named: NamedTasks } {
    return { engine: manager.#engine, named: manager.#named() };
  }

  /** @internal */
  static functionSchedulesOf(manager: Manager): Kept[] {
    return manager.#functionSchedules?.kept() ?? [];
  }

  /** Queues a task. Its callback fires once, and its slot is held until `task.done()`. */
  queue<O extends object, R>(task: Task<O, R>): Task<O, R>;
  queue<O extends object = TaskOptions, R = unknown>(
    options: O,
    callback?: TaskCallback<O, R>,
    controls?: Controls,
  ): Task<O, R>;
  queue<O extends object = TaskOptions, R = unknown>(
    options: O,
    callback: ResultsCallback<O, R>,
    controls?: Controls,
  ): Task<O, R>;
  queue(given: object, callback?: unknown, controls?: Controls): unknown {
    if (!(given instanceof Task)) {
      const entry = entryFor(given, callback, controls);
      this.#engine.admit(entry, controls);
      return taskOf(entry);
    }
    const entry = Task.entryOf(given);
    if (entry.engine) throw new ConfigError('This Task has been queued already; make a new one to run it again');
    if (callback !== undefined || controls !== undefined) {
      throw new ConfigError('A Task takes its callback and controls in its constructor, not in queue()');
    }
    entry.detail.context = new AsyncResource('taskager');
    this.#engine.admit(entry, entry.controls);
    return given;
  }

  /** Runs the flow, then `work` if it is a function, and resolves with the result. */
  run<R>(work: (task: Task) => R | PromiseLike<R>, controls?: Controls): Promise<R>;
  run<R = unknown>(options: TaskOptions, controls?: Controls): Promise<R>;
  run(what: Work | TaskOptions, controls?: Controls): Promise<unknown> {
    return new Promise((resolve) => {
      this.#engine.admit(entryToRun(what, controls, resolve), controls);
    });
  }

  /** Runs `work` for each item of `source` and yields the results. Leaving the loop cancels the rest. */
  map<T, R>(
    source: Iterable<T> | AsyncIterable<T>,
    work: MapWork<T, R>,
    controls: Controls & MapOptions & { settled: true },
  ): AsyncGenerator<Settled<T, R>, void, undefined>;
  map<T, R>(
    source: Iterable<T> | AsyncIterable<T>,
    work: MapWork<T, R>,
    controls: MapControls<T>,
    options: MapOptions & { settled: true },
  ): AsyncGenerator<Settled<T, R>, void, undefined>;
  map<T, R>(
    source: Iterable<T> | AsyncIterable<T>,
    work: MapWork<T, R>,
    controls?: (Controls & MapOptions) | ((item: T) => Controls),
    options?: MapOptions,
  ): AsyncGenerator<R, void, undefined>;
  map<T, R>(
    source: Iterable<T> | AsyncIterable<T>,
    work: MapWork<T, R>,
    controls: (Controls & MapOptions) | ((item: T) => Controls) = {},
    options: MapOptions = {},
  ): AsyncGenerator<unknown, void, undefined> {
    return mapTasks(this.#engine, source, work, controls, options);
  }

  /** Gives the code for tasks of a name. This process then runs them. */
  use<N extends NameOf<Tasks>>(name: N, handler: Named.Handler<Tasks, N> | Named.HandlerOptions<Tasks, N>): this;
  use(handlers: { [N in NameOf<Tasks>]?: Named.Handler<Tasks, N> | Named.HandlerOptions<Tasks, N> }): this;
  use(first: unknown, handler?: unknown): this {
    this.#named().use(typeof first === 'object' && first !== null ? Object.entries(first) : [[first, handler]]);
    return this;
  }

  /** Adds a named task, and resolves with its id once it is committed. */
  add<N extends NameOf<Tasks>>(
    name: N,
    ...rest: undefined extends Named.PayloadOf<Tasks, N>
      ? [payload?: Named.PayloadOf<Tasks, N>, controls?: Named.AddControls]
      : [payload: Named.PayloadOf<Tasks, N>, controls?: Named.AddControls]
  ): Promise<Named.IdOf<Tasks, N>>;
  async add(name: string, payload?: unknown, given?: Named.AddControls): Promise<string> {
    const { transaction, ...controls } = given === undefined ? {} : is.record(given, 'The controls');
    const [id] = await this.#named().add([draftOf(name, payload, given && controls, ADD_CHECKS)], transaction);
    return id as string;
  }

  /** Adds all the tasks or none, and resolves with their ids in order. */
  addMany<const Names extends readonly NameOf<Tasks>[]>(
    tasks: { readonly [I in keyof Names]: { name: Names[I] } & Named.TaskSpec<Tasks> },
    options?: Pick<Named.AddControls, 'transaction'>,
  ): Promise<{ -readonly [I in keyof Names]: Named.IdOf<Tasks, Names[I]> }>;
  async addMany(
    tasks: readonly Named.TaskSpec<Tasks>[],
    options: Pick<Named.AddControls, 'transaction'> = {},
  ): Promise<string[]> {
    const { transaction } = is.checkAll({ transaction: (value: unknown) => value }, options, 'addMany option');
    return this.#named().add(
      eachItem(tasks, 'addMany()', (item) => draftOfItem(item, ADD_CHECKS)),
      transaction,
    );
  }

  /** Resolves with a named task's result, or rejects with its error, whichever process runs it. */
  async result<R = unknown>(id: Named.TaskId<R>): Promise<R> {
    return this.#named().result(id) as Promise<R>;
  }

  async getTask(id: string): Promise<Named.InfoOf<Tasks> | undefined> {
    const parsed = parseId(is.label(id, "A task's id"));
    const [info] = await this.#named().read((tx) => getInfos(tx, parsed === undefined ? [] : [parsed]));
    return info as Named.InfoOf<Tasks> | undefined;
  }

  async getTasks(query: Named.TaskQuery<Tasks> = {}): Promise<Named.InfoOf<Tasks>[]> {
    const [filters, page] = checkQuery(query);
    return this.#named().read<TaskInfo[]>((tx) => findInfos(tx, filters, page)) as Promise<Named.InfoOf<Tasks>[]>;
  }

  /** The children of all its stages. */
  async getChildTasks(id: string): Promise<Named.InfoOf<Tasks>[]> {
    return this.getTasks({ parentId: is.label(id, "A task's id") });
  }

  async getTaskStats(filters: Named.TaskFilters<Tasks> = {}): Promise<Named.TaskStats> {
    const checked = checkFilters(filters);
    return this.#named().read((tx) => countInfos(tx, checked));
  }

  /** Deletes the tasks that match, and resolves with their number. Unfinished ones are cancelled first. */
  async deleteTasks(filters: Named.TaskFilters<Tasks>): Promise<number> {
    const checked = checkFilters(filters);
    const unset = Object.entries(filters).find(([, value]) => value === undefined);
    if (unset) throw new ConfigError(`The filter ${unset[0]} is undefined, which would delete more than was meant`);
    return this.#named().actOnAll('delete', checked);
  }

  /** Holds a task until `resumeTask()`. A running one is aborted and uses no attempt. False: it did not apply. */
  async pauseTask(id: string): Promise<boolean> {
    return this.#named().actOn('pause', id);
  }

  async resumeTask(id: string): Promise<boolean> {
    return this.#named().actOn('resume', id);
  }

  /** Cancels a task and its children, in whichever process they run. False: it had finished. */
  async cancelTask(id: string): Promise<boolean> {
    return this.#named().actOn('cancel', id);
  }

  /** Gives a failed or cancelled task a new set of attempts, or ends the backoff of a retrying one. */
  async retryTask(id: string): Promise<boolean> {
    return this.#named().actOn('retry', id);
  }

  /** Runs a named task or a function later, or again and again. Scheduling the same again makes no second schedule. */
  schedule<N extends NameOf<Tasks>>(
    name: N,
    payload: Named.PayloadOf<Tasks, N>,
    options: Omit<ScheduleOptions, 'name' | 'condition' | 'modifiers'>,
  ): Promise<Schedule<Named.PayloadOf<Tasks, N>>>;
  schedule<P>(
    work: (task: Task & { readonly payload: P }) => unknown,
    payload: P,
    options: ScheduleOptions,
  ): Promise<Schedule<P>>;
  async schedule(what: unknown, payload: unknown, options: unknown): Promise<Schedule> {
    this.#engine.assertOpen();
    if (typeof what !== 'function') return this.#stored().declare(what, payload, options);
    this.#functionSchedules ??= new FunctionSchedules(this.#engine);
    return this.#functionSchedules.declare(what as Work, payload, options);
  }

  /** The schedules of this manager's functions, and all that are in the store. */
  async schedules(filters: { name?: string; active?: boolean } = {}): Promise<Schedule[]> {
    const { name, active } = is.checkAll({ name: is.label, active: is.flag }, filters, 'filter');
    const all = [...(this.#functionSchedules?.list() ?? []), ...(this.#namedTasks ? await this.#stored().list() : [])];
    return all.filter((each) => (name ?? each.name) === each.name && (active ?? each.active) === each.active);
  }

  /** Gives conditions a value of this process, which wins over the state. */
  addCondition(name: string, value: unknown): this {
    this.#rules.conditions.set(is.label(name, "A condition's name"), value);
    return this;
  }

  /** Keys and values that are kept in the store, and that conditions see. */
  get state(): State {
    return this.#rules.state;
  }

  /** Whether the condition of a task, or of the handler of that name, holds now. Without one, it does. */
  async conditionsApplyTo(task: Task<object> | NameOf<Tasks> | { name: string }): Promise<boolean> {
    const name = typeof task === 'string' ? task : task?.name;
    const handler = name === undefined ? undefined : this.#namedTasks?.worker.holdings.handlers.get(name);
    const entry = task instanceof Task ? Task.entryOf(task) : undefined;
    if (!entry && !handler) throw invalid('The argument of conditionsApplyTo()', "a Task or a handler's name", task);
    const condition = (entry && !entry.named ? entry : handler)?.controls.condition;
    return condition === undefined || Boolean(await condition(await this.#rules.values()));
  }

  /** Adds a processor at the end of the flow, or beside the one named `anchor`. */
  addProcessor<O extends object = TaskOptions>(
    processor: Processor<O>,
    anchor?: string,
    side?: 'before' | 'after',
  ): this {
    this.#engine.flow.add(processor, anchor, side);
    return this;
  }

  /** Returns false where there was none of that name. */
  removeProcessor(name: string): boolean {
    return this.#engine.flow.remove(name);
  }

  /** Makes or updates a channel. It stays until `removeChannel()`. */
  addChannel(options: ChannelOptions & { channel?: string } = {}): Channel {
    const { channel = 'default', ...settings } = is.record(options, 'The channel settings');
    return this.channel(channel as string).update(settings);
  }

  channel(name = 'default'): Channel {
    return new Channel(this.#engine, is.label(name, 'channel'));
  }

  /** Drops the channel's settings and cancels its waiting tasks, but for named ones. False: there was none here. */
  removeChannel(name: string): boolean {
    const { scheduler } = this.#engine;
    const channel = scheduler.channels.byName.get(is.label(name, 'channel'));
    this.#engine.source?.channelChanged(name, { reset: true });
    if (!channel) return false;
    this.#engine.clear(channel.name, 'its channel was removed');
    scheduler.channels.reset(channel);
    scheduler.review(channel);
    return true;
  }

  /** Lets tasks run, after `autostart: false` or `pause()`. */
  start(): this {
    this.#engine.assertOpen();
    this.#engine.dependants.dependencies.start();
    const { channels } = this.#engine.scheduler;
    channels.started = true;
    for (const channel of channels.byName.values()) channel.started = true;
    return this.resume();
  }

  /** Starts nothing more until `resume()`. Running tasks go on. */
  pause(): this {
    this.#engine.scheduler.paused = true;
    this.#namedTasks?.wake();
    this.#engine.scheduler.reviewAll();
    return this;
  }

  resume(): this {
    this.#engine.assertOpen();
    this.#engine.scheduler.paused = false;
    this.#namedTasks?.wake();
    this.#engine.scheduler.reviewAll();
    return this;
  }

  /** Cancels waiting tasks, waits for running ones (at most `timeout`, then aborts them) and releases everything. */
  async stop(options: { timeout?: Duration } = {}): Promise<void> {
    const { timeout = Infinity } = is.checkAll({ timeout: is.durationOrNever }, options, 'stop option');
    const deadline = now() + timeout;
    this.#functionSchedules?.close();
    // A second call may bring a shorter timeout.
    const drained = this.#engine.drain(timeout);
    this.#stopping ??= drained.then(() => this.#namedTasks?.close(deadline)).then(() => this.#engine.close());
    return this.#stopping;
  }

  /** Resolves when no task is unfinished. */
  async idle(): Promise<void> {
    if (!this.#engine.stopped) this.#namedTasks?.wake();
    await this.#engine.idle.wait();
    this.#namedTasks?.assertUsable();
  }

  /** The tasks in this process. */
  stats(): [waiting: number, running: number] {
    const { waiting, source, stopped } = this.#engine;
    return [waiting + (stopped ? 0 : (source?.waiting ?? 0)), this.#engine.capacity.running];
  }

  /** The tasks in this process by channel, with what each channel is waiting for. */
  snapshot(): Snapshot {
    const [waiting, running] = this.stats();
    const channels = [...this.#engine.scheduler.channels.byName.values()];
    return { waiting, running, channels: channels.map((channel) => describeChannel(this.#engine, channel)) };
  }

  #stored(): StoredSchedules {
    this.#storedSchedules ??= new StoredSchedules(this.#engine, this.#named());
    return this.#storedSchedules;
  }

  #named(): NamedTasks {
    const engine = this.#engine;
    if (!this.#namedTasks) engine.assertOpen();
    this.#namedTasks ??= this.#context.runInAsyncScope(
      () => new NamedTasks(engine, openStore(engine.settings.store, true, engine.settings.lease)),
    );
    return this.#namedTasks;
  }
}
