import { isPlain, type Options } from '../config/merge.ts';
import type { SharedLimiter } from '../config/options.ts';
import type { ChannelSettings } from '../config/settings.ts';
import { type Bottlenecks, type Made, usesRedis } from './bottlenecks.ts';

/** Holds one of Bottleneck's slots until it is called. */
export type Permit = () => void;

/** Bottleneck takes about 3 ms to grant a permit, so it is asked this long before the start is due. */
export const LEAD = 6;
/** Bottleneck cannot keep a shorter ratelimit. */
const SHORTEST_RATELIMIT = 10;
/** Redis frees the slot of a process that died after this long. */
const SLOT_EXPIRY = 600_000;

export interface LimiterHost {
  readonly bottlenecks: Bottlenecks;
  permitArrived(): void;
  limiterFailed(error: unknown): void;
}

/**
 * A channel's Bottleneck. It is asked for one permit at a time, because it fixes start times on submission:
 * the task is picked when the permit arrives.
 */
export class Limiter {
  /** Whether the user gave it. Its permits may then be shared with others, and are never kept for later. */
  readonly given: boolean;
  permit: Permit | undefined;
  asking = false;
  readonly #host: LimiterHost;
  readonly #source: SharedLimiter | Options | undefined;
  #settings: Options;
  #made: Made | undefined;
  #closed = false;

  static wanted({ limiter, ratelimit }: ChannelSettings): boolean {
    return limiter === undefined ? ratelimit >= SHORTEST_RATELIMIT : limiter !== false;
  }

  constructor(host: LimiterHost, source: SharedLimiter | Options | undefined, settings: Options) {
    this.#host = host;
    this.#source = source;
    this.#settings = settings;
    this.given = source !== undefined;
  }

  /** Whether dropping it would lose a reservoir. */
  get stateful(): boolean {
    return isPlain(this.#source) && !usesRedis(this.#source);
  }

  ask(): void {
    if (this.asking || this.permit) return;
    this.asking = true;
    let waiting = true;
    const job = (): Promise<void> =>
      new Promise((release) => {
        waiting = false;
        if (this.#closed || made !== this.#made) return release();
        this.asking = false;
        this.permit = release;
        this.#host.permitArrived();
      });
    const shared = this.given && !isPlain(this.#source) ? (this.#source as SharedLimiter) : undefined;
    const made = shared ? undefined : this.#instance();
    const expires = made && usesRedis(this.#source);
    const scheduled = expires
      ? made.instance.schedule({ expiration: SLOT_EXPIRY }, job)
      : (shared ?? (made as Made).instance).schedule(job);
    scheduled.then(undefined, (error: unknown) => waiting && this.#failed(error, made));
  }

  take(): Permit | undefined {
    const { permit } = this;
    this.permit = undefined;
    return permit;
  }

  /** Gives the user's limiter new limits, and keeps its state. */
  update(settings: Options): void {
    this.#settings = settings;
    const made = this.#made;
    if (!made) return;
    Promise.resolve(made.instance.updateSettings(settings)).catch((error: unknown) => this.#failed(error, made));
  }

  close(): void {
    this.#closed = true;
    this.take()?.();
    this.#made?.close();
  }

  #instance(): Made {
    if (this.#made) return this.#made;
    const made = this.#host.bottlenecks.make(this.#source as Options | undefined, this.#settings);
    this.#made = made;
    if (usesRedis(this.#source)) {
      made.instance.on('error', (error) => this.#failed(error, made));
      // Redis keeps the settings of whoever came first; the latest must win.
      this.update(this.#settings);
    }
    return made;
  }

  #failed(error: unknown, made: Made | undefined): void {
    if (this.#closed || made !== this.#made) return;
    this.asking = false;
    // After a Redis failure Bottleneck may never look at its queue again, so the next request gets a new one.
    if (usesRedis(this.#source)) {
      this.#made = undefined;
      made?.close();
    }
    this.#host.limiterFailed(error);
  }
}
