import type { Engine } from '../engine/engine.ts';
import { Tally } from '../store/history.ts';
import type { Haul } from '../store/operations/claim.ts';
import { isPaced, limitsOf } from '../store/operations/gate.ts';
import type { SharedLimits } from '../store/records.ts';
import type { TaskInfo } from '../task/stored.ts';
import { ClaimedEntry, nextFor } from './claimed-entry.ts';
import type { Handler } from './handler.ts';
import { Line } from './line.ts';
import { outdated } from './shared-settings.ts';
import type { StoreClock } from './store-clock.ts';
import type { Next } from './types.ts';

const [LEAST_AHEAD, MOST_AHEAD] = [100, 1000];

/** The stored tasks that this process holds, by id and by channel, and what the store has yet to hear of them. */
export class Holdings {
  readonly engine: Engine;
  readonly handlers = new Map<string, Handler>();
  readonly next: Next;
  /** Until the store has heard of their release. */
  readonly entries = new Map<number, ClaimedEntry>();
  readonly lines = new Map<string, Line>();
  /** Channels whose stored tasks are being cancelled. */
  readonly clearing: string[] = [];
  readonly tally = new Tally();
  unreported = new Set<ClaimedEntry>();
  progress = new Map<number, number>();
  /** How many milliseconds of work to claim ahead: enough to last through a few rounds. */
  ahead = LEAST_AHEAD;
  /** Asks for a round. */
  readonly changed: () => void;
  readonly #soon: () => void;

  constructor(engine: Engine, changed: () => void, soon: () => void) {
    this.engine = engine;
    this.next = nextFor(engine.settings.maxPayload);
    this.changed = changed;
    this.#soon = soon;
  }

  line(name: string): Line {
    let line = this.lines.get(name);
    if (!line) {
      line = new Line(name);
      this.lines.set(name, line);
    }
    return line;
  }

  roundTook(ms: number): void {
    this.ahead += (Math.max(LEAST_AHEAD, Math.min(3 * ms, MOST_AHEAD)) - this.ahead) / 4;
  }

  report(entry: ClaimedEntry): void {
    this.unreported.add(entry);
    this.changed();
  }

  progressed(entry: ClaimedEntry, percent: number): void {
    if (this.progress.size === 0) this.#soon();
    this.progress.set(entry.rowId, percent);
  }

  unblock(handler: Handler): void {
    const names = [...handler.blocked];
    handler.blocked.clear();
    for (const name of names) this.review(name);
  }

  review(name: string): void {
    const { scheduler } = this.engine;
    const channel = scheduler.channels.byName.get(name);
    if (channel) scheduler.review(channel);
  }

  /** Gives a task up. If it is running, it is aborted. */
  recall(entry: ClaimedEntry, reason: string): void {
    this.engine.cancel(entry, reason);
  }

  /** Gives the channel in this process the limits that the store has, since there the latest setting wins. */
  adopt(name: string, shared: SharedLimits): void {
    const { scheduler } = this.engine;
    const channel = scheduler.channels.open(name);
    const changes = outdated(channel.settings, shared);
    if (changes) scheduler.channels.configure(channel, changes);
  }

  /** Hands the engine what a claim has brought. `stale` says whether a channel was set here since it began. */
  take(
    haul: Haul,
    children: Map<number, TaskInfo[]>,
    clock: StoreClock,
    leaseEnd: number,
    stale: (name: string) => boolean,
  ): void {
    for (const [name, { limits, turn }] of haul.terms) {
      const line = this.line(name);
      line.paced = isPaced(limits);
      line.share = haul.shares.get(`channel:${name}`) ?? line.share;
      line.grant(turn, clock);
      if (!stale(name)) this.adopt(name, limits);
    }
    for (const handler of this.handlers.values()) {
      handler.share = haul.shares.get(`handler:${handler.name}`) ?? handler.share;
      this.unblock(handler);
    }
    const safeUntil = clock.before(leaseEnd);
    for (const { grant, row } of haul.tasks) {
      const line = this.line(grant.channel);
      const entry = new ClaimedEntry(this, this.handlers.get(grant.name) as Handler, line, grant, row, safeUntil);
      entry.dueAt = clock.reached(Math.max(row.created, row.earliest ?? 0));
      entry.children = children.get(row.id) ?? entry.children;
      // Its lease ran out here, and it has come back. The earlier run no longer speaks for it.
      const earlier = this.entries.get(row.id);
      this.entries.set(row.id, entry);
      if (earlier) this.recall(earlier, 'its lease ran out');
      line.held++;
      line.waiting.add(entry);
      this.engine.adopt(entry);
      if (this.clearing.includes(grant.channel)) this.recall(entry, 'its channel was cleared');
    }
    for (const name of haul.terms.keys()) this.review(name);
  }

  /** Follows what other processes have done to the channels on which tasks wait here. */
  follow(watched: string[], { guards, urgent }: Haul, clock: StoreClock, stale: (name: string) => boolean): void {
    const { channels } = this.engine.scheduler;
    for (const name of watched) {
      const record = guards.records.get(`channel:${name}`);
      const [channel, line] = [channels.byName.get(name), this.lines.get(name)];
      if (!channel || stale(name)) continue;
      if (record && !record.paused) channels.setPaused(channel, false);
      if (record?.backoffUntil) channel.backOff(clock.reached(record.backoffUntil));
      if (line) {
        const limits = limitsOf(record, guards.defaults);
        line.paced = isPaced(limits);
        this.adopt(name, limits);
        if (record?.paused || guards.defaults.paused)
          for (const entry of line.waiting) this.recall(entry, 'it was paused');
      }
      this.review(name);
    }
    for (const [name, line] of this.lines) {
      const best = urgent.get(name) ?? Infinity;
      for (const entry of best < Infinity ? line.waiting : []) {
        if (entry.priority > best) this.recall(entry, 'a more urgent task is waiting');
      }
      if (line.unused) this.lines.delete(name);
    }
  }
}
