import type Bottleneck from 'bottleneck';
import { isPlain, type Options } from '../config/merge.ts';
import type { SharedLimiter } from '../config/options.ts';
import { peerError } from '../config/peer.ts';
import { ConfigError } from '../errors.ts';

type Build = typeof Bottleneck;

/** A Bottleneck that this manager made, and so may reconfigure and must close. */
export interface Made {
  readonly instance: Bottleneck;
  close(): void;
}

export function usesRedis(limiter: SharedLimiter | Options | false | undefined): boolean {
  return isPlain(limiter) && (limiter.datastore === 'ioredis' || limiter.connection !== undefined);
}

/** Fails when the limiter is given, and not with its first task. */
export function checkLimiter(limiter: SharedLimiter | Options | false | undefined): void {
  if (!isPlain(limiter) || limiter.connection !== undefined) return;
  if (limiter.datastore === 'ioredis') redisClient(limiter);
  else if (limiter.datastore !== undefined && limiter.datastore !== 'local') {
    throw new ConfigError(`limiter.datastore must be "local" or "ioredis"; got "${limiter.datastore}"`);
  }
}

function redisClient(options: Options): unknown {
  try {
    return options.Redis ?? require('ioredis');
  } catch (cause) {
    throw peerError('ioredis', 'A limiter on Redis', cause);
  }
}

let light: Build | undefined;

/** Makes Bottleneck instances. All that come from one options object share one pair of Redis connections. */
export class Bottlenecks {
  readonly #connections = new Map<Options, Bottleneck.IORedisConnection>();
  readonly #onError: (error: unknown) => void;

  constructor(onError: (error: unknown) => void) {
    this.#onError = onError;
  }

  make(given: Options | undefined, settings: Options): Made {
    let instance: Bottleneck;
    if (given && usesRedis(given)) {
      const Full = require('bottleneck') as Build;
      instance = new Full({ ...given, connection: this.#connection(Full, given), ...settings });
      // The first job reports a failure to get ready.
      instance.ready().catch(() => {});
    } else {
      light ??= require('bottleneck/light') as Build;
      instance = new light({ ...given, ...settings });
    }
    const close = (): void => {
      // Without a job to drop or a heartbeat to stop there is nothing to release.
      if (!given && instance.empty() && instance.counts().RUNNING === 0) return;
      instance.stop().catch(() => {});
      // Unsubscribing while Redis is away would end in an unhandled rejection inside Bottleneck.
      const client = usesRedis(given) ? instance.clients().subscriber : undefined;
      if (!usesRedis(given) || client?.status === 'ready') Promise.resolve(instance.disconnect(false)).catch(() => {});
    };
    return { instance, close };
  }

  /** Keeps the process alive for Redis only while there is work. */
  keepAlive(alive: boolean): void {
    for (const [options, connection] of this.#connections) {
      if (options.client) continue;
      const { client, subscriber } = connection as unknown as Record<string, { stream?: NodeJS.RefCounted }>;
      for (const stream of [client?.stream, subscriber?.stream]) alive ? stream?.ref() : stream?.unref();
    }
  }

  async close(): Promise<void> {
    for (const [options, connection] of this.#connections) {
      const { client, subscriber } = connection as unknown as Record<'client' | 'subscriber', RedisClient>;
      // A round trip lets the last slots be freed before the connection goes.
      if (client.status === 'ready') await Promise.race([pingBoth(client, subscriber), deadline(1000)]);
      if (options.client) subscriber.disconnect();
      else await connection.disconnect(false);
    }
    this.#connections.clear();
  }

  #connection(Full: Build, given: Options): Bottleneck.IORedisConnection {
    if (given.connection) return given.connection as Bottleneck.IORedisConnection;
    let connection = this.#connections.get(given);
    if (!connection) {
      const { clientOptions = {}, clusterNodes, client } = given;
      const options = { Redis: redisClient(given), clientOptions, clusterNodes, client };
      connection = new Full.IORedisConnection(options);
      connection.on('error', this.#onError);
      this.#connections.set(given, connection);
    }
    return connection;
  }
}

interface RedisClient {
  status: string;
  ping(): Promise<unknown>;
  disconnect(): void;
}

async function pingBoth(client: RedisClient, subscriber: RedisClient): Promise<void> {
  await new Promise(setImmediate);
  await Promise.allSettled([client.ping(), subscriber.ping()]);
}

function deadline(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms).unref());
}
