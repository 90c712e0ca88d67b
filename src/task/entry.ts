import { AsyncResource } from 'node:async_hooks';
import type { Level, Linked } from '../channel/priority-queue.ts';
import { merge, type Options, replay } from '../config/merge.ts';
import type { Engine } from '../engine/engine.ts';
import type { Attempt } from '../flow/attempt.ts';
import type { Alarm } from '../time/alarms.ts';
import type { CheckedControls } from './controls.ts';
import type { Node } from './dependencies.ts';
import type { Claim, Named } from './stored.ts';
import type { Task } from './task.ts';

/**
 * pending ─► running ─► completed | skipped | failed
 *              ▲  └──► retrying ─┐
 *              └─────────────────┘     any status that is not final ─► cancelled
 *
 * Stored tasks can also be `paused`, and `suspended` while their children run.
 */
export type TaskStatus = 'pending' | 'running' | 'retrying' | 'paused' | 'suspended' | FinalStatus;
export type FinalStatus = 'completed' | 'failed' | 'skipped' | 'cancelled';

export function isFinal(status: TaskStatus): status is FinalStatus {
  return status === 'completed' || status === 'failed' || status === 'skipped' || status === 'cancelled';
}

/** What one processor gave. */
export interface StepResult {
  name: string;
  error: unknown;
  result: unknown;
}

export type Work = (task: Task) => unknown;
export type Callback = (error: unknown, ...rest: unknown[]) => unknown;

/** What a task gathers once it is looked at or run. A task that only waits has none. */
export class Detail {
  attempt = 1;
  result: unknown;
  error: unknown;
  /** The latest attempt, until its slot is freed. */
  run: Attempt | undefined;
  options: Options | undefined;
  /** The channel's defaults that `options` were made from. */
  defaults: Options | undefined;
  /** The number in its id, once that has been read. */
  declare serial: number | undefined;
  /** For a Task that was made in one async context and queued in another. */
  declare context: AsyncResource | undefined;
  declare failedIn: string | undefined;
  declare skipReason: string | undefined;
  declare progress: number | undefined;
  declare steps: StepResult[] | undefined;
  declare controller: AbortController | undefined;
  /** How often RetryAfter has spared it an attempt. */
  declare refusals: number | undefined;
  /** For the meter: since when it has been due, or running. */
  declare since: number | undefined;
  /** Ends its delay or its backoff. */
  declare alarm: Alarm | undefined;
  /** While a `queue` listener holds it. */
  declare admit: (() => void) | undefined;
  /** A scheduled function's. */
  declare payload: unknown;
  /** What `taskDidRun` is to see as the status, as the engine has yet to hear of the outcome. */
  declare verdict: TaskStatus | undefined;
  /** Its place among the dependencies, and its own while it waits for them. */
  declare node: Node | undefined;
  declare needs: Node[] | undefined;
  declare onBound: (() => void) | undefined;
  declare stopWaiting: (() => void) | undefined;
}

/**
 * The engine's record of a task. Users see it through a Task, which is made when they first need one.
 * It is its own async context, which saves each waiting task an object.
 */
export class Entry extends AsyncResource implements Linked<Entry> {
  previous: Entry | undefined;
  next: Entry | undefined;
  level: Level<Entry> | undefined;

  status: TaskStatus = 'pending';
  channel = 'default';
  priority = 0;
  engine: Engine | undefined;
  task: Task | undefined;
  /** The task's own options. Defaults are laid under them when they are first read. */
  given: Options | undefined;
  controls: CheckedControls;
  /** Null marks a task that was queued with a callback, or with nothing; all others answer a promise. */
  work: Work | undefined | null;
  /** The callback, or the promise's `resolve`. */
  reply: Callback | undefined;
  gathered: Detail | undefined;

  constructor(given: Options | undefined, controls: CheckedControls, work: Entry['work'], reply: Entry['reply']) {
    super('taskager');
    this.given = given;
    this.controls = controls;
    this.work = work;
    this.reply = reply;
  }

  get named(): Named | undefined {
    return undefined;
  }

  get claim(): Claim | undefined {
    return undefined;
  }

  get context(): AsyncResource {
    return this.gathered?.context ?? this;
  }

  get cost(): number {
    return this.controls.cost ?? 1;
  }

  /** Whether a condition or modifiers have a say before it starts. */
  get ruled(): boolean {
    return this.controls.condition !== undefined || this.controls.modifiers !== undefined;
  }

  get detail(): Detail {
    this.gathered ??= new Detail();
    return this.gathered;
  }

  /** The detail, for reading without making one. */
  get known(): Detail | undefined {
    return this.gathered;
  }

  /** The options over `defaults`. If they were made from other defaults, what was changed in them is kept. */
  optionsOver(defaults: Options): Options {
    const { detail } = this;
    if (detail.options && detail.defaults === defaults) return detail.options;
    const options = merge(defaults, this.given);
    if (detail.options) replay(merge(detail.defaults ?? {}, this.given), detail.options, options);
    if (this.engine) {
      options.channel = this.channel;
      options.priority = this.priority;
    }
    detail.options = options;
    detail.defaults = defaults;
    return options;
  }
}
