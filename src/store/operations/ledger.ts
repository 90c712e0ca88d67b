import { AbortError, DependencyError } from '../../errors.ts';
import { type FinalStatus, isFinal, type TaskStatus } from '../../task/entry.ts';
import { type FullRow, laneKey, type Marker, type Patch, type Row, type Transaction } from '../contract.ts';
import { decode, type ErrorInfo, type Failure, failureOf, withError } from '../json.ts';
import type { StoredControls } from './insert.ts';
import { endRuns, type ScheduleRecord } from './schedules.ts';

export const UNFINISHED: TaskStatus[] = ['pending', 'running', 'retrying', 'paused', 'suspended'];

/** One of our own errors. Its stack would only point into the store. */
export function ownFailure(error: Error): Failure {
  return { ...failureOf(error), stack: undefined };
}

export function succeeded(status: TaskStatus): boolean {
  return status === 'completed' || status === 'skipped';
}

/**
 * The changes of one transaction to stored tasks, and all that follows from them. Every store shares it.
 *
 * An unfinished task that is not paused or running is in one of four places, which `place` picks:
 *   held      a worker still has its lease, and it is placed again when that is released
 *   blocked   it waits for dependencies or children, which it is linked to
 *   delayed   until `due`
 *   ready     in its lane, which has a marker
 */
export class Ledger {
  readonly tx: Transaction;
  /** The tasks that this transaction has finished. */
  readonly finished: Row[] = [];
  /** The schedules that it has changed, by record id. */
  readonly schedules = new Map<string, ScheduleRecord>();
  /** Channels on which a slot has come free. */
  readonly woken = new Set<string>();
  /** The earliest time that this transaction has made something due for. */
  earliest = Infinity;
  /** Whether other workers have reason to look. */
  news = false;
  readonly #rows = new Map<number, Row>();
  readonly #patches = new Map<number, Patch>();
  readonly #markers = new Map<string, Omit<Marker, 'id'>>();
  /** Runs of schedules that have finished and hold no slot. */
  readonly #runs: Row[] = [];
  #followed = 0;

  constructor(tx: Transaction) {
    this.tx = tx;
  }

  /** Locks the tasks, and returns those that exist as this transaction has left them. */
  async load(ids: number[]): Promise<Row[]> {
    const unknown = ids.filter((id) => !this.#rows.has(id));
    if (unknown.length > 0) this.know(await this.tx.getTasks(unknown, 'wait'));
    return ids.map((id) => this.#rows.get(id)).filter((row) => row !== undefined);
  }

  /** Takes in rows that are locked already. */
  know(rows: Row[]): Row[] {
    for (const row of rows) if (!this.#rows.has(row.id)) this.#rows.set(row.id, row);
    return rows.map((row) => this.#rows.get(row.id) as Row);
  }

  /** Drops its copies of rows, after a flush, so that they can be changed by other means. */
  forget(): void {
    this.#rows.clear();
  }

  set(row: Row, change: Partial<FullRow>): void {
    Object.assign(row, change);
    this.#patches.set(row.id, Object.assign(this.#patches.get(row.id) ?? { id: row.id }, change));
  }

  /** Puts an unfinished task where it waits. */
  place(row: Row): void {
    const blocked = row.waits > 0;
    const tried = row.attempt > 1 || row.refusals > 0;
    const status = blocked && row.stage > 0 ? 'suspended' : tried ? 'retrying' : 'pending';
    const free = !blocked && row.lease === null;
    const delayed = free && row.earliest !== null && row.earliest > this.tx.now;
    this.set(row, { status, ready: free && !delayed ? 1 : 0, due: delayed ? row.earliest : null });
    this.announce(row);
  }

  /** Lets workers find a task that is ready or delayed. */
  announce({
    name,
    channel,
    priority,
    ready,
    due,
  }: Pick<Row, 'name' | 'channel' | 'priority' | 'ready' | 'due'>): void {
    if (due !== null) this.dueAt(due);
    if (!ready) return;
    const lane = laneKey({ name, channel, priority });
    if (this.#markers.has(lane)) return;
    this.#markers.set(lane, { name, channel, priority, home: channel, urgency: priority, due: this.tx.now });
    this.news = true;
  }

  dueAt(time: number): void {
    this.earliest = Math.min(this.earliest, time);
    this.news = true;
  }

  noteError(row: Row, failure: Failure): void {
    this.set(row, { errors: withError(row.errors, { ...failure, attempt: row.attempt, at: this.tx.now }) });
  }

  finish(row: Row, status: FinalStatus, failure?: Failure): void {
    if (isFinal(row.status)) return;
    if (failure) this.noteError(row, failure);
    const { now } = this.tx;
    const kept = decode<StoredControls>(row.controls)?.keep;
    this.set(row, { status, ready: 0, finished: now, due: kept ? null : now, uniq: kept ? row.uniq : null });
    if (status === 'completed') this.set(row, { progress: 100 });
    if (row.lease !== null) this.news = true;
    else if (row.schedule) this.#runs.push(row);
    this.finished.push(row);
  }

  /** Ends a lease. A task that is still unfinished waits again. */
  release(row: Row): void {
    this.set(row, { lease: null });
    if (isFinal(row.status)) {
      if (row.schedule) this.#runs.push(row);
    } else if (row.status !== 'paused') this.place(row);
  }

  /** Fails `waiter` because `needed` will not give it a result. */
  failFor(waiter: Row, needed: Pick<Row, 'id' | 'name' | 'errors'>, how: string): void {
    const cause = how === 'failed' ? decode<ErrorInfo[]>(needed.errors)?.at(-1) : undefined;
    const reason = cause && DependencyError.rootOf(cause.name === 'DependencyError', cause.message);
    const what = `${waiter.stage > 0 ? 'Child' : 'Dependency'} "${needed.name}" (task ${needed.id}) ${how}`;
    this.finish(waiter, 'failed', ownFailure(new DependencyError(reason ? `${what}: ${reason}` : what)));
  }

  /** Follows finished tasks through to those that wait for them, and writes everything. */
  async flush(): Promise<void> {
    while (this.#followed < this.finished.length) {
      const rows = this.finished.slice(this.#followed);
      this.#followed = this.finished.length;
      await this.#follow(rows);
    }
    if (this.#runs.length > 0) await endRuns(this, this.#runs.splice(0));
    if (this.#patches.size > 0) await this.tx.updateTasks([...this.#patches.values()]);
    if (this.#markers.size > 0) await this.tx.addMarkers([...this.#markers.values()]);
    this.#patches.clear();
    this.#markers.clear();
  }

  async #follow(rows: Row[]): Promise<void> {
    const { tx } = this;
    const needed = rows.filter((row) => row.needed).map((row) => row.id);
    const links = needed.length > 0 ? await tx.getLinks(needed) : [];
    await this.load(links.map((link) => link.waiter));
    for (const link of links) {
      const [waiter, row] = [this.#rows.get(link.waiter), this.#rows.get(link.needed) as Row];
      if (!waiter || isFinal(waiter.status)) continue;
      if (!succeeded(row.status)) this.failFor(waiter, row, row.status === 'failed' ? 'failed' : 'was cancelled');
      else {
        this.set(waiter, { waits: waiter.waits - 1, earliest: Math.max(waiter.earliest ?? 0, tx.now) });
        if (waiter.waits === 0 && waiter.status !== 'paused') this.place(waiter);
      }
    }

    const linked = rows.filter((row) => row.stage > 0 || decode<StoredControls>(row.controls)?.dependsOn);
    if (linked.length > 0) await tx.deleteLinks(linked.map((row) => row.id));
    for (const row of rows) {
      if (row.status !== 'cancelled' || row.stage === 0) continue;
      const children = await tx.findTasks({ parent: row.id, statuses: UNFINISHED }, { limit: Number.MAX_SAFE_INTEGER });
      const failure = ownFailure(new AbortError(`Its parent, task ${row.id}, was cancelled`));
      for (const child of await this.load(children)) this.finish(child, 'cancelled', failure);
    }
  }
}

/** Runs `work` on a ledger of its own, and tells the other workers. */
export async function withLedger<T>(tx: Transaction, work: (ledger: Ledger) => Promise<T>): Promise<[T, Ledger]> {
  const ledger = new Ledger(tx);
  const result = await work(ledger);
  await ledger.flush();
  if (ledger.news) await tx.notify();
  return [result, ledger];
}
