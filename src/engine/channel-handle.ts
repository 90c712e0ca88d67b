import type { CapacityLimit } from '../channel/capacity.ts';
import type { Channel as ChannelState, Obstacle } from '../channel/channel.ts';
import { checkAll, duration } from '../config/checks.ts';
import type { ChannelOptions } from '../config/options.ts';
import { CHANNEL_CHECKS, checkPriority } from '../config/settings.ts';
import { now } from '../time/alarms.ts';
import type { Duration } from '../time/duration.ts';
import type { Engine } from './engine.ts';
import type { ChannelNews } from './source.ts';

export interface ChannelSnapshot {
  name: string;
  /** Tasks in its queue. Delayed ones are not there yet. */
  waiting: number;
  running: number;
  /** The least time between two starts now, which `adaptive` may have raised. */
  ratelimit: number;
  concurrency: number;
  /** What keeps its next task from starting, or null. */
  waitingFor: Obstacle | CapacityLimit | null;
  /** When that will pass, in milliseconds since 1970, where that is known. */
  until: number | null;
}

export function describeChannel(engine: Engine, channel: ChannelState): ChannelSnapshot {
  const { name, queue, running, gap, settings, obstacle } = channel;
  const paused = channel.paused || !channel.started || engine.scheduler.paused;
  const head = queue.peek();
  const wait = channel.readyAt(head?.cost ?? 0) - now();
  const backingOff = channel.backoffUntil > now() ? 'backoff' : null;
  const waitingFor = paused ? 'paused' : head || channel.tickets ? (obstacle ?? engine.capacity.holding) : backingOff;
  const timed = waitingFor === 'ratelimit' || waitingFor === 'limits' || waitingFor === 'backoff';
  return {
    name,
    waiting: queue.size,
    running,
    ratelimit: gap,
    concurrency: settings.concurrency,
    waitingFor: waitingFor ?? null,
    until: timed && wait > 0 ? Math.round(Date.now() + wait) : null,
  };
}

/** Controls the channel of one name. It stays valid when an idle channel is forgotten and made anew. */
export class Channel {
  readonly name: string;
  readonly #engine: Engine;

  /** @internal */
  constructor(engine: Engine, name: string) {
    this.#engine = engine;
    this.name = name;
  }

  /** Its settings now, with durations in milliseconds. */
  get settings(): Readonly<{ ratelimit: number; concurrency: number; adaptive: boolean; limits: Limits }> {
    const { ratelimit, concurrency, adaptive, limits = [] } = (this.#state ?? this.#engine).settings;
    return { ratelimit, concurrency, adaptive, limits: limits.map((limit) => ({ ...limit })) };
  }

  /** Changes the given settings, also for tasks that are already waiting. */
  update(settings: ChannelOptions): this {
    const changes = checkAll(CHANNEL_CHECKS, settings, 'channel setting');
    const priority = changes.options?.priority;
    if (priority !== undefined) checkPriority(priority, this.#engine.settings.priorityrange);
    return this.#change({ given: changes }, (channel) => {
      this.#engine.scheduler.channels.configure(channel, changes);
      channel.pinned = true;
      if (changes.limits) this.#engine.scheduler.reconsider(channel);
    });
  }

  start(): this {
    this.#engine.assertOpen();
    return this.#change({ paused: false }, (channel) => {
      channel.pinned ||= !this.#engine.scheduler.channels.started;
      channel.started = true;
    });
  }

  /** Starts nothing more until `resume()`. Running tasks go on. */
  pause(): this {
    return this.#change({ paused: true }, (channel) => {
      channel.pinned = true;
    });
  }

  resume(): this {
    return this.#change({ paused: false });
  }

  /** Cancels its waiting tasks, stored ones too, and returns how many were waiting in this process's queue. */
  clear(): number {
    const cleared = this.#engine.clear(this.name, 'its channel was cleared');
    this.#engine.source?.channelChanged(this.name, { cleared: true });
    return cleared;
  }

  /** Starts nothing for this long. A longer backoff that is under way stays. */
  backoff(wait: Duration): this {
    const until = now() + duration(wait, 'backoff');
    return this.#change({ backoffUntil: until }, (channel) => channel.backOff(until));
  }

  stats(): [waiting: number, running: number] {
    return [this.#state?.queue.size ?? 0, this.#state?.running ?? 0];
  }

  get #state(): ChannelState | undefined {
    return this.#engine.scheduler.channels.byName.get(this.name);
  }

  #change(news: ChannelNews, change?: (channel: ChannelState) => void): this {
    const { scheduler } = this.#engine;
    const channel = scheduler.channels.open(this.name);
    try {
      change?.(channel);
      if (news.paused !== undefined) scheduler.channels.setPaused(channel, news.paused);
      this.#engine.source?.channelChanged(this.name, news);
    } finally {
      scheduler.review(channel);
    }
    return this;
  }
}

type Limits = { count: number; per: number }[];
