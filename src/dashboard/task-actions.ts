import type { TaskStatus } from '../task/entry.ts';

export type TaskAction = 'retry' | 'resume' | 'pause' | 'cancel';

/** The pages offer an action for these statuses, and count by them before they ask. The store has the last word. */
export const APPLIES_TO: Record<TaskAction, TaskStatus[]> = {
  retry: ['failed', 'cancelled', 'retrying'],
  resume: ['paused'],
  pause: ['pending', 'running', 'retrying', 'suspended'],
  cancel: ['pending', 'running', 'retrying', 'suspended', 'paused'],
};
