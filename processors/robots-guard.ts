import type { Task } from '../src/index.ts';

/** What `robots()` leaves for `http()`, which alone learns where the redirects lead. */
export interface RobotsGuard {
  /** The name under which the rules were read. */
  userAgent: string;
  /** Skips the task and answers false if the URL is disallowed. */
  permit(url: URL, channel: string): Promise<boolean>;
}

export const guards = new WeakMap<Task, RobotsGuard>();
