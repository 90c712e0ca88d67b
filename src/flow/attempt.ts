import type { Channel, Ticket } from '../channel/channel.ts';
import type { Permit } from '../channel/limiter.ts';
import type { Engine } from '../engine/engine.ts';
import { AbortError, TimeoutError } from '../errors.ts';
import type { Entry } from '../task/entry.ts';
import type { Retry } from '../task/retry.ts';
import { taskOf } from '../task/task.ts';
import { type Alarm, now } from '../time/alarms.ts';
import type { Step } from './flow.ts';
import type { Ruling, Verdict } from './ruling.ts';

const DEFAULT_GRACE = 30_000;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

/**
 * One run of a task through the flow and its work. It has one outcome, and holds its slot until the user's code has
 * settled (or its grace has run out) and the callback, if there is one, has called `done()`.
 */
export class Attempt {
  readonly entry: Entry;
  readonly channel: Channel;
  permit: Permit | undefined;
  /** Whether its outcome is decided. */
  ended = false;
  /** Whether all who wait for it have been told. */
  concluded = false;
  /** Whether the task's callback keeps the slot. */
  awaitsDone = false;
  /** Its place among the engine's running attempts. */
  index = 0;
  /** The callback has returned without `done()`. */
  declare overdue: boolean | undefined;
  /** What follows once the slot is free. */
  declare retry: Retry | undefined;
  declare abortedBy: Error | undefined;
  declare startedAt: number | undefined;
  readonly #engine: Engine;
  readonly #steps: readonly Step[];
  #position = 0;
  #working = true;
  #doneCalled = false;
  #ruling: Ruling | undefined;
  /** Whether its channel waits for its rules. */
  declare deciding: boolean | undefined;
  /** First the timeout, then the grace. */
  #alarm: Alarm | undefined;
  /** While `throttle()` waits: how to stop each wait, and what was left of the timeout. */
  #throttled: { cancels: Set<(error: unknown) => void>; timeLeft: number } | undefined;

  constructor(engine: Engine, entry: Entry, channel: Channel, steps: readonly Step[], permit: Permit | undefined) {
    this.#engine = engine;
    this.entry = entry;
    this.channel = channel;
    this.#steps = steps;
    this.permit = permit;
  }

  get holdsSlot(): boolean {
    return this.#working || (this.awaitsDone && !this.#doneCalled);
  }

  start(): void {
    if (this.channel.adaptive) this.startedAt = now();
    this.#setTimeout(this.#timeout);
    this.entry.context.runInAsyncScope(this.entry.ruled ? this.#consult : this.#begin, this);
  }

  done(): void {
    if (this.#doneCalled) return;
    this.#doneCalled = true;
    if (this.ended) this.#engine.release(this);
  }

  skip(reason: string): void {
    if (!this.ended) this.entry.detail.skipReason = reason;
  }

  /** Ends the attempt now. The work is told through its signal, and keeps the slot for the grace. */
  abort(error: Error, status: 'failed' | 'cancelled'): void {
    if (this.ended) return;
    const { alarms, settings } = this.#engine;
    const { detail, controls } = this.entry;
    this.abortedBy = error;
    this.#close(error);
    const grace = controls.grace ?? settings.grace ?? Math.min(DEFAULT_GRACE, this.#timeout);
    if (grace < Infinity) this.#alarm = alarms.set(now() + grace, () => this.#settled());
    const { controller } = detail;
    this.#blame(error);
    this.#engine.conclude(this, status, error);
    controller?.abort(error);
  }

  /** Frees the slot whatever still holds it. */
  abandon(): void {
    this.#doneCalled = true;
    this.#settled();
  }

  checkTimeout(): void {
    if (!this.ended && this.#alarm?.ring && now() >= this.#alarm.at) this.#timedOut();
    if (this.abortedBy) throw this.abortedBy;
  }

  throttle(name: string | undefined): Promise<void> {
    if (this.ended) return Promise.reject(this.abortedBy ?? new AbortError('The task has ended'));
    const { scheduler, alarms } = this.#engine;
    const channel = name === undefined ? this.channel : scheduler.channels.open(name);
    const own = channel === this.channel;
    if (!this.#throttled) {
      this.#throttled = { cancels: new Set(), timeLeft: (this.#alarm?.at ?? Infinity) - now() };
      alarms.cancel(this.#alarm);
    }
    const { cancels, timeLeft } = this.#throttled;
    // The new permit takes the old one's place in Bottleneck, so that no second slot is needed.
    if (own) this.#swapPermit(undefined);
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        cancels.delete(cancel);
        if (cancels.size > 0 || this.ended) return;
        this.#throttled = undefined;
        this.#setTimeout(timeLeft);
      };
      const cancel = (error: unknown): void => {
        leave();
        scheduler.removeTicket(channel, ticket);
        reject(error);
      };
      const grant = (permit: Permit | undefined): void => {
        leave();
        if (own && cancels.size === 0) this.#swapPermit(permit);
        else permit?.();
        if (own && channel.adaptive) this.startedAt = now();
        resolve();
      };
      const ticket: Ticket = { entry: this.entry, grant };
      cancels.add(cancel);
      try {
        scheduler.addTicket(channel, ticket);
      } catch (error) {
        cancel(error);
      }
    });
  }

  get #timeout(): number {
    return this.entry.controls.timeout ?? this.#engine.settings.timeout ?? Infinity;
  }

  #swapPermit(permit: Permit | undefined): void {
    this.permit?.();
    this.permit = permit;
  }

  #setTimeout(ms: number): void {
    if (ms < Infinity) this.#alarm = this.#engine.alarms.set(now() + ms, () => this.#timedOut());
  }

  #timedOut(): void {
    this.abort(new TimeoutError(`The attempt took longer than its timeout of ${this.#timeout} ms`), 'failed');
  }

  async #consult(): Promise<void> {
    const ruling = this.#engine.rulingFor(this.entry);
    this.#ruling = ruling;
    this.deciding = this.channel.opening;
    let verdict: Verdict;
    try {
      verdict = await ruling.decide();
      if (verdict.skip === undefined && verdict.wait === undefined && !this.ended) {
        const before = ruling.before();
        // Hooks that take their time must not hold the channel up. Without any, the task keeps its place.
        if (before) {
          this.#decided();
          await before;
        }
        const start = this.channel.paced ? this.throttle(undefined) : undefined;
        this.#decided();
        await start;
      }
    } catch (error) {
      return this.#stepFailed(error, false);
    }
    if (this.ended) return this.#settled();
    if (verdict.wait !== undefined) return this.#end(undefined, verdict.wait);
    if (verdict.skip === undefined) return this.#begin();
    this.skip(verdict.skip);
    this.#end(undefined);
  }

  #decided(): void {
    if (!this.deciding) return;
    this.deciding = false;
    this.#engine.scheduler.decided(this.channel);
  }

  #begin(): void {
    this.#engine.events.task('taskStarted', this.entry);
    if (this.ended) this.#settled();
    else this.#advance();
  }

  #advance(): void {
    const { entry } = this;
    const step = this.#steps[this.#position];
    const finished = !step && (!entry.work || this.#position > this.#steps.length);
    if (finished || entry.detail.skipReason !== undefined) return this.#end(undefined);
    if (step?.asyn) return this.#callWithCallback(step);
    let value: unknown;
    try {
      const { work } = entry;
      value = step ? step.processor.func(taskOf(entry), undefined as never) : work?.(taskOf(entry));
      if (isThenable(value)) {
        Promise.resolve(value).then(
          (result) => this.#stepDone(result),
          (error: unknown) => this.#stepFailed(error),
        );
        return;
      }
    } catch (error) {
      return this.#stepFailed(error);
    }
    this.#stepDone(value);
  }

  #callWithCallback({ processor }: Step): void {
    let answered = false;
    const answer = (failed: boolean, value: unknown): void => {
      if (answered) return;
      answered = true;
      this.entry.context.runInAsyncScope(failed ? this.#stepFailed : this.#stepDone, this, value);
    };
    const thrown = (error: unknown): void => (answered ? this.#engine.events.error(error) : answer(true, error));
    try {
      const value = processor.func(taskOf(this.entry), (error, result) => answer(Boolean(error), error || result));
      // An async function that takes the callback may well return before it calls it.
      const ends = (result: unknown): boolean => result !== undefined || processor.func.length < 2;
      if (isThenable(value)) value.then((result) => ends(result) && answer(false, result), thrown);
    } catch (error) {
      thrown(error);
    }
  }

  #stepDone(result: unknown): void {
    // Work that blocked the event loop past its timeout gave the alarm no chance to ring.
    if (this.#alarm?.ring && !this.ended && now() >= this.#alarm.at) this.#timedOut();
    if (this.ended) return this.#settled();
    const { detail } = this.entry;
    const step = this.#steps[this.#position++];
    if (result !== undefined) detail.result = result;
    if (step) detail.steps?.push({ name: step.name, error: null, result });
    this.#advance();
  }

  #stepFailed(error: unknown, inStep = true): void {
    if (this.ended) return this.#settled();
    // A callback could not tell a falsy error from none.
    const failure = error || new Error(`The task failed with ${String(error)}`);
    if (inStep) this.#blame(failure);
    this.#end(failure);
  }

  #blame(error: unknown): void {
    const step = this.#steps[this.#position];
    if (!step) return;
    this.entry.detail.failedIn = step.name;
    this.entry.detail.steps?.push({ name: step.name, error, result: undefined });
  }

  /** With `wait`, nothing has run, and the attempt is made again after that long. */
  #end(error: unknown, wait?: number): void {
    const { detail } = this.entry;
    const status = error ? 'failed' : detail.skipReason === undefined ? 'completed' : 'skipped';
    const ruling = this.#ruling;
    if (ruling && !(this.entry.claim?.suspends && status === 'completed')) {
      this.#ruling = undefined;
      this.#decided();
      this.#engine.alarms.cancel(this.#alarm);
      Object.assign(detail, { verdict: wait === undefined ? status : undefined, error });
      ruling.after(status === 'completed' && wait === undefined).then(() => {
        detail.verdict = undefined;
        return this.ended ? this.#settled() : this.#end(error, wait);
      });
      return;
    }
    this.#close(undefined);
    this.#working = false;
    if (wait === undefined) this.#engine.conclude(this, status, error);
    else this.#engine.postpone(this, wait);
  }

  #close(error: Error | undefined): void {
    this.ended = true;
    this.#decided();
    if (this.#alarm) this.#engine.alarms.cancel(this.#alarm);
    if (!this.#throttled) return;
    for (const cancel of this.#throttled.cancels) cancel(error ?? new AbortError('The task has ended'));
  }

  #settled(): void {
    const ruling = this.#ruling;
    if (ruling && this.abortedBy) {
      this.#ruling = undefined;
      // Its hooks hear of the failure before a retry can begin. The grace bounds them too.
      const after = ruling.after(false).then(() => this.#settled());
      if (this.#alarm?.ring && !this.#doneCalled) return void after;
    }
    this.#engine.alarms.cancel(this.#alarm);
    this.#working = false;
    this.#engine.release(this);
  }
}
