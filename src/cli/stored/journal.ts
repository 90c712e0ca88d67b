import type { Row, Transaction } from '../../store/contract.ts';
import { decode } from '../../store/json.ts';
import { insert } from '../../store/operations/insert.ts';
import type { Ledger } from '../../store/operations/ledger.ts';
import { lockRecords, readRecords, toRecord } from '../../store/records.ts';
import { isFinal } from '../../task/entry.ts';
import type { Payload, Visit } from '../visit.ts';
import { isDead } from './worker-id.ts';

const FINAL = ['completed', 'failed', 'skipped', 'cancelled'] as const;
const SWEPT_AT_ONCE = 1000;

export interface Request {
  /** Of several requests with one key, by whichever process, only the first makes a task. */
  key: string;
  channel: string;
  payload: Payload;
}

/** The Visit, as JSON, that a task has ended with. */
export interface Answer {
  id: number;
  json: string;
}

/**
 * The answers of one crawl or fetch, in an order that all its processes agree on. What a command asks for and writes
 * follows from that order alone, so each process, whenever it starts, arrives at the same lines.
 *
 * A URL is a task that never expires, and is tagged until its answer is entered. Entering it is one transaction: the
 * answer goes in the task's `context`, the tag is taken off, and the task's id goes on the next numbered page.
 */
export class Journal {
  /** The name of the tasks, and their tag. */
  readonly name: string;
  readonly #head: string;

  constructor(name: string) {
    this.name = name;
    this.#head = `journal:${name}`;
  }

  async begun(tx: Transaction): Promise<boolean> {
    return (await tx.getRecords([this.#head], 'none')).length > 0;
  }

  /** Returns how many pages there are. Every change takes this lock first, so pages are committed in their order. */
  async #lock(tx: Transaction): Promise<number> {
    return (await lockRecords<{ pages?: number }>(tx, [this.#head])).get(this.#head)?.pages ?? 0;
  }

  async request(ledger: Ledger, requests: Request[]): Promise<void> {
    const { name } = this;
    await this.#lock(ledger.tx);
    const specs = requests.map(({ key, channel, payload }) => {
      return { name, channel, tag: name, payload: JSON.stringify(payload), controls: { key, keep: true } };
    });
    await insert(ledger, specs);
  }

  /** An answer for a task that has one already is dropped. */
  async enter(ledger: Ledger, answers: Answer[]): Promise<void> {
    const pages = await this.#lock(ledger.tx);
    const byId = new Map(answers.map(({ id, json }) => [id, json]));
    const entered: number[] = [];
    for (const row of await ledger.load([...byId.keys()])) {
      if (!this.#awaitsEntry(row)) continue;
      // Attempts that went to dead workers say nothing of the URL.
      if (row.status === 'failed' && row.lost > 0) runAgain(ledger, row);
      else {
        ledger.set(row, { tag: null, context: byId.get(row.id) });
        entered.push(row.id);
      }
    }
    if (entered.length === 0) return;
    const records = [toRecord(this.#page(pages), entered), toRecord(this.#head, { pages: pages + 1 })];
    await ledger.tx.putRecords(records, 'replace');
  }

  /** The task ids on each of at most `most` pages. */
  async pages(tx: Transaction, from: number, most: number): Promise<number[][]> {
    const ids = Array.from({ length: most }, (_, index) => this.#page(from + index));
    const found = await readRecords<number[]>(tx, ids, 'none');
    const gap = ids.findIndex((id) => !found.has(id));
    return ids.slice(0, gap < 0 ? most : gap).map((id) => found.get(id) as number[]);
  }

  /** A task that has been deleted has no answer, and is made again by the next run that wants it. */
  async visits(tx: Transaction, ids: number[]): Promise<Visit[]> {
    const answers = new Map((await tx.getFullTasks(ids)).map((row) => [row.id, row.context]));
    return ids.flatMap((id) => decode<Visit>(answers.get(id) ?? null) ?? []);
  }

  /** The tasks that a dead process holds, or that have ended and have had no answer for `patience`. */
  async strays(tx: Transaction, patience: number): Promise<number[]> {
    const { name } = this;
    const held = (await tx.leasedTasks()).filter((row) => row.name === name && isDead(row.holder));
    const ended = await tx.getTasks(
      await tx.findTasks({ tag: name, statuses: FINAL }, { limit: SWEPT_AT_ONCE }),
      'none',
    );
    const isStray = ({ status, finished, holder }: Row): boolean =>
      status === 'cancelled' || isDead(holder) || (finished ?? Infinity) + patience < tx.now;
    return [...held, ...ended.filter(isStray)].map((row) => row.id);
  }

  /** Puts strays back in line without using an attempt. One that an operator cancelled gets that as its answer. */
  async recover(ledger: Ledger, ids: number[]): Promise<void> {
    await this.#lock(ledger.tx);
    const cancelled: number[] = [];
    for (const row of await ledger.load(ids)) {
      if (row.lease !== null && isDead(row.holder)) ledger.release(row);
      if (!this.#awaitsEntry(row)) continue;
      if (row.status === 'cancelled') cancelled.push(row.id);
      else runAgain(ledger, row);
    }
    const answers = (await ledger.tx.getFullTasks(cancelled)).map(({ id, payload }) => {
      const visit: Visit = { record: { ...(decode(payload) as Payload), error: 'cancelled' }, links: [] };
      return { id, json: JSON.stringify(visit) };
    });
    await this.enter(ledger, answers);
  }

  #awaitsEntry(row: Row): boolean {
    return row.tag === this.name && isFinal(row.status);
  }

  #page(number: number): string {
    return `${this.#head}:${number}`;
  }
}

function runAgain(ledger: Ledger, row: Row): void {
  ledger.set(row, { attempt: 1, lost: 0, refusals: 0, progress: 0, earliest: null, finished: null });
  ledger.place(row);
}
