import type { ChannelChanges, Settings } from '../config/settings.ts';
import { checkLimiter } from './bottlenecks.ts';
import { Channel } from './channel.ts';
import { Membership, Pool } from './pool.ts';

/** The channels that exist now, and their pools. */
export class Channels {
  readonly byName = new Map<string, Channel>();
  /** The names of those that are paused. */
  readonly paused = new Set<string>();
  /** Whether new channels run at once. */
  started: boolean;
  readonly #settings: Settings;
  readonly #pools = new Map<string | true, Pool>();

  constructor(settings: Settings) {
    checkLimiter(settings.limiter);
    this.#settings = settings;
    this.started = settings.autostart;
  }

  open(name: string): Channel {
    let channel = this.byName.get(name);
    if (!channel) {
      channel = new Channel(name, this.#settings, this.started);
      this.byName.set(name, channel);
      this.#join(channel);
    }
    return channel;
  }

  configure(channel: Channel, changes: ChannelChanges): void {
    checkLimiter(changes.limiter);
    const moves = changes.loadbalance !== undefined && changes.loadbalance !== channel.settings.loadbalance;
    if (moves) this.#leave(channel);
    channel.configure(changes);
    if (moves) this.#join(channel);
    if (changes.autostart !== undefined) channel.started = changes.autostart;
  }

  /** Takes back all that was set on the channel. Its recent starts still count. */
  reset(channel: Channel): void {
    const { ratelimit, concurrency, loadbalance, limiter, limits, adaptive, options } = this.#settings;
    this.configure(channel, { ratelimit, concurrency, loadbalance, limiter, limits, adaptive });
    channel.settings.options = options;
    channel.given = undefined;
    channel.started = this.started;
    channel.pinned = false;
    this.setPaused(channel, false);
  }

  setPaused(channel: Channel, paused: boolean): void {
    channel.paused = paused;
    if (paused) this.paused.add(channel.name);
    else this.paused.delete(channel.name);
  }

  /** The pool that the channel is in, or would be in if it existed. */
  poolOf(name: string): Pool | undefined {
    const { loadbalance } = this.byName.get(name)?.settings ?? this.#settings;
    return loadbalance === false ? undefined : this.#pools.get(loadbalance);
  }

  forget(channel: Channel): void {
    this.#leave(channel);
    channel.dropLimiter();
    if (this.byName.get(channel.name) === channel) this.byName.delete(channel.name);
  }

  #join(channel: Channel): void {
    const name = channel.settings.loadbalance;
    if (name === false) return;
    const pool = this.#pools.get(name) ?? new Pool();
    this.#pools.set(name, pool);
    pool.members.add(channel);
    channel.membership = new Membership(pool, channel);
  }

  #leave(channel: Channel): void {
    const { membership } = channel;
    if (!membership) return;
    channel.membership = undefined;
    membership.pool.leave(membership);
    if (membership.pool.members.size === 0) this.#pools.delete(channel.settings.loadbalance as string | true);
  }
}
