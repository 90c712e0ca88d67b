import type { ChannelChanges } from '../config/settings.ts';

/** What was done to a channel. `backoffUntil` is on the monotonic clock. */
export interface ChannelNews {
  given?: ChannelChanges;
  paused?: boolean;
  backoffUntil?: number;
  cleared?: boolean;
  reset?: boolean;
}

/** A store, as the engine sees it: more tasks may come from there, and its limits follow the channels'. */
export interface Source {
  readonly idle: boolean;
  /** Tasks that it keeps in this process and has not given to the engine. */
  readonly waiting: number;
  result(id: string): Promise<unknown>;
  channelChanged(name: string, news: ChannelNews): void;
  /** A task that was not its own has freed a slot under `maxTasks`. */
  slotFreed(): void;
}
