export type { Backoff, ChannelOptions, Limit, ManagerOptions } from './config/options.ts';
export type { Channel, ChannelSnapshot } from './engine/channel-handle.ts';
export type { ManagerEvents } from './engine/events.ts';
export type { Settled } from './engine/map.ts';
export type { MapOptions } from './engine/map-tasks.ts';
export {
  AbortError,
  ConfigError,
  DependencyError,
  PermanentError,
  RetryAfter,
  StoppedError,
  StoreError,
  TimeoutError,
} from './errors.ts';
export type { Processor } from './flow/flow.ts';
export { Manager, type Snapshot } from './manager.ts';
export type { AddControls, Handler, HandlerOptions, NamedTask, TaskFilters, TaskId, TaskSpec } from './named/types.ts';
export type { Condition, Modifier, State } from './rules/types.ts';
export type { Schedule, ScheduleOptions } from './schedule/schedule.ts';
export type { Controls } from './task/controls.ts';
export type { StepResult, TaskStatus } from './task/entry.ts';
export type { TaskInfo } from './task/stored.ts';
export { Task, type TaskCallback, type TaskOptions } from './task/task.ts';
export type { Duration } from './time/duration.ts';
