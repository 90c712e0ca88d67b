import type Bottleneck from 'bottleneck';
import type { Options } from '../config/merge.ts';
import { peerError } from '../config/peer.ts';
import { invalid, messageOf } from '../errors.ts';

/** The part of an ioredis client that is used here. */
interface Client {
  status: string;
  isCluster?: boolean;
  stream?: { unref(): void };
  reconnectTimeout?: NodeJS.Timeout | null;
  on(event: string, listener: (error: unknown) => void): unknown;
  duplicate(options?: Options): Client;
  unsubscribe(channel: string): Promise<unknown>;
  ping(): Promise<unknown>;
  disconnect(): void;
}
type ClientClass = new (address: unknown, options?: Options) => Client;

/** Commands wait for Redis however long it is away. One that gave up might be the one that frees a slot. */
const PATIENT = {
  maxRetriesPerRequest: null,
  commandTimeout: undefined,
  enableOfflineQueue: true,
  autoResendUnfulfilledCommands: true,
  lazyConnect: false,
  disconnectTimeout: 0,
  retryStrategy: (tries: number): number => Math.min(50 * tries, 1000),
};
const SILENT_SECONDS = 5;
/** A request under way takes three round trips to get its slot and give it back. */
const LAST_ROUND_TRIPS = 4;
const LONGEST_FAREWELL = 1000;

function clientClass(given: Options): ClientClass {
  try {
    return (given.Redis ?? require('ioredis')) as ClientClass;
  } catch (cause) {
    throw peerError('ioredis', 'A limiter on Redis', cause);
  }
}

export function checkRedis(given: Options): void {
  const client = given.client as Partial<Client> | undefined;
  if (!client) clientClass(given);
  else if (typeof client.duplicate !== 'function' || client.isCluster) {
    throw invalid('limiter.client', 'an ioredis client of a single server or of Sentinel', client.constructor?.name);
  }
}

function connect(given: Options): Client {
  if (given.client) return (given.client as Client).duplicate(PATIENT);
  const Redis = clientClass(given);
  const address = given.clientOptions;
  return typeof address === 'string' ? new Redis(address, PATIENT) : new Redis({ ...(address as Options), ...PATIENT });
}

/** A Bottleneck on Redis. There is one for each id, since a connection delivers an id's messages to only one. */
export interface Remote {
  readonly id: string;
  readonly instance: Bottleneck;
  /** Each is told when the instance can no longer be trusted to answer: with an error, or none to just ask again. */
  readonly users: Set<(error?: unknown) => void>;
  /** Whether its jobs hold slots that others wait for. */
  readonly holdsSlots: boolean;
}

/**
 * The two connections that Bottleneck needs. They are made here and handed to it, so that they can outlast an
 * outage, say why they are down, and keep no idle process alive.
 */
export class RedisConnection {
  readonly #Bottleneck = require('bottleneck') as typeof Bottleneck;
  readonly #client: Client;
  readonly #connection: Bottleneck.IORedisConnection;
  readonly #remotes = new Map<string, Remote>();
  readonly #cleared = new Set<string>();
  readonly #onError: (error: unknown) => void;
  /** What was said about this outage, so that each new try to connect does not say it again. */
  readonly #reported = new Set<string>();
  #watch: NodeJS.Timeout | undefined;
  #silence = 0;
  #closed = false;

  constructor(given: Options, onError: (error: unknown) => void) {
    this.#onError = onError;
    const client = this.#adopt(connect(given));
    const subscriber = this.#adopt(connect(given));
    client.duplicate = () => subscriber;
    // Bottleneck leaves a rejection of this unhandled, and forgets an id's listener only once it resolves, by
    // when that may be the next instance's.
    const unsubscribe = subscriber.unsubscribe.bind(subscriber);
    subscriber.unsubscribe = async (channel) => void unsubscribe(channel).catch(() => {});
    this.#client = client;
    this.#connection = new this.#Bottleneck.IORedisConnection({ client, Redis: client.constructor });
    this.#connection.on('error', (error) => this.#report(error));
  }

  /** The Bottleneck of `options.id`, until `leave()` or until `user` is called. */
  join(options: Options, holdsSlots: boolean, user: (error?: unknown) => void): Remote {
    const id = String(options.id);
    let remote = this.#remotes.get(id);
    if (!remote) {
      // Instances come and go, and only the first may wipe what Redis holds.
      const clearDatastore = options.clearDatastore === true && !this.#cleared.has(id);
      if (clearDatastore) this.#cleared.add(id);
      const instance = new this.#Bottleneck({ ...options, id, clearDatastore, connection: this.#connection });
      const made: Remote = { id, instance, users: new Set(), holdsSlots };
      instance.on('error', (error) => this.fail(made, error));
      instance.ready().catch((error: unknown) => this.fail(made, error));
      this.#remotes.set(id, made);
      remote = made;
    }
    remote.users.add(user);
    return remote;
  }

  leave(remote: Remote, user: (error?: unknown) => void): void {
    remote.users.delete(user);
    this.#whenReady(remote, () => remote.users.size === 0 && this.#retire(remote));
  }

  /** After a failure Bottleneck may never look at its queue again, so its users get a new one. */
  fail(remote: Remote, error: unknown): void {
    // Redis has lost or expired the keys. Bottleneck would mend that, but does not know how Redis 7 words it.
    const forgotten = /SETTINGS_KEY_NOT_FOUND|UNKNOWN_CLIENT/.test(messageOf(error));
    this.#retire(remote, forgotten ? undefined : error);
  }

  /** While there is work, a timer keeps the process alive and notices a Redis that is connected but silent. */
  keepAlive(busy: boolean): void {
    if (busy) this.#watch ??= setInterval(() => this.#probe(), 1000);
    else if (this.#watch) void this.#settle();
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#settle();
    for (const remote of this.#remotes.values()) this.#retire(remote);
    await this.#connection.disconnect(false);
  }

  #adopt(client: Client): Client {
    let reconnected = false;
    client.on('connect', () => client.stream?.unref());
    client.on('reconnecting', () => client.reconnectTimeout?.unref());
    client.on('ready', () => {
      this.#reported.clear();
      // Messages that a slot came free were missed meanwhile, and Redis may have come back empty.
      for (const remote of reconnected ? [...this.#remotes.values()] : []) {
        this.#whenReady(remote, () => this.#retire(remote));
      }
      reconnected = true;
    });
    return client;
  }

  /** An instance that is disconnected before it is ready subscribes afterwards, in place of its successor. */
  #whenReady(remote: Remote, then: () => unknown): void {
    remote.instance.ready().then(then, () => {});
  }

  #retire(remote: Remote, error?: unknown): void {
    if (this.#remotes.get(remote.id) !== remote) return;
    this.#remotes.delete(remote.id);
    // stop() clears the timer of a job that waits for its turn, but never frees that job's slot.
    if (!remote.holdsSlots) remote.instance.stop().catch(() => {});
    void remote.instance.disconnect(false);
    for (const user of [...remote.users]) user(error);
  }

  #report(error: unknown): void {
    const message = messageOf(error);
    if (this.#closed || this.#reported.has(message)) return;
    this.#reported.add(message);
    this.#onError(error);
  }

  #probe(): void {
    if (this.#client.status !== 'ready' && this.#reported.size > 0) return;
    if (this.#silence++ === SILENT_SECONDS) this.#report(new Error(`Redis has not answered for ${SILENT_SECONDS} s`));
    if (this.#silence > 1) return;
    const answered = (): void => {
      if (this.#silence > SILENT_SECONDS) this.#reported.clear();
      this.#silence = 0;
    };
    this.#client.ping().then(answered, answered);
  }

  /** Ends the watch, and gives the last slots the time to be freed. */
  #settle(): Promise<void> {
    clearInterval(this.#watch);
    this.#watch = undefined;
    return new Promise((resolve) => {
      const deadline = setTimeout(resolve, LONGEST_FAREWELL);
      const roundTrips = async (): Promise<void> => {
        for (let trip = 0; trip < LAST_ROUND_TRIPS && this.#client.status === 'ready'; trip++) {
          await new Promise((next) => setTimeout(next, 2));
          await this.#client.ping().catch(() => {});
        }
        clearTimeout(deadline);
        resolve();
      };
      void roundTrips();
    });
  }
}
