import type { Channel } from '../channel/channel.ts';
import type { ErrorInfo } from '../store/json.ts';
import type { FinalStatus, TaskStatus } from './entry.ts';
import type { Retry } from './retry.ts';

/** A named task as the store has it. Times are the store's, in milliseconds since 1970. */
export interface TaskInfo<P = unknown, R = unknown> {
  id: string;
  name: string;
  payload: P;
  status: TaskStatus;
  /** Null while it takes them from a handler that no process has announced. */
  channel: string | null;
  priority: number | null;
  tag: string | null;
  key: string | null;
  /** The current attempt or, while it waits, the next one. */
  attempt: number;
  /** Null while it takes them from its handler. */
  attempts: number | null;
  stage: number;
  parentId: string | null;
  progress: number;
  result: R | undefined;
  /** Why it failed, was cancelled or is being retried. */
  error: ErrorInfo | null;
  /** The last ten errors, oldest first. */
  errors: ErrorInfo[];
  skipReason: string | null;
  /** The dependencies, as they were given. */
  dependsOn: string[];
  /** How many dependencies or children it still waits for. */
  waitingOn: number;
  /** The worker that claimed it last. */
  workerId: string | null;
  createdAt: number;
  /** When its delay or backoff ends, while it waits for that. */
  runAt: number | null;
  startedAt: number | null;
  finishedAt: number | null;
}

/** What a named task has beyond any other. */
export interface Named {
  readonly id: string;
  readonly payload: unknown;
  readonly parentId: string | undefined;
  readonly stage: number;
  readonly children: readonly TaskInfo[];
  /** What the previous stage gave to `next()`. */
  readonly carried: unknown;
  cancel(reason: unknown): boolean;
}

/** A named task that this process has claimed. The engine runs it like any other, and tells it what happens. */
export interface Claim {
  /** Whether it goes through the flow. */
  readonly flow: boolean;
  readonly isReleased: boolean;
  /** Since when it has been due, on this process's clock. */
  readonly dueAt: number;
  /** Whether its handler has returned `next()`. */
  readonly suspends: boolean;
  /** When the limits that it shares with other workers allow a start. With Infinity, its channel is reviewed later. */
  readyAt(channel: Channel, further: boolean): number;
  began(): void;
  /** It made a start, its first or a further one, on a channel with limits of time. */
  started(channel: Channel, at: number): void;
  progressed(percent: number): void;
  ended(status: FinalStatus, error: unknown): void;
  /** It holds no slot, and the engine is done with it. */
  released(retry: Retry | undefined): void;
}
