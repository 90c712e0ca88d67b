import type { Controls } from '../task/controls.ts';
import type { TaskStatus } from '../task/entry.ts';
import type { TaskInfo } from '../task/stored.ts';
import type { Task } from '../task/task.ts';

/** The type argument of Manager: for each name, `{ payload, result }`. */
export type TaskTypes<T> = { [N in keyof T]: { payload?: unknown; result?: unknown } };
export type AnyTasks = Record<string, { payload: unknown; result: unknown }>;
export type NameOf<T> = keyof T & string;
export type PayloadOf<T, N extends keyof T> = 'payload' extends keyof T[N] ? T[N]['payload'] : undefined;
export type ResultOf<T, N extends keyof T> = 'result' extends keyof T[N] ? T[N]['result'] : unknown;

/** A task's id. It is a string that remembers the type of the result. */
export type TaskId<R = unknown> = string & { readonly resultType?: R };
/** An id that knows nothing is a plain string, so that `result<R>()` can say what it is. */
export type IdOf<T, N extends keyof T> = unknown extends ResultOf<T, N> ? string : TaskId<ResultOf<T, N>>;

export type NamedTask<P = unknown> = Task & { readonly name: string; readonly payload: P };

/** The controls of a workflow's child. */
export type ChildControls = Omit<Controls, 'name' | 'signal' | 'dependsOn' | 'condition' | 'modifiers'>;

export interface AddControls extends Omit<Controls, 'name' | 'condition' | 'modifiers'> {
  /** The driver's connection on which you have a transaction open. The task commits and rolls back with it. */
  transaction?: object;
}

type WithPayload<P> = undefined extends P ? { payload?: P } : { payload: P };
export type TaskSpec<T = AnyTasks, C = Omit<AddControls, 'transaction'>> = {
  [N in NameOf<T>]: { name: N } & WithPayload<PayloadOf<T, N>> & C;
}[NameOf<T>];

/** What `next()` gives, for the handler to return. */
export interface NextStage {
  readonly nextStage: true;
}

/** Suspends the task until these children have completed. It then runs again, with `task.context`. */
export type Next<T = AnyTasks> = (children: readonly TaskSpec<T, ChildControls>[], context?: unknown) => NextStage;

// biome-ignore lint/suspicious/noConfusingVoidType: a function without a return statement gives void
type Outcome<R> = R | NextStage | (undefined extends R ? void : never);

interface Handlers<T, N extends keyof T> {
  strict: (
    task: NamedTask<PayloadOf<T, N>>,
    next: Next<T>,
  ) => Outcome<ResultOf<T, N>> | PromiseLike<Outcome<ResultOf<T, N>>>;
  /** A method's parameters may be narrower, so a handler can declare the payload that it expects. */
  loose(task: NamedTask, next: Next<T>): unknown;
}

export type Handler<T = AnyTasks, N extends keyof T = keyof T> = Handlers<T, N>[string extends keyof T
  ? unknown extends PayloadOf<T, N> & ResultOf<T, N>
    ? 'loose'
    : 'strict'
  : 'strict'];

export interface HandlerOptions<T = AnyTasks, N extends keyof T = keyof T>
  extends Omit<Controls, 'name' | 'tag' | 'key' | 'delay' | 'signal' | 'dependsOn'> {
  handler: Handler<T, N>;
  /** The most tasks of this name at once, over all channels and workers. Default: no limit. */
  concurrency?: number;
  /** Defaults for the options of these tasks, over the channel's. */
  options?: Record<string, unknown>;
  /** With false, these tasks skip the processors. Default: true. */
  flow?: boolean;
}

/** Filters combine by AND. */
export interface TaskFilters<T = AnyTasks> {
  name?: NameOf<T>;
  status?: TaskStatus | readonly TaskStatus[];
  tag?: string;
  channel?: string;
  parentId?: string;
}

export interface TaskQuery<T = AnyTasks> extends TaskFilters<T> {
  /** The most tasks to return. Default: all. */
  limit?: number;
  /** The last id of the previous page. Tasks come in the order in which they were added. */
  after?: string;
}

/** For each name, the number of tasks in each status. */
export type TaskStats = Record<string, Record<TaskStatus, number>>;

export type InfoOf<T> = { [N in NameOf<T>]: TaskInfo<PayloadOf<T, N>, ResultOf<T, N>> & { name: N } }[NameOf<T>];
