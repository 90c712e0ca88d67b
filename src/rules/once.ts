import type { Engine } from '../engine/engine.ts';
import { messageOf, PermanentError, show } from '../errors.ts';
import type { NamedTasks } from '../named/named-tasks.ts';
import type { Transaction } from '../store/contract.ts';
import { digest, encode } from '../store/json.ts';
import { lockRecords, readRecords, toRecord } from '../store/records.ts';
import { type Entry, isFinal } from '../task/entry.ts';
import { taskOf } from '../task/task.ts';
import { type Alarm, now } from '../time/alarms.ts';
import type { Values } from './types.ts';

interface OnceRecord {
  /** When the task succeeded. */
  done?: number;
  /** The task that is trying: a stored one's id, or a worker and its own id for the task. */
  owner?: string;
  /** A task that is not stored has no lease that would show it alive, so it renews this. */
  until?: number;
}

/** One attempt's part in `runOnce`. The record is kept apart from the task, so that it outlives `expireAfter`. */
export class Once {
  /** The values that it is about, for a skipped task's reason. */
  readonly subject: string;
  readonly #engine: Engine;
  readonly #named: NamedTasks;
  readonly #id: string;
  readonly #owner: string;
  readonly #stored: boolean;
  #renewal: Alarm | undefined;
  #closed = false;

  constructor(engine: Engine, named: NamedTasks, entry: Entry, conditions: readonly string[], values: Values) {
    const { name } = entry.controls;
    if (name === undefined) throw new PermanentError('runOnce needs a named task, or the name control');
    const missing = conditions.find(
      (condition) => !Object.hasOwn(values, condition) || values[condition] === undefined,
    );
    if (missing) throw new PermanentError(`runOnce needs the condition ${show(missing)}, and there is none`);
    const pairs = conditions.map((condition) => [condition, values[condition]] as const);
    try {
      // All Sets, for one, have the same JSON, and would pass for the same version.
      for (const [condition, value] of pairs) encode(value instanceof Date ? +value : value, condition, Infinity);
    } catch (cause) {
      throw new PermanentError(`runOnce needs values that are JSON or Dates. ${messageOf(cause)}`);
    }
    this.subject = pairs.map(([condition, value]) => ` for ${condition} ${show(value)}`).join(' and');
    this.#engine = engine;
    this.#named = named;
    this.#id = `once:${digest([name, pairs])}`;
    this.#stored = entry.claim !== undefined;
    this.#owner = this.#stored ? taskOf(entry).id : `${named.worker.holder} ${taskOf(entry).id}`;
  }

  async take(): Promise<'mine' | 'done' | 'busy'> {
    const verdict = await this.#named.write(async ({ tx }) => {
      const record = (await lockRecords<OnceRecord>(tx, [this.#id])).get(this.#id) as OnceRecord;
      if (record.done !== undefined) return 'done';
      if (record.owner !== this.#owner && (await isTrying(tx, record))) return 'busy';
      await this.#own(tx);
      return 'mine';
    });
    if (verdict === 'mine') this.#renewLater();
    return verdict;
  }

  /** Records a success. Anything else leaves no record. */
  async close(succeeded: boolean): Promise<void> {
    this.#closed = true;
    this.#engine.alarms.cancel(this.#renewal);
    await this.#named.insist(() =>
      this.#ifMine((tx) =>
        succeeded ? tx.putRecords([toRecord(this.#id, { done: tx.now })], 'replace') : tx.deleteRecords([this.#id]),
      ),
    );
  }

  #own(tx: Transaction): Promise<void> {
    const until = this.#stored ? undefined : tx.now + this.#engine.settings.lease;
    return tx.putRecords([toRecord(this.#id, { owner: this.#owner, until })], 'replace');
  }

  #ifMine(work: (tx: Transaction) => Promise<void>): Promise<void> {
    return this.#named.write(async ({ tx }) => {
      const record = (await readRecords<OnceRecord>(tx, [this.#id], 'wait')).get(this.#id);
      if (record?.owner === this.#owner) await work(tx);
    });
  }

  #renewLater(): void {
    if (this.#stored || this.#closed) return;
    const { alarms, settings, events } = this.#engine;
    const renew = (): void => {
      this.#renewLater();
      this.#ifMine((tx) => this.#own(tx)).catch(events.error);
    };
    this.#renewal = alarms.set(now() + settings.lease / 3, renew, 'background');
  }
}

async function isTrying(tx: Transaction, { owner, until }: OnceRecord): Promise<boolean> {
  if (until !== undefined) return until > tx.now;
  const [row] = owner === undefined ? [] : await tx.getTasks([Number(owner)], 'none');
  return row !== undefined && (!isFinal(row.status) || row.lease !== null);
}
