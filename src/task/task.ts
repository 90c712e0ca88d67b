import { callable, checkAll, label, numberWhere, record } from '../config/checks.ts';
import { copy, type Options } from '../config/merge.ts';
import { checkPriority } from '../config/settings.ts';
import type { Engine } from '../engine/engine.ts';
import { ConfigError } from '../errors.ts';
import type { Attempt } from '../flow/attempt.ts';
import type { Manager } from '../manager.ts';
import { CONTROL_CHECKS, type Controls, checkControls } from './controls.ts';
import { type Callback, type Detail, Entry, isFinal, type StepResult, type TaskStatus, type Work } from './entry.ts';
import type { TaskInfo } from './stored.ts';

/** A task's options. Only `channel` and `priority` mean anything to the manager. */
export type TaskOptions = { channel?: string; priority?: number } & Record<string, unknown>;

/** `error` is null where the task completed or was skipped. Call `task.done()` to free the slot. */
export type TaskCallback<O extends object = TaskOptions, R = unknown> = (error: unknown, task: Task<O, R>) => unknown;

/** The callback of a manager with `returnxargs: false`. */
export type ResultsCallback<O extends object = TaskOptions, R = unknown> = (
  error: unknown,
  results: StepResult[],
  task: Task<O, R>,
) => unknown;

const NO_DEFAULTS: Options = {};
const percent = numberWhere('a percentage from 0 to 100', (n) => n >= 0 && n <= 100);
let serials = 0;

export function entryFor(options: unknown, callback: unknown, controls: Controls | undefined): Entry {
  const reply = callback === undefined || callback === null ? undefined : callable<Callback>(callback, 'The callback');
  return new Entry(copy(record(options, "The task's options")), checkControls(controls), null, reply);
}

/** A task that answers a promise. */
export function entryToRun(what: unknown, controls: Controls | undefined, resolve: Callback): Entry {
  if (typeof what === 'function') return new Entry(undefined, checkControls(controls), what as Work, resolve);
  return new Entry(copy(record(what, 'The function or options of run()')), checkControls(controls), undefined, resolve);
}

/** The Task through which users see an entry. */
export function taskOf(entry: Entry): Task {
  return entry.task ?? new Task(entry as never);
}

/** One piece of work, with options of type `O` and a result of type `R`. */
export class Task<O extends object = TaskOptions, R = unknown> {
  readonly #own: Entry;
  /** The entry's detail, after `retire()` and until the task is next used. */
  #kept: Detail | undefined;

  constructor(options?: O, callback?: TaskCallback<O, R>, controls?: Controls);
  constructor(options: O, callback: ResultsCallback<O, R>, controls?: Controls);
  constructor(options: unknown = {}, callback?: unknown, controls?: Controls) {
    if (options instanceof Entry) this.#own = options;
    else {
      this.#own = entryFor(options, callback, undefined);
      if (controls !== undefined) this.#entry.controls = checkAll(CONTROL_CHECKS, controls, 'control');
    }
    this.#own.task = this as unknown as Task;
  }

  /** @internal */
  static entryOf(task: Task<object>): Entry {
    return task.#entry;
  }

  /**
   * @internal An entry that waited long is in the old generation, and even when it is dead, V8 would copy all that it
   * points to there too. So a finished one lets go, which spares the collector that work.
   */
  static retire(entry: Entry): void {
    if (entry.task) entry.task.#kept = entry.gathered;
    entry.task = entry.gathered = undefined;
  }

  get #entry(): Entry {
    const entry = this.#own;
    if (this.#kept) {
      entry.gathered = this.#kept;
      entry.task = this as unknown as Task;
      this.#kept = undefined;
    }
    return entry;
  }

  get id(): string {
    const entry = this.#entry;
    if (entry.named) return entry.named.id;
    if (!entry.detail.serial) {
      entry.detail.serial = ++serials;
      entry.engine?.dependants.identified(entry);
    }
    return `t${entry.detail.serial}`;
  }

  /** Its own options over all defaults. Changes stay with this task. */
  get options(): O & TaskOptions {
    const entry = this.#entry;
    const settled = entry.status !== 'pending' ? entry.known?.options : undefined;
    const options = settled ?? entry.optionsOver(entry.engine?.defaultsFor(entry) ?? NO_DEFAULTS);
    return options as O & TaskOptions;
  }

  /** The name of its channel. It can be set until the task is admitted. */
  get channel(): string {
    const { engine, controls, channel } = this.#entry;
    return engine ? channel : (controls.channel ?? this.options.channel ?? channel);
  }

  set channel(name: string) {
    this.#reroute('channel', label(name, 'channel'));
  }

  /** It can be set until the task is admitted. */
  get priority(): number {
    const { engine, controls, priority } = this.#entry;
    return engine ? priority : (controls.priority ?? this.options.priority ?? 3);
  }

  set priority(priority: number) {
    this.#reroute('priority', checkPriority(priority, this.#entry.engine?.settings.priorityrange ?? Infinity));
  }

  get status(): TaskStatus {
    return this.#entry.known?.verdict ?? this.#entry.status;
  }

  /** The number of the current attempt, from 1. */
  get attempt(): number {
    return this.#entry.known?.attempt ?? 1;
  }

  /** How many attempts it may make. */
  get attempts(): number {
    return this.#entry.controls.attempts ?? this.#entry.engine?.settings.attempts ?? 1;
  }

  get name(): string | undefined {
    return this.#entry.controls.name;
  }

  get tag(): string | undefined {
    return this.#entry.controls.tag;
  }

  /** What a named task was added with, or a schedule's payload. */
  get payload(): unknown {
    return this.#entry.named ? this.#entry.named.payload : this.#entry.known?.payload;
  }

  get parentId(): string | undefined {
    return this.#entry.named?.parentId;
  }

  /** How often it has returned `next()`. */
  get stage(): number {
    return this.#entry.named?.stage ?? 0;
  }

  /** The children of the previous stage, in order, with their results. */
  get children(): readonly TaskInfo[] {
    return this.#entry.named?.children ?? [];
  }

  /** What the previous stage gave to `next()`. */
  get context(): unknown {
    return this.#entry.named?.carried;
  }

  /** The last result of this attempt that was not undefined. */
  get result(): R | undefined {
    return this.#entry.known?.result as R | undefined;
  }

  /** What the latest attempt threw, or why the task was cancelled. */
  get error(): unknown {
    return this.#entry.known?.error;
  }

  /** The processor in which the latest attempt failed. */
  get failedIn(): string | undefined {
    return this.#entry.known?.failedIn;
  }

  get skipReason(): string | undefined {
    return this.#entry.known?.skipReason;
  }

  get progress(): number {
    return this.#entry.known?.progress ?? 0;
  }

  /** Aborted when this attempt times out or the task is cancelled. */
  get signal(): AbortSignal {
    const { detail, status } = this.#entry;
    if (!detail.controller) {
      detail.controller = new AbortController();
      const reason = detail.run?.abortedBy ?? (status === 'cancelled' ? detail.error : undefined);
      if (reason) detail.controller.abort(reason);
    }
    return detail.controller.signal;
  }

  get manager(): Manager {
    return this.#engine('manager').events.emitter as Manager;
  }

  /** Frees the slot, or admits a task that a `queue` listener holds. Safe to call twice. */
  done(): void {
    const detail = this.#entry.known;
    if (detail?.admit) detail.admit();
    else detail?.run?.done();
  }

  /** Returns false where the task had already finished. */
  cancel(reason?: unknown): boolean {
    return this.#entry.named?.cancel(reason) ?? this.#engine('cancel()').cancel(this.#entry, reason);
  }

  /** Ends the task as `skipped` once the current processor returns. */
  skip(reason: string): void {
    this.#attempt('skip()').skip(label(reason, 'The reason'));
  }

  /** Waits for another start in its channel, or in the named one. The wait does not count towards `timeout`. */
  throttle(channel?: string): Promise<void> {
    try {
      return this.#attempt('throttle()').throttle(channel === undefined ? undefined : label(channel, 'channel'));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Says that the task has the CPU and memory it needs, so `maxCpu` and `maxMem` can be read again. */
  checkNext(): void {
    const run = this.#entry.known?.run;
    if (run) this.#engine('checkNext()').capacity.checkNext(run);
  }

  /** Throws if the attempt was aborted or its time is up. For work that never yields to the event loop. */
  checkTimeout(): void {
    this.#attempt('checkTimeout()').checkTimeout();
  }

  setProgress(value: number): void {
    const progress = percent(value, 'progress');
    if (isFinal(this.status)) return;
    this.#entry.detail.progress = progress;
    this.#entry.claim?.progressed(progress);
    this.#engine('setProgress()').events.task('taskProgress', this.#entry);
  }

  toJSON(): Record<string, unknown> {
    const { id, name, status, channel, priority, attempt, options, result, error } = this;
    return { id, name, status, channel, priority, attempt, options, result, error };
  }

  /** @internal */
  [Symbol.for('nodejs.util.inspect.custom')](): unknown {
    return this.toJSON();
  }

  #reroute<K extends 'channel' | 'priority'>(key: K, value: Entry[K]): void {
    const entry = this.#entry;
    if (entry.engine && !entry.known?.admit) {
      throw new ConfigError(`task.${key} can only be set before the task is queued, or in a queue listener`);
    }
    (this.options as Options)[key] = value;
    if (entry.engine) entry[key] = value;
    else entry.controls = { ...entry.controls, [key]: value };
  }

  #engine(member: string): Engine {
    if (this.#entry.engine) return this.#entry.engine;
    throw new ConfigError(`task.${member} needs a task that was queued`);
  }

  #attempt(member: string): Attempt {
    const run = this.#entry.known?.run;
    if (run) return run;
    throw this.error ?? new ConfigError(`task.${member} needs a running task; this one is ${this.status}`);
  }
}
