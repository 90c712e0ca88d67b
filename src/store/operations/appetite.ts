import type { Lane } from '../contract.ts';
import type { SharedLimits } from '../records.ts';
import type { Room } from './slots.ts';

/** What a claim needs to know of the worker. */
export interface Appetite {
  holder: string;
  lease: number;
  pollInterval: number;
  /** The names to claim. */
  names: string[];
  /** The most tasks to claim. */
  budget: number;
  /** How many due lanes to look at. */
  sight: number;
  /** Channels on which a task that it holds already needs a turn, with the cost. */
  requests: Map<string, number>;
  /** Channels whose records it wants to see. */
  watched: string[];
  /** The room under `maxTasks`. */
  total(): Room;
  /** The channel's room in this process, under the shared concurrency if there is one. */
  room(channel: string, concurrency?: number): Room;
  /** How long the channel's own pace in this process holds its next start. */
  wait(channel: string, shared: SharedLimits): number;
  /** Other channels of its pool that have room. */
  helpers(channel: string): string[];
  route(lane: Lane): { home: string; urgency: number };
  defaults(name: string): { attempts: number; cost: number };
  /** How many tasks of this name may wait here for so many slots. */
  depth(name: string, slots: number): number;
}
