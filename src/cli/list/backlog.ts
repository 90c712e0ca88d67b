import { type Parked, Spool } from './spool.ts';

const BATCH = 32;

interface Host {
  started: number;
  /** In the list's order: full batches, on disk where there is room, and then `newest`. */
  batches: (Parked | string[])[];
  newest: string[];
}

interface Bounds {
  /** How many of a host's URLs the manager needs in hand to keep that host busy. */
  perHost: number;
  /** How many URLs may be in memory. */
  total: number;
  /** How many hosts may be open. A channel weighs far more than a URL. */
  hosts: number;
}

/**
 * Stands between a list and the manager, and bounds memory. A plain read-ahead window would fill up with the first
 * host of a sorted list, or with the slowest host of any list, and leave the others idle. So a host's surplus goes
 * to disk and reading goes on. When a URL runs is still the manager's decision.
 */
export class Backlog {
  readonly #hosts = new Map<string, Host>();
  readonly #spool = new Spool();
  readonly #bounds: Bounds;
  readonly #start: (url: string, host: string) => void;
  #inMemory = 0;
  #held = 0;
  #wake: (() => void) | undefined;

  /** Whoever is given a URL through `start` calls `finished` for it later. */
  constructor(bounds: Bounds, start: (url: string, host: string) => void) {
    this.#bounds = bounds;
    this.#start = start;
  }

  get full(): boolean {
    return this.#inMemory >= this.#bounds.total || this.#hosts.size >= this.#bounds.hosts;
  }

  get empty(): boolean {
    return this.#hosts.size === 0;
  }

  /** How many URLs are held back, for one host or for all. */
  size(name?: string): number {
    if (name === undefined) return this.#held;
    const host = this.#hosts.get(name);
    return host ? host.batches.length * BATCH + host.newest.length : 0;
  }

  /** Resolves when the next URL has finished. */
  changed(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  add(url: string, name: string): void {
    let host = this.#hosts.get(name);
    if (!host) {
      host = { started: 0, batches: [], newest: [] };
      this.#hosts.set(name, host);
    }
    this.#inMemory++;
    this.#held++;
    host.newest.push(url);
    this.#feed(name, host);
    if (host.newest.length < BATCH) return;
    const parked = this.#spool.park(host.newest);
    if (parked) this.#inMemory -= BATCH;
    host.batches.push(parked ?? host.newest);
    host.newest = [];
  }

  finished(name: string): void {
    const host = this.#hosts.get(name);
    if (!host) return;
    host.started--;
    this.#inMemory--;
    this.#feed(name, host);
    if (host.started === 0) this.#hosts.delete(name);
    this.#wake?.();
  }

  close(): void {
    this.#hosts.clear();
    this.#spool.close();
    this.#wake?.();
  }

  #feed(name: string, host: Host): void {
    while (host.started < this.#bounds.perHost) {
      const batch = host.batches.shift() ?? host.newest.splice(0);
      const urls = Array.isArray(batch) ? batch : this.#spool.take(batch);
      if (urls.length === 0) return;
      if (urls !== batch) this.#inMemory += urls.length;
      this.#held -= urls.length;
      host.started += urls.length;
      for (const url of urls) this.#start(url, name);
    }
  }
}
