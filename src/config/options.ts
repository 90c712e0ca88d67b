import type { Duration } from '../time/duration.ts';

/** At most `count` of cost may start in any stretch of `per`. */
export interface Limit {
  count: number;
  per: Duration;
}

/** The wait before retry n is `delay * factor ** (n - 1)`, up to `max`. */
export interface Backoff {
  /** Default: 1 s. */
  delay?: Duration;
  /** Default: 2. */
  factor?: number;
  /** Default: 1 h. */
  max?: Duration;
  /** The share of the wait that may be taken off at random; `true` is 0.5. Default: true. */
  jitter?: boolean | number;
}

/** The part of a Bottleneck instance that a channel uses. */
export interface SharedLimiter {
  schedule(job: () => Promise<void>): PromiseLike<unknown>;
}

/** What can be set for one channel, and on the manager for all of them. */
export interface ChannelOptions {
  /** The least time between two starts. Default: 0. */
  ratelimit?: Duration;
  /** The most tasks that hold a slot; -1 or Infinity for no limit. Default: 5. */
  concurrency?: number;
  /** With false, nothing runs before `start()`. Default: true. */
  autostart?: boolean;
  /** True, or a pool's name: idle channels of a pool take over what the others cannot start yet. Default: false. */
  loadbalance?: boolean | string;
  /** Bottleneck options, a Bottleneck instance to share, or false to do without Bottleneck. */
  limiter?: false | SharedLimiter | Record<string, unknown>;
  /** Rolling windows, all kept at once. Default: none. */
  limits?: Limit[];
  /** Find the limit from `RetryAfter` and timeouts. Default: false. */
  adaptive?: boolean;
  /** Defaults for the options of tasks. */
  options?: Record<string, unknown>;
}

/** The controls that the manager has defaults for. */
export interface AttemptControls {
  /** The longest that one attempt may take. Default: none. */
  timeout?: Duration;
  /** How long aborted work keeps its slot while it has not settled. Default: 30 s, or the timeout if shorter. */
  grace?: Duration;
  /** Tries in all. Default: 1, and 3 for named tasks. */
  attempts?: number;
  /** The wait before a retry; a duration gives the same wait each time. */
  backoff?: Duration | Backoff;
}

export interface ManagerOptions extends ChannelOptions, AttemptControls {
  /** The config directory, or false for none. Default: `./config/taskager/`, else `./config/`. */
  config?: string | false;
  /** Priorities go from 0 (first) to `priorityrange - 1`. Default: 6. */
  priorityrange?: number;
  /** With false, a callback gets `(error, results, task)` in place of `(error, task)`. Default: true. */
  returnxargs?: boolean;
  /** The most running tasks over all channels. Default: no limit. */
  maxTasks?: number;
  /** Start nothing that would take CPU use past this percentage. Default: no limit. */
  maxCpu?: number;
  /** Start nothing that would take memory use past this percentage. Default: no limit. */
  maxMem?: number;
  /** How often CPU and memory are read while a task waits for them. Default: 500 ms. */
  pollRate?: Duration;
  /** Where named tasks are kept: `sqlite:<file>`, `postgres://…`, `mysql://…` or a driver's pool. Default: memory. */
  store?: string | object;
  /** This process's name in the store. Default: the host's name and the process id. */
  workerId?: string;
  /** How often the store is asked for what other processes have done. Default: 200 ms. */
  pollInterval?: Duration;
  /** How long after a worker's last sign of life its tasks go to others. Default: 30 s. */
  lease?: Duration;
  /** How long finished named tasks are kept; Infinity for ever. Default: a day. */
  expireAfter?: Duration;
  /** The most bytes of JSON in a payload, a result or a context. Default: 1 MiB. */
  maxPayload?: number;
  /** Any other key is a default for the options of every task. */
  [taskOption: string]: unknown;
}
