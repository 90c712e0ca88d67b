import { isPlain, type Options } from '../config/merge.ts';
import type { SharedLimiter } from '../config/options.ts';
import type { ChannelSettings } from '../config/settings.ts';
import { type Bottlenecks, usesRedis } from './bottlenecks.ts';
import type { Gate, Permit } from './gate.ts';

export type { Permit };

/** Bottleneck takes about 3 ms to grant a permit, so it is asked this long before the start is due. */
export const LEAD = 6;
/** A permit that nobody else could use is asked for sooner, so that a busy machine does not make it late. */
const OWN_LEAD = 50;
/** Bottleneck cannot keep a shorter ratelimit. */
const SHORTEST_RATELIMIT = 10;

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
  readonly #host: LimiterHost;
  readonly #source: SharedLimiter | Options | undefined;
  #settings: Options;
  #gate: Gate | undefined;
  #asking = false;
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

  /** How long before a start is due its permit is asked for. */
  get lead(): number {
    return this.given ? LEAD : OWN_LEAD;
  }

  /** Whether dropping it would lose a reservoir. */
  get stateful(): boolean {
    return isPlain(this.#source) && !usesRedis(this.#source);
  }

  ask(): void {
    if (this.#asking || this.permit) return;
    this.#asking = true;
    this.#gate ??= this.#host.bottlenecks.open(this.#source, this.#settings);
    this.#gate.request(
      (permit) => {
        if (this.#closed) return permit();
        this.#asking = false;
        this.permit = permit;
        this.#host.permitArrived();
      },
      (error) => {
        this.#asking = false;
        if (!this.#closed) this.#host.limiterFailed(error);
      },
    );
  }

  take(): Permit | undefined {
    const { permit } = this;
    this.permit = undefined;
    return permit;
  }

  /** The channel has no use for a start now, so it keeps nothing that others could use. */
  standDown(): void {
    if (this.given) this.take()?.();
    if (!this.#asking || !this.#gate?.withdraw) return;
    this.#asking = false;
    this.#gate.withdraw();
  }

  /** Gives the user's limiter new limits, and keeps its state. */
  update(settings: Options): void {
    this.#settings = settings;
    this.#gate?.update(settings);
  }

  close(): void {
    this.#closed = true;
    this.take()?.();
    this.#gate?.close();
  }
}
