import type { Entry } from '../task/entry.ts';
import type { Channel } from './channel.ts';
import { type Level, type Linked, PriorityQueue } from './priority-queue.ts';
import { tooSmallFor } from './windows.ts';

/** A channel's place in its pool. */
export class Membership implements Linked<Membership> {
  previous: Membership | undefined;
  next: Membership | undefined;
  level: Level<Membership> | undefined;
  readonly pool: Pool;
  readonly channel: Channel;

  constructor(pool: Pool, channel: Channel) {
    this.pool = pool;
    this.channel = channel;
  }
}

/** Channels that balance their load: those with a task that they cannot start, and those free to take one. */
export class Pool {
  readonly members = new Set<Channel>();
  readonly givers = new PriorityQueue<Membership>();
  /** In the order that they came free, so that work goes round. */
  readonly helpers = new Set<Channel>();

  /** The most urgent task that another member cannot start, if `helper` could ever run it. */
  offer(helper: Channel): Entry | undefined {
    const entry = this.givers.peek()?.channel.queue.peek();
    return entry && !tooSmallFor(helper.settings.limits, entry.cost) ? entry : undefined;
  }

  leave(membership: Membership): void {
    this.givers.remove(membership);
    this.helpers.delete(membership.channel);
    this.members.delete(membership.channel);
  }
}
