import type { Channel } from '../channel/channel.ts';
import type { Engine } from '../engine/engine.ts';
import type { ClaimedRow } from '../store/contract.ts';
import { decode, encode, failureOf, isStorable } from '../store/json.ts';
import type { Allotted } from '../store/operations/allotment.ts';
import type { Spec, StoredControls } from '../store/operations/insert.ts';
import { type Outcome, runOf } from '../store/operations/reports.ts';
import { fromStored } from '../store/records.ts';
import type { CheckedControls } from '../task/controls.ts';
import type { FinalStatus } from '../task/entry.ts';
import type { Retry } from '../task/retry.ts';
import type { Claim } from '../task/stored.ts';
import { now } from '../time/alarms.ts';
import type { Handler } from './handler.ts';
import type { Holdings } from './holdings.ts';
import { NamedEntry } from './info.ts';
import type { Line } from './line.ts';
import { CHILD_CHECKS, draftOfItem, eachItem, specOf } from './specs.ts';
import type { NamedTask, Next, NextStage } from './types.ts';

class Suspension implements NextStage {
  readonly nextStage = true;
  readonly children: Spec[];
  readonly context: string | null;

  constructor(children: Spec[], context: string | null) {
    this.children = children;
    this.context = context;
  }
}

export function nextFor(maxPayload: number): Next {
  return (children, context) =>
    new Suspension(
      eachItem(children, 'next()', (child) => specOf(draftOfItem(child, CHILD_CHECKS), maxPayload)),
      encode(context, 'context', maxPayload),
    );
}

function controlsOf({ controls: shared }: Handler, { controls, tag }: ClaimedRow): CheckedControls {
  if (controls === null && tag === null) return shared;
  const { timeout, grace, attempts, backoff, cost = shared.cost } = decode<StoredControls>(controls) ?? {};
  const own = (limit: number | undefined): number | undefined => (limit === undefined ? undefined : fromStored(limit));
  return {
    ...shared,
    tag: tag ?? undefined,
    cost,
    timeout: own(timeout) ?? shared.timeout,
    grace: own(grace) ?? shared.grace,
    attempts: own(attempts) ?? shared.attempts,
    backoff: { ...shared.backoff, ...backoff },
  };
}

/** A stored task that this process holds, from its claim until the store has heard how it went. */
export class ClaimedEntry extends NamedEntry implements Claim {
  readonly rowId: number;
  readonly run: string;
  readonly handler: Handler;
  readonly line: Line;
  /** When it was claimed, if that was ahead of a slot. */
  readonly aheadSince: number | undefined;
  /** Until when its lease surely holds. */
  safeUntil: number;
  /** What the store has yet to hear. */
  outcome: Outcome | undefined;
  dueAt = 0;
  isReleased = false;
  /** Whether its line no longer counts it as held. */
  uncounted = false;
  /** Whether its completion has been tried outside a round. */
  wasAside = false;
  /** Whether listeners have been told how it ended. */
  announced = false;
  readonly #holdings: Holdings;
  readonly #size: number;
  #startedAt: number | undefined;
  #cancelledHere = false;

  constructor(holdings: Holdings, handler: Handler, line: Line, grant: Allotted, row: ClaimedRow, safeUntil: number) {
    super(holdings.engine, decode(row.payload), controlsOf(handler, row), handler.options);
    this.#holdings = holdings;
    this.#size = row.payload?.length ?? 0;
    this.rowId = row.id;
    this.run = runOf(row);
    this.handler = handler;
    this.line = line;
    this.aheadSince = grant.ahead ? now() : undefined;
    this.safeUntil = safeUntil;
    this.id = String(row.id);
    this.channel = grant.channel;
    this.priority = grant.priority;
    this.stage = row.stage;
    this.carried = decode(row.context);
    if (row.parent !== null) this.parentId = String(row.parent);
    if (row.attempt > 1 || row.refusals > 0)
      Object.assign(this.detail, { attempt: row.attempt, refusals: row.refusals });
    this.work = (task) => handler.run(task as NamedTask, holdings.next);
  }

  override get claim(): Claim {
    return this;
  }

  get flow(): boolean {
    return this.handler.flow;
  }

  get suspends(): boolean {
    return this.detail.result instanceof Suspension;
  }

  /** Any other cancelling, by `stop()` for one, only hands the task back. */
  override cancel(reason: unknown): boolean {
    this.#cancelledHere = true;
    return this.#engine.cancel(this, reason);
  }

  readyAt(channel: Channel, further: boolean): number {
    const { handler } = this;
    const time = now();
    if (further && !isStorable(channel.name)) return -Infinity;
    const line = further ? this.#holdings.line(channel.name) : this.line;
    // Past its lease it may be another worker's by now. A renewal reviews the channel.
    if (time >= this.safeUntil) return Infinity;
    if (!further && line.running >= line.share) return Infinity;
    if (!further && handler.running >= handler.share) {
      handler.blocked.add(channel.name);
      return Infinity;
    }
    const at = line.readyAt(this.cost, time);
    if (at === Infinity && line.request === undefined) {
      line.request = this.cost;
      this.#holdings.changed();
    }
    return at;
  }

  began(): void {
    this.#startedAt = now();
    const { counts } = this.#holdings.tally;
    counts.started++;
    counts.waitMs += Math.max(0, this.#startedAt - this.dueAt);
    this.line.waiting.delete(this);
    this.line.running++;
    this.handler.running++;
  }

  started(channel: Channel, at: number): void {
    if (this.#holdings.lines.get(channel.name)?.started(at, this.cost)) this.#holdings.changed();
  }

  progressed(percent: number): void {
    this.#holdings.progressed(this, percent);
  }

  ended(status: FinalStatus, error: unknown): void {
    if (status === 'cancelled' && !this.#cancelledHere) return;
    const { detail } = this;
    if (status === 'failed' || status === 'cancelled') {
      if (status === 'failed') this.#holdings.tally.counts.failed++;
      this.outcome = { kind: status, failure: failureOf(error, detail.failedIn) };
      this.#holdings.report(this);
    } else if (detail.result instanceof Suspension) {
      const { children, context } = detail.result;
      this.outcome = { kind: 'suspended', children, context };
      this.status = 'suspended';
      detail.result = undefined;
    } else {
      try {
        const value = status === 'skipped' ? detail.skipReason : detail.result;
        this.outcome = { kind: status, result: encode(value, 'result', this.#engine.settings.maxPayload) };
        if (status === 'completed') this.#holdings.tally.counts.completed++;
      } catch (refusal) {
        // Running it again would only repeat its effects.
        this.status = 'failed';
        detail.result = undefined;
        detail.error = refusal;
        this.ended('failed', refusal);
      }
    }
  }

  released(retry: Retry | undefined): void {
    const { handler, line, detail } = this;
    if (retry)
      this.outcome = {
        kind: 'retry',
        retry,
        failure: detail.error ? failureOf(detail.error, detail.failedIn) : undefined,
      };
    this.isReleased = true;
    this.#holdings.report(this);
    if (this.#startedAt === undefined) {
      line.waiting.delete(this);
      return;
    }
    line.running--;
    handler.running--;
    const { counts } = this.#holdings.tally;
    counts.ended++;
    counts.runMs += handler.finished(this.#startedAt, this.#size, this.#holdings.ahead);
    if (retry && detail.error) counts.retried++;
    if (handler.blocked.size > 0) this.#holdings.unblock(handler);
  }

  get #engine(): Engine {
    return this.#holdings.engine;
  }
}
