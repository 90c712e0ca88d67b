import type { Settings } from '../config/settings.ts';
import { ConfigError, messageOf } from '../errors.ts';
import type { Entry } from '../task/entry.ts';
import { type AlarmKind, type Alarms, now } from '../time/alarms.ts';
import { TimeSlice } from '../time/slice.ts';
import { Bottlenecks } from './bottlenecks.ts';
import type { Capacity } from './capacity.ts';
import type { Channel, Obstacle, Ticket } from './channel.ts';
import { Channels } from './channels.ts';
import { LEAD, Limiter, type Permit } from './limiter.ts';
import type { Membership } from './pool.ts';
import { PriorityQueue } from './priority-queue.ts';
import { tooSmallFor } from './windows.ts';

export interface SchedulerHost {
  /** Runs the task, which now holds a slot of the channel. */
  begin(entry: Entry, channel: Channel, permit: Permit | undefined): void;
  refuse(entry: Entry, error: Error): void;
  report(error: unknown): void;
}

/** A shorter ratelimit would lose too much of its rate to the timers' 1 ms steps. */
const SHARP_BELOW = 25;
/** See `#recordStart`. */
const LONGEST_LAUNCH = 10;
const LIMITER_RETRY = 1000;

/**
 * Decides which task starts when. After any change to a channel, `review` puts it in one of three places: among
 * the ready channels, on an alarm, or nowhere, until something else changes. `#drain` starts the tasks of ready
 * channels, by priority and then in turn. No step looks at more than one channel.
 */
export class Scheduler {
  readonly channels: Channels;
  readonly bottlenecks: Bottlenecks;
  paused = false;
  /** While stopping, running tasks get their further starts even in a paused channel, or they would never end. */
  stopping = false;
  readonly #ready = new PriorityQueue<Channel>();
  readonly #slice = new TimeSlice(() => this.#drain());
  readonly #settings: Settings;
  readonly #alarms: Alarms;
  readonly #capacity: Capacity;
  readonly #host: SchedulerHost;

  constructor(settings: Settings, alarms: Alarms, capacity: Capacity, host: SchedulerHost) {
    this.channels = new Channels(settings);
    this.bottlenecks = new Bottlenecks((error) => this.#limiterFailed(error));
    this.#settings = settings;
    this.#alarms = alarms;
    this.#capacity = capacity;
    this.#host = host;
  }

  push(entry: Entry): void {
    const channel = this.channels.open(entry.channel);
    channel.queue.push(entry, entry.priority);
    const error = channel.windows && this.#neverFits(channel, entry);
    if (error) this.#host.refuse(entry, error);
    else if (channel.membership || channel.queue.peek() === entry) this.review(channel);
  }

  remove(entry: Entry): void {
    const channel = this.channels.byName.get(entry.channel);
    if (!channel || !entry.level) return;
    channel.queue.remove(entry);
    this.review(channel);
    if (this.#ready.size === 0) this.#capacity.relax();
  }

  release(channel: Channel): void {
    channel.running--;
    this.review(channel);
    this.wake();
  }

  /** Call after changing a channel's settings. */
  reconsider(channel: Channel): void {
    for (const entry of channel.windows ? channel.queue.toArray() : []) {
      const error = this.#neverFits(channel, entry);
      if (error) this.#host.refuse(entry, error);
    }
    this.review(channel);
  }

  /** A task's rules have had their say, so the next task's may have theirs. */
  decided(channel: Channel): void {
    channel.opening = false;
    this.review(channel);
  }

  addTicket(channel: Channel, ticket: Ticket): void {
    const error = this.#neverFits(channel, ticket.entry);
    if (error) throw error;
    channel.tickets ??= new Set();
    channel.tickets.add(ticket);
    this.review(channel);
  }

  removeTicket(channel: Channel, ticket: Ticket): void {
    channel.tickets?.delete(ticket);
    if (channel.tickets?.size === 0) channel.tickets = undefined;
    this.review(channel);
  }

  /** Starts what can start, soon but never inside the caller. */
  wake(): void {
    if (this.#ready.size > 0) this.#slice.request();
  }

  reviewAll(): void {
    for (const channel of this.channels.byName.values()) this.review(channel);
    this.wake();
  }

  /** Returns the task that the channel can start now. */
  review(channel: Channel): Entry | undefined {
    if (channel.tickets) this.#serveTicket(channel);
    const own = channel.queue.peek();
    const entry = own ?? channel.membership?.pool.offer(channel);
    if (!channel.tickets) channel.obstacle = entry && this.#obstacle(channel, entry);
    const ready = entry !== undefined && channel.obstacle === undefined;
    if (ready) {
      this.#ready.place(channel, entry.priority);
      this.#slice.request();
    } else this.#ready.remove(channel);
    if (channel.membership) this.#balance(channel.membership, own, entry);
    if (!entry && !channel.tickets) this.#rest(channel);
    return ready ? entry : undefined;
  }

  close(): void {
    this.#slice.cancel();
    for (const channel of this.channels.byName.values()) this.channels.forget(channel);
  }

  #drain(): void {
    while (!this.paused) {
      const channel = this.#ready.peek();
      if (!channel) {
        this.#capacity.relax();
        return;
      }
      if (!this.#slice.allows()) return;
      // What a helper was offered may be gone, and a pace that others share may have moved.
      const entry =
        channel.membership || channel.paced || channel.queue.peek()?.claim
          ? this.review(channel)
          : channel.queue.peek();
      if (!entry || channel !== this.#ready.peek()) continue;
      if (!this.#capacity.allows()) return;
      this.#start(channel, entry);
    }
  }

  #start(channel: Channel, entry: Entry): void {
    const giver = entry.channel === channel.name ? channel : this.channels.open(entry.channel);
    giver.queue.remove(entry);
    this.#ready.remove(channel);
    channel.running++;
    if (giver !== channel) {
      entry.channel = channel.name;
      // To the back of its priority, so that givers are served in turn.
      if (giver.membership) giver.membership.pool.givers.remove(giver.membership);
      this.review(giver);
    }
    if (channel.paced && entry.ruled) {
      // It may yet be skipped, and then uses no start. If it is to run, it asks for one with a ticket.
      channel.opening = true;
      this.#host.begin(entry, channel, undefined);
    } else if (channel.paced) {
      const granted = now();
      channel.opening = true;
      this.#host.begin(entry, channel, channel.limiter?.take());
      this.#recordStart(channel, entry, granted);
    } else {
      // For a ratelimit that is set later, as robots.txt does.
      channel.lastStart = now();
      this.#host.begin(entry, channel, undefined);
      this.review(channel);
    }
  }

  /**
   * A start counts from when the task's first synchronous stretch has run, since that is when its request leaves.
   * Only a little of that stretch counts, except the first time, when modules load and code is still cold.
   */
  #recordStart(channel: Channel, entry: Entry, granted: number): void {
    const at = channel.lastStart === -Infinity ? now() : Math.min(now(), granted + LONGEST_LAUNCH);
    channel.opening = false;
    channel.recordStart(at, entry.cost);
    entry.claim?.started(channel, at);
    this.review(channel);
  }

  #serveTicket(channel: Channel): void {
    const ticket = channel.tickets?.values().next().value as Ticket;
    const held = !this.stopping && (this.paused || channel.paused);
    channel.obstacle = held ? 'paused' : this.#pace(channel, ticket.entry, true);
    if (channel.obstacle) return;
    const granted = now();
    channel.opening = true;
    channel.obstacle = 'ratelimit';
    channel.tickets?.delete(ticket);
    if (channel.tickets?.size === 0) channel.tickets = undefined;
    ticket.grant(channel.limiter?.take());
    // The task goes on in a microtask that was queued just before this one.
    queueMicrotask(() => this.#recordStart(channel, ticket.entry, Math.max(granted, now() - LONGEST_LAUNCH)));
  }

  #obstacle(channel: Channel, entry: Entry): Obstacle | undefined {
    const held = channel.paused || !channel.started || (this.paused && channel.paced);
    if (!held && channel.running < channel.settings.concurrency) return this.#pace(channel, entry, false);
    if (channel.paced) this.#standDown(channel);
    return held ? 'paused' : 'concurrency';
  }

  /** Checks the limits of time, and arranges a review for when they will have passed. */
  #pace(channel: Channel, entry: Entry, further: boolean): Obstacle | undefined {
    if (channel.opening) return 'ratelimit';
    const { claim } = entry;
    if (!channel.paced) return claim?.readyAt(channel, further) === Infinity ? 'store' : undefined;
    const own = channel.readyAt(entry.cost);
    // Other workers wait while this one has its turn, so it asks for one only when it is nearly ready itself.
    const at = claim && own - now() <= LEAD ? Math.max(own, claim.readyAt(channel, further)) : own;
    if (at === Infinity) return 'store';
    const wait = at - now();
    // A channel's own Bottleneck is not waited for once a start is due: the exact check above has allowed it.
    const due = wait <= 0 && channel.settings.limiter === undefined;
    const limiter = due ? undefined : this.#limiter(channel);
    if (limiter && wait > limiter.lead) {
      if (limiter.given) limiter.take()?.();
      this.#setAlarm(channel, limiter.permit ? at : at - limiter.lead, 'normal');
      return channel.limitAt(at);
    }
    limiter?.ask();
    if (wait > 0) {
      this.#setAlarm(channel, at, channel.gap > 0 && channel.gap < SHARP_BELOW ? 'sharp' : 'normal');
      return channel.limitAt(at);
    }
    return limiter && !limiter.permit ? 'limiter' : undefined;
  }

  #limiter(channel: Channel): Limiter | undefined {
    if (channel.limiter || !Limiter.wanted(channel.settings)) return channel.limiter;
    const host = {
      bottlenecks: this.bottlenecks,
      permitArrived: (): void => void this.review(channel),
      limiterFailed: (error: unknown): void => {
        channel.backOff(now() + LIMITER_RETRY);
        this.review(channel);
        this.#limiterFailed(error);
      },
    };
    const settings = channel.limiterSettings(this.#settings.given.concurrency !== undefined);
    channel.limiter = new Limiter(host, channel.settings.limiter || undefined, settings);
    return channel.limiter;
  }

  #limiterFailed(cause: unknown): void {
    this.#host.report(new Error(`The limiter is not available, so its tasks wait: ${messageOf(cause)}`, { cause }));
  }

  /** The channel has no use for a start now: it keeps no process alive, and no permit that others could use. */
  #standDown(channel: Channel): void {
    if (channel.alarm?.kind !== 'background') this.#alarms.cancel(channel.alarm);
    channel.limiter?.standDown();
  }

  #rest(channel: Channel): void {
    if (channel.paced) this.#standDown(channel);
    if (channel.running > 0 || channel.opening || channel.limiter?.stateful) return;
    const spentAt = channel.paced ? channel.spentAt() : -Infinity;
    if (channel.paced && spentAt > now()) this.#setAlarm(channel, spentAt, 'background');
    else if (channel.pinned) channel.dropLimiter();
    else this.channels.forget(channel);
  }

  #setAlarm(channel: Channel, at: number, kind: AlarmKind): void {
    const { alarm } = channel;
    if (alarm?.ring && alarm.at === at && alarm.kind === kind) return;
    this.#alarms.cancel(alarm);
    channel.alarm = this.#alarms.set(at, () => void this.review(channel), kind);
  }

  #balance(membership: Membership, own: Entry | undefined, entry: Entry | undefined): void {
    const { pool, channel } = membership;
    const { obstacle } = channel;
    // A permit of the channel's own Bottleneck is only moments away.
    const stuck = obstacle !== undefined && obstacle !== 'paused' && (obstacle !== 'limiter' || channel.limiter?.given);
    if (entry) pool.helpers.delete(channel);
    else pool.helpers.add(channel);
    // A stored task was claimed under its channel's shared limits, so the store does the balancing for it.
    if (!own || !stuck || channel.paused || own.claim) {
      pool.givers.remove(membership);
      return;
    }
    pool.givers.place(membership, own.priority);
    // One helper is enough: its start brings this giver back for review. Those that must wait set their own alarms.
    let left = pool.helpers.size;
    for (const helper of pool.helpers) if (left-- === 0 || this.review(helper)) break;
  }

  #neverFits(channel: Channel, entry: Entry): Error | undefined {
    const limit = tooSmallFor(channel.settings.limits, entry.cost);
    if (!limit) return undefined;
    const allowed = `${limit.count} per ${limit.per} ms`;
    return new ConfigError(`cost ${entry.cost} can never fit the limit of ${allowed} on channel "${channel.name}"`);
  }
}
