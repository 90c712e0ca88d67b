import { EventEmitter } from 'node:events';
import * as is from './config/checks.ts';
import { copy } from './config/merge.ts';
import type { ChannelOptions, ManagerOptions } from './config/options.ts';
import { resolveSettings } from './config/settings.ts';
import { Channel, type ChannelSnapshot, describeChannel } from './engine/channel-handle.ts';
import { abortError, Engine } from './engine/engine.ts';
import { Events, type ManagerEvents } from './engine/events.ts';
import { iteratorOf, mapItems, type Settled, type Started } from './engine/map.ts';
import { ConfigError } from './errors.ts';
import type { Processor } from './flow/flow.ts';
import { CONTROL_CHECKS, type Controls, checkControls } from './task/controls.ts';
import { type Callback, Entry, type Work } from './task/entry.ts';
import { entryFor, type ResultsCallback, Task, type TaskCallback, type TaskOptions, taskOf } from './task/task.ts';
import type { Duration } from './time/duration.ts';

export interface Snapshot {
  waiting: number;
  running: number;
  channels: ChannelSnapshot[];
}

export interface MapOptions {
  /** Yield in the order of the source, and not as results come. Default: false. */
  ordered?: boolean;
  /** Yield `{ item, status, value, reason }` for every item, and do not throw. Default: false. */
  settled?: boolean;
  /** The most items that are read and not yet yielded. Default: 1,000, or twice the tasks running if that is more. */
  readAhead?: number;
}

type MapWork<T, R> = (item: T, task: Task) => R | PromiseLike<R>;
type MapControls<T> = Controls | ((item: T) => Controls);

const MAP_CHECKS = { ordered: is.flag, settled: is.flag, readAhead: is.count };

/** Runs tasks as fast as their limits allow, and never faster. */
export class Manager extends EventEmitter<ManagerEvents> {
  readonly #engine: Engine;
  #stopping: Promise<void> | undefined;

  constructor(options: ManagerOptions = {}) {
    super();
    this.#engine = new Engine(resolveSettings(options), new Events(this as EventEmitter));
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
    this.#engine.admit(entry, entry.controls);
    return given;
  }

  /** Runs the flow, then `work` if it is a function, and resolves with the result. */
  run<R>(work: (task: Task) => R | PromiseLike<R>, controls?: Controls): Promise<R>;
  run<R = unknown>(options: TaskOptions, controls?: Controls): Promise<R>;
  run(what: Work | TaskOptions, controls?: Controls): Promise<unknown> {
    return new Promise((resolve) => {
      this.#run(what, controls, resolve);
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
    const engine = this.#engine;
    is.callable(work, 'The function of map()');
    const perItem = typeof controls === 'function' ? controls : undefined;
    const { ordered, settled, readAhead, signal, ...shared } = {
      ...is.checkAll({ ...CONTROL_CHECKS, ...MAP_CHECKS }, perItem ? {} : controls, 'control'),
      ...is.checkAll(MAP_CHECKS, options, 'map option'),
    };
    const start = (item: T): Started<R> => {
      engine.assertOpen();
      let entry: Entry | undefined;
      const result = new Promise<R>((resolve) => {
        entry = this.#run((task) => work(item, task), perItem ? perItem(item) : shared, resolve as Callback);
      });
      return { result, cancel: () => entry && engine.cancel(entry, 'its map() ended') };
    };
    return mapItems(iteratorOf(source), {
      start,
      ordered: ordered ?? false,
      settled: settled ?? false,
      readAhead: () => readAhead ?? Math.min(Math.max(1000, 2 * engine.capacity.running), 10_000),
      signal,
      aborted: () => abortError(signal?.reason),
    });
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

  /** Cancels the channel's waiting tasks and drops its settings. Returns false where there was no such channel. */
  removeChannel(name: string): boolean {
    const { scheduler } = this.#engine;
    const channel = scheduler.channels.byName.get(is.label(name, 'channel'));
    if (!channel) return false;
    this.#engine.clear(channel.name, 'its channel was removed');
    scheduler.channels.reset(channel);
    scheduler.review(channel);
    return true;
  }

  /** Lets tasks run, after `autostart: false` or `pause()`. */
  start(): this {
    this.#engine.assertOpen();
    const { channels } = this.#engine.scheduler;
    channels.started = true;
    for (const channel of channels.byName.values()) channel.started = true;
    return this.resume();
  }

  /** Starts nothing more until `resume()`. Running tasks go on. */
  pause(): this {
    this.#engine.scheduler.paused = true;
    this.#engine.scheduler.reviewAll();
    return this;
  }

  resume(): this {
    this.#engine.assertOpen();
    this.#engine.scheduler.paused = false;
    this.#engine.scheduler.reviewAll();
    return this;
  }

  /** Cancels waiting tasks, waits for running ones (at most `timeout`, then aborts them) and releases everything. */
  async stop(options: { timeout?: Duration } = {}): Promise<void> {
    const { timeout = Infinity } = is.checkAll({ timeout: is.durationOrNever }, options, 'stop option');
    // A second call may bring a shorter timeout.
    const drained = this.#engine.drain(timeout);
    this.#stopping ??= drained.then(() => this.#engine.close());
    return this.#stopping;
  }

  /** Resolves when no task is unfinished. */
  idle(): Promise<void> {
    return this.#engine.idle.wait();
  }

  /** The tasks in this process. */
  stats(): [waiting: number, running: number] {
    return [this.#engine.waiting, this.#engine.capacity.running];
  }

  /** The tasks in this process by channel, with what each channel is waiting for. */
  snapshot(): Snapshot {
    const [waiting, running] = this.stats();
    const channels = [...this.#engine.scheduler.channels.byName.values()];
    return { waiting, running, channels: channels.map((channel) => describeChannel(this.#engine, channel)) };
  }

  #run(what: Work | TaskOptions, controls: Controls | undefined, resolve: Callback): Entry {
    const entry =
      typeof what === 'function'
        ? new Entry(undefined, checkControls(controls), what, resolve)
        : new Entry(
            copy(is.record(what, 'The function or options of run()')),
            checkControls(controls),
            undefined,
            resolve,
          );
    this.#engine.admit(entry, controls);
    return entry;
  }
}
