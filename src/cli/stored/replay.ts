import type { Payload, Visit } from '../visit.ts';

/**
 * Gives a crawl the answers that it has asked for, each once. A run with another --depth or --max-pages leaves answers
 * in the store that this one wants later or never.
 */
export class Replay {
  readonly #owed = new Set<string>();
  readonly #early = new Map<string, Visit>();
  readonly #due: Visit[] = [];
  readonly #request: (payload: Payload) => void;

  constructor(request: (payload: Payload) => void) {
    this.#request = request;
  }

  get owed(): number {
    return this.#owed.size;
  }

  request(payload: Payload): void {
    const early = this.#early.get(payload.url);
    if (early) {
      this.#early.delete(payload.url);
      this.#due.push(early);
    } else {
      this.#owed.add(payload.url);
      this.#request(payload);
    }
  }

  /** Passes on this answer if it is owed, and then any earlier ones that it leads to. */
  arrived(visit: Visit, visited: (visit: Visit) => void): void {
    if (this.#owed.delete(visit.record.url)) this.#due.push(visit);
    else this.#early.set(visit.record.url, visit);
    for (const each of this.#due) visited(each);
    this.#due.length = 0;
  }
}
