import { Capacity } from '../channel/capacity.ts';
import type { Channel } from '../channel/channel.ts';
import type { Permit } from '../channel/limiter.ts';
import { Scheduler } from '../channel/scheduler.ts';
import { label } from '../config/checks.ts';
import type { Options } from '../config/merge.ts';
import { checkPriority, type Settings } from '../config/settings.ts';
import { AbortError, messageOf, RetryAfter, StoppedError, TimeoutError } from '../errors.ts';
import { Attempt, isThenable } from '../flow/attempt.ts';
import { Flow } from '../flow/flow.ts';
import type { Ruling } from '../flow/ruling.ts';
import { type Controls, delayOf, NO_CONTROLS } from '../task/controls.ts';
import { type Callback, type Entry, type FinalStatus, isFinal } from '../task/entry.ts';
import { Keys } from '../task/keys.ts';
import { retryFor } from '../task/retry.ts';
import { Signals } from '../task/signals.ts';
import { Task, taskOf } from '../task/task.ts';
import { Alarms, now } from '../time/alarms.ts';
import { askListeners } from './admission.ts';
import { Dependants } from './dependants.ts';
import { type Events, type TaskEvent, warn } from './events.ts';
import { countHeldSlot } from './forgotten-done.ts';
import { Idle } from './idle.ts';
import type { Meter } from './meter.ts';
import type { Source } from './source.ts';

export const FINAL_EVENTS: Record<FinalStatus, TaskEvent> = {
  completed: 'taskDone',
  skipped: 'taskDone',
  failed: 'taskFailed',
  cancelled: 'taskRemoved',
};

export function abortError(reason: unknown): AbortError {
  if (reason instanceof AbortError) return reason;
  if (reason === undefined) return new AbortError('The task was cancelled');
  return new AbortError(`The task was cancelled: ${messageOf(reason)}`, { cause: reason });
}

/** Takes every task through its life: admitted, waiting, attempted, perhaps retried, finished. */
export class Engine {
  readonly settings: Settings;
  readonly events: Events;
  readonly alarms = new Alarms();
  readonly flow = new Flow();
  readonly capacity: Capacity;
  readonly scheduler: Scheduler;
  readonly idle: Idle;
  /** Unfinished tasks that hold no slot. */
  waiting = 0;
  stopped = false;
  source: Source | undefined;
  meter: Meter | undefined;
  readonly dependants: Dependants;
  readonly rulingFor: (entry: Entry) => Ruling;
  /** The waiting tasks that are in no channel's queue: held by a listener, delayed, dependent, or joined to another. */
  readonly #parked = new Set<Entry>();
  /** The attempts that hold a slot. Each knows its index, as a Set would cost more than an empty task does. */
  readonly #running: Attempt[] = [];
  readonly #keys = new Keys();
  readonly #signals = new Signals<Entry>((entry, reason) => this.cancel(entry, reason));
  readonly #onDrained: (() => void)[] = [];

  constructor(settings: Settings, events: Events, rulingFor: (entry: Entry) => Ruling) {
    this.rulingFor = rulingFor;
    this.dependants = new Dependants(
      settings.autostart,
      (id) => this.source?.result(id) ?? Promise.reject(new Error('there is no such task')),
    );
    this.settings = settings;
    this.events = events;
    this.capacity = new Capacity(settings, this.alarms, {
      held: (limit, reading) => events.emit(limit, reading),
      wake: () => this.scheduler.wake(),
    });
    this.scheduler = new Scheduler(settings, this.alarms, this.capacity, {
      begin: (entry, channel, permit) => this.#begin(entry, channel, permit),
      refuse: (entry, error) => this.#refuse(entry, 'failed', error),
      report: events.error,
    });
    const isIdle = (): boolean => this.waiting === 0 && this.capacity.running === 0 && this.source?.idle !== false;
    this.idle = new Idle(events, isIdle, (busy) => this.scheduler.bottlenecks.keepAlive(busy));
    for (const processor of settings.processors) this.flow.add(processor);
  }

  assertOpen(): void {
    if (this.stopped) throw new StoppedError('The manager has been stopped; make a new one to run more tasks');
  }

  defaultsFor(entry: Entry): Options {
    const channel = entry.known?.run?.channel ?? this.scheduler.channels.byName.get(entry.channel);
    return (channel ?? this).settings.options;
  }

  /** Takes a new task in. `route` has the controls that name its channel and priority. */
  admit(entry: Entry, route: Pick<Controls, 'channel' | 'priority'> | undefined): void {
    this.assertOpen();
    const own = entry.known?.options ?? entry.given;
    const channel = route?.channel ?? own?.channel;
    entry.channel = channel === undefined ? (this.settings.options.channel as string) : label(channel, 'channel');
    const priority = route?.priority ?? own?.priority ?? this.defaultsFor(entry).priority;
    entry.priority = checkPriority(priority, this.settings.priorityrange);
    const { signal, name, dependsOn } = entry.controls;
    if (name !== undefined || dependsOn) this.dependants.admit(entry);
    if (entry.known?.serial) this.dependants.identified(entry);
    entry.engine = this;
    this.waiting++;
    this.idle.busy();

    if (signal?.aborted) return this.#refuse(entry, 'cancelled', abortError(signal.reason));
    if (signal) this.#signals.add(signal, entry);
    if (!this.events.has('queue')) return this.#accept(entry);
    this.#parked.add(entry);
    askListeners(this.events, entry, this.settings.priorityrange, (error) => {
      if (!this.#parked.delete(entry)) return;
      if (error) this.#refuse(entry, 'failed', error);
      else this.#accept(entry);
    });
  }

  /** Takes in a task that was claimed from the store. It was admitted when it was added. */
  adopt(entry: Entry): void {
    this.waiting++;
    if (this.stopped) this.cancel(entry, undefined);
    else this.scheduler.push(entry);
  }

  cancel(entry: Entry, reason: unknown): boolean {
    if (isFinal(entry.status) || entry.claim?.isReleased) return false;
    const error = abortError(reason);
    const run = entry.known?.run;
    if (run && !run.ended) run.abort(error, 'cancelled');
    else if (run) {
      // Its retry was waiting for timed-out work to settle.
      run.retry = undefined;
      this.#finish(entry, 'cancelled', error, undefined);
    } else {
      this.#withdraw(entry);
      this.#finishWaiting(entry, 'cancelled', error);
      entry.known?.controller?.abort(error);
    }
    return true;
  }

  /** Cancels the waiting tasks of one channel, or of all. Returns how many there were. */
  clear(name: string | undefined, reason: string): number {
    const { byName } = this.scheduler.channels;
    const channels = name === undefined ? [...byName.values()] : [byName.get(name)];
    const lingering = this.#running.filter((run) => run.retry).map((run) => run.entry);
    const outside = [...this.#parked, ...lingering].filter((entry) => name === undefined || entry.channel === name);
    const entries = channels.flatMap((channel) => channel?.queue.toArray() ?? []).concat(outside);
    const error = new AbortError(`The task was cancelled: ${reason}`);
    for (const entry of entries) this.cancel(entry, error);
    return entries.length;
  }

  /** An attempt has its outcome. */
  conclude(run: Attempt, status: FinalStatus, error: unknown): void {
    const { entry, channel } = run;
    if (status === 'failed') {
      this.#slowDown(run, error);
      run.retry = this.stopped && !entry.claim ? undefined : retryFor(entry, error, this.settings);
    } else if (status === 'completed' && run.startedAt !== undefined) channel.adaptive?.succeeded(run.startedAt);
    this.events.attemptEnded(entry, error);
    this.meter?.concluded(entry, run.retry ? 'retried' : status);
    if (run.retry) {
      entry.status = 'retrying';
      entry.detail.error = error;
      this.events.task('taskRetry', entry);
    } else this.#finish(entry, status, error, run);
    run.concluded = true;
    this.release(run);
  }

  /** The attempt has not begun, and is to be made again later. */
  postpone(run: Attempt, wait: number): void {
    const { entry } = run;
    run.retry = { wait, usesAttempt: false };
    entry.status = entry.detail.attempt > 1 ? 'retrying' : 'pending';
    if (this.stopped) this.cancel(entry, 'the manager was stopped');
    this.release(run);
  }

  /** Frees the attempt's slot, unless something still holds it. */
  release(run: Attempt): void {
    const { entry, retry } = run;
    const detail = entry.known;
    if (run.holdsSlot || detail?.run !== run) return;
    detail.run = undefined;
    const last = this.#running.pop() as Attempt;
    if (last !== run) {
      this.#running[run.index] = last;
      last.index = run.index;
    }
    if (run.overdue) countHeldSlot(-1);
    run.permit?.();
    this.capacity.free(run);
    if (entry.claim) entry.claim.released(retry);
    else if (retry) {
      if (retry.usesAttempt) detail.attempt++;
      else if (detail.error) detail.refusals = (detail.refusals ?? 0) + 1;
      this.waiting++;
      this.#enqueue(entry, retry.wait);
    } else if (run.concluded) Task.retire(entry);
    this.scheduler.release(run.channel);
    if (this.capacity.limited) this.source?.slotFreed();
    if (this.#running.length > 0) return;
    if (this.stopped) for (const resolve of this.#onDrained.splice(0)) resolve();
    this.idle.check();
  }

  /** Cancels what waits, and resolves once nothing runs. What still runs after `timeout` is aborted. */
  async drain(timeout: number): Promise<void> {
    this.stopped = this.scheduler.stopping = true;
    this.clear(undefined, 'the manager was stopped');
    this.scheduler.reviewAll();
    if (this.#running.length === 0) return;
    const abort = (): void => {
      for (const run of [...this.#running]) {
        this.cancel(run.entry, 'the manager was stopped');
        run.abandon();
      }
    };
    if (timeout < Infinity) this.alarms.set(now() + timeout, abort);
    await new Promise<void>((resolve) => this.#onDrained.push(resolve));
  }

  async close(): Promise<void> {
    this.scheduler.close();
    this.alarms.clear();
    await this.scheduler.bottlenecks.close();
    this.idle.flush();
  }

  #accept(entry: Entry): void {
    const { controls } = entry;
    if (controls === NO_CONTROLS) this.#enqueue(entry, 0);
    else if (controls.key !== undefined && this.#keys.join(entry)) this.#parked.add(entry);
    else if (controls.dependsOn) this.#awaitDependencies(entry, now() + delayOf(controls.delay));
    else this.#enqueue(entry, delayOf(controls.delay));
    if (entry.status === 'pending') this.events.task('taskQueued', entry);
  }

  #awaitDependencies(entry: Entry, notBefore: number): void {
    this.#parked.add(entry);
    this.dependants.wait(entry, (error) => {
      if (!this.#parked.delete(entry)) return;
      if (this.stopped) this.#refuse(entry, 'cancelled', abortError('the manager was stopped'));
      else if (error) this.#refuse(entry, 'failed', error);
      else this.#enqueue(entry, notBefore - now());
    });
  }

  #enqueue(entry: Entry, wait: number): void {
    this.meter?.due(entry, wait);
    if (wait <= 0) return this.scheduler.push(entry);
    this.#parked.add(entry);
    entry.detail.alarm = this.alarms.set(now() + wait, () => {
      this.#parked.delete(entry);
      this.scheduler.push(entry);
    });
  }

  #withdraw(entry: Entry): void {
    if (!this.#parked.delete(entry)) return this.scheduler.remove(entry);
    this.alarms.cancel(entry.known?.alarm);
    if (entry.known) entry.known.admit = undefined;
  }

  /** Ends a task that cannot be taken, but not inside the call that queued it. */
  #refuse(entry: Entry, status: FinalStatus, error: unknown): void {
    this.#withdraw(entry);
    entry.status = status;
    entry.detail.error = error;
    queueMicrotask(() => this.#finishWaiting(entry, status, error));
  }

  #begin(entry: Entry, channel: Channel, permit: Permit | undefined): void {
    const { detail } = entry;
    const run = new Attempt(this, entry, channel, entry.claim?.flow === false ? [] : this.flow.steps, permit);
    if (entry.status === 'retrying') {
      detail.result = detail.error = detail.failedIn = detail.skipReason = undefined;
      detail.controller = undefined;
    }
    if (!this.settings.returnxargs) detail.steps = [];
    if (detail.options) entry.optionsOver(channel.settings.options).channel = channel.name;
    entry.status = 'running';
    detail.run = run;
    run.index = this.#running.push(run) - 1;
    this.waiting--;
    this.capacity.take(run);
    entry.claim?.began();
    this.meter?.began(entry);
    run.start();
  }

  #slowDown({ channel, startedAt }: Attempt, error: unknown): void {
    const { ratelimit } = channel.settings;
    if (error instanceof RetryAfter) {
      channel.backOff(now() + error.delay);
      this.source?.channelChanged(channel.name, { backoffUntil: channel.backoffUntil });
      if (startedAt !== undefined) channel.adaptive?.refused(startedAt, now(), error.delay, ratelimit);
      this.scheduler.review(channel);
    } else if (error instanceof TimeoutError && startedAt !== undefined) {
      channel.adaptive?.timedOut(startedAt, now(), ratelimit);
    }
  }

  #finishWaiting(entry: Entry, status: FinalStatus, error: unknown): void {
    this.waiting--;
    this.#finish(entry, status, error, undefined);
    entry.claim?.released(undefined);
    this.idle.check();
  }

  #finish(entry: Entry, status: FinalStatus, error: unknown, run: Attempt | undefined): void {
    const { controls, reply, detail } = entry;
    entry.status = status;
    entry.reply = undefined;
    detail.error = error;
    if (status !== 'completed' && status !== 'failed') detail.result = undefined;
    // Listeners hear of a stored task once the store has its outcome.
    if (entry.claim) return entry.claim.ended(status, error);
    if (controls.signal) this.#signals.remove(controls.signal, entry);
    const joiners = controls.key === undefined ? undefined : this.#keys.leave(entry);
    if (detail.node) this.dependants.finished(entry);
    if (run && reply && entry.work === null) run.awaitsDone = true;

    this.events.task(FINAL_EVENTS[status], entry);
    if (!reply) {
      const unobserved = status === 'failed' && !joiners && !this.events.has('taskFailed');
      if (unobserved) warn(`A task failed, and nothing observes it: ${messageOf(error)}`, error);
    } else if (entry.work === null) entry.context.runInAsyncScope(this.#callBack, this, entry, reply, run);
    // Keeping only `resolve` saves each waiting task a closure.
    else reply(error ? Promise.reject(error) : detail.result);

    if (!joiners) return;
    const { result, failedIn, skipReason, steps } = detail;
    for (const joiner of joiners) {
      if (!this.#parked.delete(joiner)) continue;
      Object.assign(joiner.detail, { result, failedIn, skipReason, steps });
      this.#finishWaiting(joiner, status, error);
    }
  }

  #callBack(entry: Entry, callback: Callback, run: Attempt | undefined): void {
    const { error = null, steps } = entry.detail;
    const task = taskOf(entry);
    try {
      const returned = this.settings.returnxargs ? callback(error, task) : callback(error, steps ?? [], task);
      if (isThenable(returned)) returned.then(undefined, (thrown: unknown) => this.#callbackThrew(thrown, run));
    } catch (thrown) {
      this.#callbackThrew(thrown, run);
    }
    if (run?.holdsSlot && !run.abortedBy) {
      run.overdue = true;
      countHeldSlot(1);
    }
  }

  #callbackThrew(error: unknown, run: Attempt | undefined): void {
    this.events.error(error);
    run?.done();
  }
}
