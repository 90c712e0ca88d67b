import { type Channel, channel } from 'node:diagnostics_channel';
import type { EventEmitter } from 'node:events';
import { messageOf } from '../errors.ts';
import { isThenable } from '../flow/attempt.ts';
import type { Entry } from '../task/entry.ts';
import { type Task, taskOf } from '../task/task.ts';

export interface ManagerEvents {
  /** Before a task is admitted. A listener that takes `done` holds the task until it calls it, or `task.done()`. */
  queue: [task: Task, done: (error?: unknown) => void];
  taskQueued: [task: Task];
  taskStarted: [task: Task];
  /** Completed or skipped. */
  taskDone: [task: Task];
  taskRetry: [task: Task];
  /** Failed for good. */
  taskFailed: [task: Task];
  /** Cancelled. */
  taskRemoved: [task: Task];
  taskProgress: [task: Task];
  maxTasks: [running: number];
  maxCpu: [percent: number];
  maxMem: [percent: number];
  /** Nothing is unfinished any more. */
  done: [];
  /** A callback or a listener threw, or something that the manager depends on is away. */
  error: [error: unknown];
}

export type TaskEvent = Extract<keyof ManagerEvents, `task${string}`>;

export function warn(message: string, cause?: unknown): void {
  process.emitWarning(message, { type: 'TaskagerWarning', detail: cause instanceof Error ? cause.stack : undefined });
}

/** Calls the user's listeners so that nothing they do can stall the engine or the other listeners. */
export class Events {
  readonly emitter: EventEmitter;
  readonly #channels: Record<TaskEvent | 'attemptEnded', Channel> = {
    taskQueued: channel('taskager:taskQueued'),
    taskStarted: channel('taskager:taskStarted'),
    taskDone: channel('taskager:taskDone'),
    taskRetry: channel('taskager:taskRetry'),
    taskFailed: channel('taskager:taskFailed'),
    taskRemoved: channel('taskager:taskRemoved'),
    taskProgress: channel('taskager:taskProgress'),
    attemptEnded: channel('taskager:attemptEnded'),
  };

  constructor(emitter: EventEmitter) {
    this.emitter = emitter;
  }

  has(name: keyof ManagerEvents): boolean {
    return this.emitter.listenerCount(name) > 0;
  }

  /** Whether a listener or a subscriber would hear of it. Only a listener counts as handling a failure. */
  wants(name: TaskEvent): boolean {
    return this.has(name) || this.#channels[name].hasSubscribers;
  }

  /** For tracing, which needs an end for every start: a task that is handed back or suspended has no event. */
  attemptEnded(entry: Entry, error: unknown): void {
    const { attemptEnded } = this.#channels;
    if (attemptEnded.hasSubscribers) attemptEnded.publish({ task: taskOf(entry), manager: this.emitter, error });
  }

  task(name: TaskEvent, entry: Entry): void {
    const diagnostics = this.#channels[name];
    if (diagnostics.hasSubscribers) diagnostics.publish({ task: taskOf(entry), manager: this.emitter });
    if (this.has(name)) this.emit(name, taskOf(entry));
  }

  emit<K extends keyof ManagerEvents>(name: K, ...args: ManagerEvents[K]): void {
    const failed = name === 'error' ? (error: unknown) => warn(messageOf(error), error) : this.error;
    for (const listener of this.emitter.rawListeners(name)) {
      try {
        const returned: unknown = listener.apply(this.emitter, args);
        if (isThenable(returned)) returned.then(undefined, failed);
      } catch (error) {
        failed(error);
      }
    }
  }

  readonly error = (error: unknown): void => {
    if (this.has('error')) this.emit('error', error);
    else warn(messageOf(error), error);
  };
}
