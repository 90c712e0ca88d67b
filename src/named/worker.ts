import { AsyncResource } from 'node:async_hooks';
import type * as Os from 'node:os';
import type { Engine } from '../engine/engine.ts';
import { StoreError } from '../errors.ts';
import type { Row, Store } from '../store/contract.ts';
import { isStorable } from '../store/json.ts';
import type { Report } from '../store/operations/reports.ts';
import { type Agenda, type Minutes, round } from '../store/operations/round.ts';
import { holderFor } from '../store/operations/upkeep.ts';
import type { WorkerRecord } from '../store/records.ts';
import type { TaskInfo } from '../task/stored.ts';
import { LONGEST_SLEEP, now } from '../time/alarms.ts';
import { appetiteOf } from './appetite.ts';
import { completeAside, setAside } from './aside.ts';
import type { ClaimedEntry } from './claimed-entry.ts';
import { Holdings } from './holdings.ts';
import { childrenOf } from './queries.ts';
import { Rounds } from './rounds.ts';
import { PendingSettings } from './shared-settings.ts';
import { StoreClock } from './store-clock.ts';

export interface WorkerHost {
  /** The store has taken the outcome of a task that ran here, or it was cancelled elsewhere. */
  ended(entry: ClaimedEntry): void;
  /** These have finished without running here. */
  finished(rows: Row[]): void;
  schedules(changed: Minutes['schedules']): void;
  failed(error: unknown): void;
  /** Whether it has a reason of its own to keep looking at the store. */
  watching(): boolean;
}

/** Rounds that follow each other closely look for what has come due only this often. */
const UPKEEP_EVERY = 20;
/** A task that was claimed ahead and has waited this many times as long as was planned is handed back. */
const OVERDUE = 4;
/** A worker that is killed takes only this much of its history with it. */
const HISTORY_EVERY = 1000;
const SIGHT = 512;
const LONGEST_REST = 2000;
const FIRST_PATIENCE = 500;

/** What one round took from the worker, to put back if it fails. */
interface Sent {
  entries: Map<ClaimedEntry, Report>;
  settings: PendingSettings;
  progress: Map<number, number>;
  freed: Set<string>;
}

/** The store as a source of tasks for the engine and a record of their outcomes, kept in step by rounds. */
export class Worker {
  readonly holdings: Holdings;
  readonly rounds: Rounds;
  readonly clock = new StoreClock();
  readonly holder: string;
  settings = new PendingSettings();
  /** Whether no task that it has a handler for was unfinished, as far as anybody asked. */
  quiet = true;
  readonly #engine: Engine;
  readonly #store: Store;
  readonly #host: WorkerHost;
  readonly #workerId: string;
  #freed = new Set<string>();
  #givers: string[] = [];
  #sight = SIGHT;
  #sending = false;
  #hurried = false;
  /** When each of the things that a round does only now and then is next due. */
  readonly #due = { upkeep: 0, check: 0, renewal: 0, history: 0, expiry: Infinity };
  #upkeepAt = -Infinity;
  #contactAt: number | undefined;
  #reclaimFrom: number | undefined;
  #failures = 0;

  constructor(engine: Engine, store: Store, host: WorkerHost) {
    this.#engine = engine;
    this.#store = store;
    this.#host = host;
    this.#workerId = engine.settings.workerId ?? `${(require('node:os') as typeof Os).hostname()}:${process.pid}`;
    this.holder = holderFor(this.#workerId);
    // Bound to the manager's context, so that no task inherits that of whoever happened to cause its claim.
    this.rounds = new Rounds(
      engine.alarms,
      AsyncResource.bind(() => this.#round(), 'taskager'),
    );
    this.holdings = new Holdings(engine, this.rounds.ask, () =>
      this.rounds.by(now() + engine.settings.pollInterval, 'background'),
    );
  }

  /** Whether the store has yet to hear something. */
  get behind(): boolean {
    const { unreported, progress } = this.holdings;
    return this.#sending || unreported.size + progress.size > 0 || !this.settings.empty;
  }

  /** Something has changed in the store. */
  readonly poke = (): void => {
    this.#due.upkeep = this.#due.check = 0;
    for (const handler of this.holdings.handlers.values()) handler.fullUntil = 0;
    this.rounds.ask();
  };

  /** Most often that means a new task, which should not wait for the upkeep. That follows in the next round. */
  readonly notified = (): void => {
    this.#hurried = this.holdings.entries.size === 0 && !this.rounds.asked;
    this.poke();
  };

  /** Tells the store all that is left. If it is away, that is tried until `deadline`, or until the leases are over. */
  async close(deadline: number): Promise<void> {
    const until = Math.min(deadline, now() + this.#engine.settings.lease);
    this.#due.renewal = 0;
    if (this.behind || this.holdings.handlers.size > 0) await this.rounds.next();
    while (this.holdings.entries.size > 0 && (this.#failures === 0 || now() < until)) {
      if (this.#failures > 0) await new Promise((resolve) => setTimeout(resolve, 100));
      if (this.#failures === Infinity) break;
      await this.rounds.next();
    }
    await this.rounds.close();
  }

  async #round(): Promise<void> {
    const began = now();
    this.#contactAt ??= began;
    const sent = this.#collect(began);
    const aside = this.#store.parallel && this.#failures === 0 ? this.#completeAside(sent) : undefined;
    const agenda = this.#agenda(sent, began);
    let leaseEnd = 0;
    let minutes: Minutes;
    let children: Map<number, TaskInfo[]>;
    try {
      [minutes, children] = await this.#store.write(async (tx) => {
        this.clock.observe(tx.now, began, now());
        leaseEnd = tx.now + agenda.appetite.lease;
        this.#noteContact(agenda);
        const result = await round(tx, { ...agenda, settings: sent.settings.onClock(this.clock) });
        return [result, await childrenOf(tx, result.haul)] as const;
      });
    } catch (error) {
      await aside;
      return this.#fail(sent, error);
    }
    if (aside) await aside;
    this.holdings.roundTook(now() - began);
    this.#failures = 0;
    this.#sending = false;
    this.#contactAt = now();
    this.#settle(sent, agenda, minutes, leaseEnd);
    const stale = (name: string): boolean => this.settings.concerns(name);
    this.holdings.take(minutes.haul, children, this.clock, leaseEnd, stale);
    this.holdings.follow(agenda.appetite.watched, minutes.haul, this.clock, stale);
    this.#plan(agenda, minutes, began);
  }

  #completeAside(sent: Sent): Promise<void> | undefined {
    const aside = setAside(sent.entries, sent.progress);
    if (aside.size === 0) return undefined;
    return completeAside(this.#store, aside, this.holder).then((completed) => {
      for (const [entry, { id }] of aside) {
        if (!completed.has(id)) this.holdings.unreported.add(entry);
        else if (this.holdings.entries.delete(id)) this.#host.ended(entry);
      }
      // The round beside it could not tell whether all is finished.
      this.rounds.ask();
    });
  }

  /** After an outage every lease looks expired, so the other workers get time to renew theirs. */
  #noteContact(agenda: Agenda): void {
    const { lease, pollInterval } = this.#engine.settings;
    const absent = now() - (this.#contactAt as number) > Math.min(pollInterval, lease / 3) + lease / 3;
    // A worker that is new cannot know of an outage that has just ended.
    const patience = absent ? lease / 2 : this.#reclaimFrom === undefined ? Math.min(lease / 4, FIRST_PATIENCE) : 0;
    this.#reclaimFrom = this.#store.shared ? Math.max(this.#reclaimFrom ?? 0, now() + patience) : 0;
    if (agenda.upkeep) agenda.upkeep.reclaim = now() >= this.#reclaimFrom;
  }

  #collect(time: number): Sent {
    const { holdings } = this;
    const { channels, paused } = this.#engine.scheduler;
    for (const line of holdings.lines.values()) {
      for (const entry of line.waiting) {
        const overdue = time - (entry.aheadSince ?? time) > OVERDUE * holdings.ahead;
        if (paused || overdue) holdings.recall(entry, 'it was claimed too early');
      }
      const starts = channels.byName.get(line.name)?.opening ? undefined : line.endTurn(time);
      if (starts) this.settings.change(line.name, { starts });
    }
    const sent: Sent = { entries: new Map(), settings: this.settings, progress: holdings.progress, freed: this.#freed };
    let pooled = false;
    for (const entry of holdings.unreported) {
      const { line, isReleased } = entry;
      if (isReleased && !entry.uncounted) {
        entry.uncounted = true;
        entry.handler.fullUntil = 0;
        line.held--;
        if (line.share < Infinity) sent.freed.add(line.name);
        pooled ||= this.#givers.length > 0 && channels.poolOf(line.name) !== undefined;
      }
      if (holdings.entries.get(entry.rowId) !== entry) continue;
      sent.entries.set(entry, { id: entry.rowId, outcome: entry.outcome, run: entry.run, release: isReleased });
    }
    if (pooled) for (const giver of this.#givers.splice(0)) sent.freed.add(giver);
    this.#sending = this.behind;
    this.settings = new PendingSettings();
    this.#freed = new Set();
    holdings.unreported = new Set();
    holdings.progress = new Map();
    return sent;
  }

  #agenda(sent: Sent, time: number): Agenda {
    const { holdings, holder } = this;
    const { settings, scheduler, idle, stopped } = this.#engine;
    const due = this.#due;
    const renew = time >= due.renewal || this.#failures > 0;
    const checking = renew || time >= due.check;
    const handled = [...holdings.handlers.keys()];
    const check = checking ? [...holdings.entries.values()].filter((entry) => !entry.isReleased) : [];
    const waitingOn = checking ? [...holdings.lines.values()].filter((line) => line.waiting.size > 0) : [];
    const watched = [...waitingOn.map((line) => line.name), ...(checking ? scheduler.channels.paused : [])];
    const hurried = this.#hurried && time < this.#upkeepAt + 2 * settings.pollInterval;
    const upkeep = time >= Math.min(due.upkeep, due.expiry, this.#upkeepAt + UPKEEP_EVERY) && !stopped && !hurried;
    this.#hurried = false;
    if (checking) due.check = time + settings.pollInterval;
    if (upkeep) due.upkeep = Infinity;
    holdings.tally.file(time - this.clock.reached(0));
    const history = time >= due.history || stopped ? holdings.tally.unsaved(holder) : [];
    if (history.length > 0) due.history = time + HISTORY_EVERY;
    const working = handled.length > 0 && !(stopped && holdings.entries.size === sent.entries.size);
    const about: Omit<WorkerRecord, 'seenAt'> = {
      workerId: this.#workerId,
      names: handled,
      held: holdings.entries.size,
    };
    return {
      appetite: appetiteOf(holdings, holder, this.#sight, watched.filter(isStorable)),
      handled,
      reports: [...sent.entries.values()],
      progress: sent.progress,
      check: check.map((entry) => entry.rowId),
      renew,
      known: this.#failures > 0 ? new Set(holdings.entries.keys()) : undefined,
      freed: sent.freed,
      settings: sent.settings,
      heartbeat: renew && handled.length > 0 && this.#store.shared ? { about, working } : undefined,
      history,
      upkeep:
        upkeep && (handled.length > 0 || this.#host.watching())
          ? { reclaim: true, expireAfter: settings.expireAfter }
          : undefined,
      survey: idle.wanted && !stopped && holdings.entries.size === sent.entries.size,
    };
  }

  /** Acts on what the store has said of the tasks that were held. */
  #settle(sent: Sent, agenda: Agenda, { accepted, gone, finished, schedules }: Minutes, leaseEnd: number): void {
    const { holdings } = this;
    for (const [entry, { id, outcome, release }] of sent.entries) {
      if (entry.outcome === outcome) entry.outcome = undefined;
      if (release) holdings.entries.delete(id);
      if (accepted.has(id) && outcome?.kind !== 'retry' && outcome?.kind !== 'suspended') this.#host.ended(entry);
    }
    const safeUntil = this.clock.before(leaseEnd);
    for (const id of agenda.check) {
      const entry = holdings.entries.get(id);
      if (!entry) continue;
      if (!gone.has(id)) entry.safeUntil = agenda.renew ? safeUntil : entry.safeUntil;
      else {
        const row = gone.get(id);
        const status = !row ? 'deleted' : row.holder === this.holder && row.lease !== null ? row.status : undefined;
        holdings.recall(
          entry,
          !status ? 'its lease ran out' : `it was ${/^(deleted|cancelled)$/.test(status) ? status : 'paused'}`,
        );
        if (status === 'cancelled' && entry.status === 'cancelled') this.#host.ended(entry);
      }
    }
    if (agenda.renew) for (const name of holdings.lines.keys()) holdings.review(name);
    if (agenda.history.length > 0) holdings.tally.saved();
    this.#host.schedules(schedules);
    const others = finished.filter((row) => !accepted.has(row.id));
    for (const row of others) if (row.status === 'failed') holdings.tally.counts.failed++;
    if (others.length > 0) this.#host.finished(others);
  }

  /** Decides when the next round is. */
  #plan(agenda: Agenda, { haul, next, nextExpiry, unfinished }: Minutes, began: number): void {
    const { holdings, rounds } = this;
    const { settings, idle } = this.#engine;
    const due = this.#due;
    const time = now();
    const at = this.clock.reached(next);
    if (agenda.renew) due.renewal = began + settings.lease / 3;
    if (agenda.upkeep) {
      this.#upkeepAt = began;
      due.expiry = this.clock.reached(nextExpiry);
    }
    due.upkeep = Math.min(at, due.upkeep);
    this.#sight = SIGHT + 2 * haul.passed;
    this.#givers = [...new Set([...this.#givers, ...haul.allotment.givers])].slice(-SIGHT);
    for (const name of haul.allotment.fullNames) {
      const handler = holdings.handlers.get(name);
      if (handler && handler.running === 0) handler.fullUntil = time + settings.pollInterval / 2;
    }

    const holding = holdings.entries.size > 0;
    if (holding || unfinished) idle.busy();
    this.quiet = !holding && !rounds.asked && !unfinished && (unfinished === false || !idle.wanted);
    idle.check();

    rounds.reset();
    const serving = !this.#engine.stopped && (agenda.handled.length > 0 || this.#host.watching());
    let wake = serving ? Math.min(due.upkeep, agenda.upkeep ? Infinity : this.#upkeepAt + UPKEEP_EVERY) : Infinity;
    for (const line of holdings.lines.values())
      wake = Math.min(wake, line.turnEnds, line.waiting.size > 0 ? time + 2 * holdings.ahead : Infinity);
    if (this.#store.shared && (serving || holding)) wake = Math.min(wake, time + settings.pollInterval, due.renewal);
    if (wake <= time) rounds.ask();
    else if (wake < Infinity) rounds.by(Math.min(wake, time + LONGEST_SLEEP), 'normal');
    rounds.by(Math.min(holding ? due.renewal : Infinity, serving ? due.expiry : Infinity), 'background');
  }

  #fail(sent: Sent, error: unknown): void {
    const { holdings } = this;
    this.#sending = false;
    this.#due.upkeep = 0;
    for (const entry of sent.entries.keys()) holdings.unreported.add(entry);
    holdings.progress = new Map([...sent.progress, ...holdings.progress]);
    this.settings = sent.settings.followedBy(this.settings);
    for (const name of sent.freed) this.#freed.add(name);
    const hopeless = error instanceof StoreError && error.code === 'ERR_TASKAGER_STORE_UNUSABLE';
    const first = this.#failures === 0 || (hopeless && this.#failures < Infinity);
    this.#failures = hopeless ? Infinity : this.#failures + 1;
    const rest = Math.min(25 * 2 ** this.#failures, LONGEST_REST, this.#engine.settings.lease / 4);
    const needed = holdings.handlers.size > 0 || this.#host.watching();
    this.rounds.restUntil(hopeless ? Infinity : now() + rest, needed ? 'normal' : 'background');
    if (first) this.#host.failed(error);
  }
}
