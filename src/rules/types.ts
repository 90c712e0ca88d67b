import type { Task } from '../task/task.ts';

/** The values given to `addCondition`, over the manager's state. */
export type Values = Readonly<Record<string, unknown>>;

/** Says whether a task is to run. */
export type Condition = (values: Values) => unknown;

/** Keys and values that are kept in the store. A value is JSON or a Date. */
export interface State {
  get<T = unknown>(key: string): Promise<T | undefined>;
  /** Undefined removes the key. */
  set(key: string, value: unknown): Promise<void>;
}

type Hook = (task: Task, values: Values, state: State) => unknown;

/** Code around each attempt of a task. Hooks may be async. */
export interface Modifier {
  /** For `task.skipReason`. */
  name?: string;
  /** Return false to skip the task. */
  shouldTaskRun?: Hook;
  taskWillRun?: Hook;
  /** Also after a failure, which is in `task.error`. */
  taskDidRun?: Hook;
  /** @internal The conditions of `runOnce`. */
  once?: readonly string[];
}
