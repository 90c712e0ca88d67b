import { isDeepStrictEqual } from 'node:util';
import { isPlain, merge, type Options, withoutUnset } from '../config/merge.ts';
import type { ChannelChanges, ChannelSettings } from '../config/settings.ts';
import type { Entry } from '../task/entry.ts';
import type { Alarm } from '../time/alarms.ts';
import { Adaptive } from './adaptive.ts';
import { usesRedis } from './bottlenecks.ts';
import { LEAD, Limiter, type Permit } from './limiter.ts';
import type { Membership } from './pool.ts';
import { type Level, type Linked, PriorityQueue } from './priority-queue.ts';
import { Windows } from './windows.ts';

/** What keeps a channel's next task from starting. */
export type Obstacle = 'paused' | 'concurrency' | 'ratelimit' | 'limits' | 'backoff' | 'limiter' | 'store';

/** A running task's request for another start: `task.throttle()`. */
export interface Ticket {
  readonly entry: Entry;
  grant(permit: Permit | undefined): void;
}

/** A channel's state. The scheduler decides what follows from it. */
export class Channel implements Linked<Channel> {
  previous: Channel | undefined;
  next: Channel | undefined;
  level: Level<Channel> | undefined;

  readonly name: string;
  readonly queue = new PriorityQueue<Entry>();
  settings: ChannelSettings;
  /** What was set on this channel itself. */
  given: ChannelChanges | undefined;
  running = 0;
  paused = false;
  /** False while `autostart: false` holds it. */
  started: boolean;
  /** Added, updated or paused by the user, and so never forgotten. */
  pinned = false;
  /** A start was granted and has not happened yet. The next one is timed from it, and so has to wait. */
  opening = false;
  lastStart = -Infinity;
  backoffUntil = -Infinity;
  obstacle: Obstacle | undefined;
  tickets: Set<Ticket> | undefined;
  alarm: Alarm | undefined;
  limiter: Limiter | undefined;
  windows: Windows | undefined;
  adaptive: Adaptive | undefined;
  membership: Membership | undefined;
  /** Whether any limit of time applies. Without one, a start does not even read the clock. */
  paced = false;
  #ratelimit = 0;

  constructor(name: string, settings: ChannelSettings, started: boolean) {
    this.name = name;
    this.settings = settings;
    this.started = started;
    this.#derive();
  }

  /** The least time between two starts, as things stand. */
  get gap(): number {
    return this.adaptive ? Math.max(this.#ratelimit, this.adaptive.gap) : this.#ratelimit;
  }

  configure(changes: ChannelChanges): void {
    const before = this.settings;
    const options = changes.options ? withoutUnset(merge(before.options, changes.options)) : before.options;
    this.settings = { ...before, ...changes, options };
    // The same options given again must not refill a reservoir.
    if (isPlain(before.limiter) && isDeepStrictEqual(changes.limiter, before.limiter)) {
      this.settings.limiter = before.limiter;
    }
    this.given = { ...this.given, ...changes };
    this.#derive();
    const { limiter, ratelimit, concurrency } = this.settings;
    if (limiter === before.limiter && ratelimit === before.ratelimit && concurrency === before.concurrency) return;
    if (limiter === before.limiter && this.limiter?.given) this.limiter.update(this.limiterSettings(false));
    else this.dropLimiter();
  }

  dropLimiter(): void {
    this.limiter?.close();
    this.limiter = undefined;
  }

  /** What Bottleneck is told. `sharesConcurrency`: the manager's concurrency is the user's and not the shipped one. */
  limiterSettings(sharesConcurrency: boolean): Options {
    const { limiter, concurrency } = this.settings;
    const slots = concurrency === Infinity ? null : concurrency;
    // The channel's own check is the exact one, so its own Bottleneck only has to come close.
    if (!isPlain(limiter)) return { minTime: Math.max(0, this.#ratelimit - 2 * LEAD), maxConcurrent: slots };
    if (!usesRedis(limiter)) return { minTime: this.#ratelimit };
    const shared = sharesConcurrency || this.given?.concurrency !== undefined;
    const id = this.given?.limiter && limiter.id ? limiter.id : `${limiter.id ?? 'taskager'}:${this.name}`;
    const limits = { id, minTime: Math.ceil(this.#ratelimit) };
    return shared && limiter.maxConcurrent === undefined ? { ...limits, maxConcurrent: slots } : limits;
  }

  backOff(until: number): void {
    this.backoffUntil = Math.max(this.backoffUntil, until);
    this.paced = true;
  }

  /** The earliest time for a start of this cost. */
  readyAt(cost: number): number {
    return Math.max(this.lastStart + this.gap, this.backoffUntil, this.windows?.fitsAt(cost) ?? -Infinity);
  }

  /** Which limit gave `readyAt` its answer. */
  limitAt(at: number): Obstacle {
    return at === this.backoffUntil ? 'backoff' : at === this.lastStart + this.gap ? 'ratelimit' : 'limits';
  }

  recordStart(at: number, cost: number): void {
    this.lastStart = at;
    this.windows?.add(at, cost);
    this.adaptive?.started(at);
  }

  /** From when a new channel of this name would behave the same. */
  spentAt(): number {
    const { windows, adaptive } = this;
    return Math.max(this.readyAt(0), windows?.emptyAt() ?? -Infinity, adaptive?.forgottenAt() ?? -Infinity);
  }

  #derive(): void {
    const { ratelimit, limits, adaptive, limiter } = this.settings;
    // Bottleneck's own minTime lets a burst through after a stall.
    this.#ratelimit = Math.max(ratelimit, (isPlain(limiter) && Number(limiter.minTime)) || 0);
    if (!limits?.length) this.windows = undefined;
    else if (this.windows) this.windows.limits = limits;
    else this.windows = new Windows(limits);
    this.adaptive = adaptive ? (this.adaptive ?? new Adaptive()) : undefined;
    this.paced ||= this.#ratelimit > 0 || adaptive || this.windows !== undefined || Limiter.wanted(this.settings);
  }
}
