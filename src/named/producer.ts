import type { Store } from '../store/contract.ts';
import { type Inserted, insert, type Spec } from '../store/operations/insert.ts';
import { type Ledger, withLedger } from '../store/operations/ledger.ts';

interface Request {
  specs: Spec[];
  /** More for the same transaction. It may fail, so such a request is written alone. */
  also: ((ledger: Ledger, inserted: Inserted[]) => Promise<void>) | undefined;
  resolve(inserted: Inserted[]): void;
  reject(error: unknown): void;
}

const MOST_TOGETHER = 5000;

/** Stores tasks in the order in which they were added. Those that come while it is writing share the next commit. */
export class Producer {
  readonly #store: Store;
  readonly #before: () => Promise<void> | undefined;
  readonly #after: (ledger: Ledger) => void;
  #queue: Request[] = [];
  #writing: Promise<void> | undefined;

  constructor(store: Store, before: () => Promise<void> | undefined, after: (ledger: Ledger) => void) {
    this.#store = store;
    this.#before = before;
    this.#after = after;
  }

  /** Pending for as long as anything is being written. */
  get writing(): Promise<void> | undefined {
    return this.#writing;
  }

  /** `within` is the caller's transaction, which nothing else may share or hold up. */
  add(specs: Spec[], also?: Request['also'], within?: unknown): Promise<Inserted[]> {
    if (within !== undefined) return this.#write(specs, also, within);
    return new Promise((resolve, reject) => {
      this.#queue.push({ specs, also, resolve, reject });
      this.#writing ??= this.#drain();
    });
  }

  async #drain(): Promise<void> {
    await this.#before();
    while (this.#queue.length > 0) {
      const queue = this.#queue;
      this.#queue = [];
      for (let next = 0; next < queue.length; ) {
        const group = [queue[next++] as Request];
        const also = group[0]?.also;
        for (let size = 0; !also && size < MOST_TOGETHER && queue[next] && !queue[next]?.also; next++) {
          size += queue[next]?.specs.length ?? 0;
          group.push(queue[next] as Request);
        }
        await this.#writeGroup(group, also);
      }
    }
    this.#writing = undefined;
  }

  async #writeGroup(group: Request[], also: Request['also']): Promise<void> {
    try {
      const inserted = await this.#write(
        group.flatMap((request) => request.specs),
        also,
        undefined,
      );
      let from = 0;
      for (const { specs, resolve } of group) {
        resolve(inserted.slice(from, from + specs.length));
        from += specs.length;
      }
    } catch (error) {
      for (const { reject } of group) reject(error);
    }
  }

  async #write(specs: Spec[], also: Request['also'], within: unknown): Promise<Inserted[]> {
    const work = async (ledger: Ledger): Promise<Inserted[]> => {
      const inserted = await insert(ledger, specs);
      await also?.(ledger, inserted);
      return inserted;
    };
    const [inserted, ledger] = await this.#store.write((tx) => withLedger(tx, work), within);
    this.#after(ledger);
    return inserted;
  }
}
