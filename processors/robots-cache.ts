import type { RobotsRules } from './robots-rules.ts';

const MAX_ORIGINS = 50_000;
const MAX_SIZE = 64 * 1024 * 1024;

/** What is known of an origin's robots.txt: its rules, or why there are none. */
export type Knowledge = { expires: number } & (
  | { rules: RobotsRules }
  | { rules?: undefined; error: Error; status?: number; attempt: number }
);

/** Forgets the least recently used origins when there are too many, or their rules grow too large. */
export class RobotsCache {
  readonly #origins = new Map<string, Knowledge>();
  readonly #maxOrigins: number;
  readonly #maxSize: number;
  #size = 0;

  constructor(maxOrigins = MAX_ORIGINS, maxSize = MAX_SIZE) {
    this.#maxOrigins = maxOrigins;
    this.#maxSize = maxSize;
  }

  get(origin: string): Knowledge | undefined {
    const known = this.#origins.get(origin);
    if (known) {
      this.#origins.delete(origin);
      this.#origins.set(origin, known);
    }
    return known;
  }

  set(origin: string, known: Knowledge): void {
    this.#forget(origin);
    this.#origins.set(origin, known);
    this.#size += known.rules?.size ?? 0;
    if (!this.#overfull()) return;
    for (const oldest of this.#origins.keys()) {
      if (oldest === origin || !this.#overfull()) break;
      this.#forget(oldest);
    }
  }

  #overfull(): boolean {
    return this.#origins.size > this.#maxOrigins || this.#size > this.#maxSize;
  }

  #forget(origin: string): void {
    this.#size -= this.#origins.get(origin)?.rules?.size ?? 0;
    this.#origins.delete(origin);
  }
}
