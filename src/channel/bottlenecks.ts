import { isDeepStrictEqual } from 'node:util';
import { nearMiss, period } from '../config/checks.ts';
import { isPlain, type Options } from '../config/merge.ts';
import type { SharedLimiter } from '../config/options.ts';
import { ConfigError, invalid, show } from '../errors.ts';
import type { Gate } from './gate.ts';
import { LocalGate, ReservoirGate, SharedGate } from './local-gates.ts';
import { checkRedis, RedisConnection } from './redis-connection.ts';
import { RedisGate } from './redis-gate.ts';

/** Bottleneck passes over any other key in silence, and a typo must not switch a limit off. */
const LIMITER_KEYS = `
  minTime maxConcurrent highWater strategy penalty reservoir reservoirRefreshInterval reservoirRefreshAmount
  reservoirIncreaseInterval reservoirIncreaseAmount reservoirIncreaseMaximum id timeout heartbeatInterval
  trackDoneStatus Promise datastore Redis client clientOptions clientTimeout clearDatastore expiration`
  .trim()
  .split(/\s+/);

export function usesRedis(limiter: SharedLimiter | Options | false | undefined): boolean {
  return isPlain(limiter) && limiter.datastore === 'ioredis';
}

/** Fails when the limiter is given, and not with its first task. */
export function checkLimiter(limiter: SharedLimiter | Options | false | undefined): void {
  if (!isPlain(limiter)) return;
  for (const [key, value] of Object.entries(limiter)) {
    if (value === undefined || LIMITER_KEYS.includes(key)) continue;
    const near = nearMiss(key, LIMITER_KEYS);
    const hint = near ? `Did you mean "${near}"?` : 'If Bottleneck knows it, give a Bottleneck instance that has it.';
    throw new ConfigError(`Unknown limiter option ${show(key)}. ${hint}`);
  }
  if (usesRedis(limiter)) {
    if (limiter.expiration !== undefined) period(limiter.expiration, 'limiter.expiration');
    checkRedis(limiter);
  } else if (limiter.datastore !== undefined && limiter.datastore !== 'local') {
    throw invalid('limiter.datastore', '"local" or "ioredis"', limiter.datastore);
  } else if (limiter.client || limiter.clientOptions) {
    throw new ConfigError('A limiter with client or clientOptions needs datastore: "ioredis", or it shares nothing');
  }
}

/** Opens the gates of a manager's channels. All that name the same Redis share one pair of connections. */
export class Bottlenecks {
  readonly #connections: { address: unknown; connection: RedisConnection }[] = [];
  readonly #onError: (error: unknown) => void;
  #busy = false;

  constructor(onError: (error: unknown) => void) {
    this.#onError = onError;
  }

  open(source: SharedLimiter | Options | undefined, settings: Options): Gate {
    if (source && !isPlain(source)) return new SharedGate(source as SharedLimiter);
    if (source && usesRedis(source)) return new RedisGate(this.#connection(source), source, settings);
    const refills = source?.reservoirRefreshInterval ?? source?.reservoirIncreaseInterval;
    return refills ? new ReservoirGate(source, settings) : new LocalGate(source, settings);
  }

  /** Keeps the process alive for Redis only while there is work. */
  keepAlive(busy: boolean): void {
    this.#busy = busy;
    for (const { connection } of this.#connections) connection.keepAlive(busy);
  }

  async close(): Promise<void> {
    await Promise.all(this.#connections.splice(0).map(({ connection }) => connection.close()));
  }

  #connection(given: Options): RedisConnection {
    const address = given.client ?? given.clientOptions;
    const same = (other: unknown): boolean => (given.client ? other === address : isDeepStrictEqual(other, address));
    const known = this.#connections.find((entry) => same(entry.address));
    if (known) return known.connection;
    const connection = new RedisConnection(given, this.#onError);
    connection.keepAlive(this.#busy);
    this.#connections.push({ address, connection });
    return connection;
  }
}
