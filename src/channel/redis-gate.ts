import type { Options } from '../config/merge.ts';
import { parseDuration } from '../time/duration.ts';
import type { Gate, Permit } from './gate.ts';
import type { RedisConnection, Remote } from './redis-connection.ts';

/** Redis frees the slot of a process that died after this long. */
const DEFAULT_EXPIRATION = 600_000;
/** What a reservoir is refilled by. Its level is state, and is never set again. */
const REFILL = /^reservoir(Refresh|Increase)/;

interface Request {
  grant(permit: Permit): void;
  fail(error: unknown): void;
  slot?: Permit;
}

/**
 * A channel's limits in Redis, as two Bottlenecks: a request takes a slot from one, then waits for its turn in the
 * other. A single one holds the slot during that wait, and cannot give it back if the process stops meanwhile.
 */
export class RedisGate implements Gate {
  readonly #connection: RedisConnection;
  readonly #given: Options;
  readonly #expiration: number;
  #settings: Options;
  #joined: { turns: Remote; slots: Remote | undefined; ready: Promise<unknown> } | undefined;
  #request: Request | undefined;
  /** Whether the user has changed the ratelimit. Otherwise 0 is only the default, and overwrites nobody's. */
  #changed = false;

  constructor(connection: RedisConnection, given: Options, settings: Options) {
    this.#connection = connection;
    this.#given = given;
    this.#settings = settings;
    this.#expiration = Math.ceil(parseDuration(given.expiration ?? DEFAULT_EXPIRATION));
  }

  request(grant: Request['grant'], fail: Request['fail']): void {
    const request: Request = { grant, fail };
    this.#request = request;
    this.#joined ??= this.#join();
    const { turns, slots, ready } = this.#joined;
    const open = (): boolean => this.#request === request;
    const schedule = (remote: Remote, job: () => Promise<void>): void => {
      let ran = false;
      const run = (): Promise<void> => {
        ran = true;
        return open() ? job() : Promise.resolve();
      };
      remote.instance
        .schedule({ expiration: this.#expiration }, run)
        .catch((error: unknown) => !ran && open() && this.#connection.fail(remote, error));
    };
    const takeTurn = (): void =>
      schedule(turns, async () => {
        this.#request = undefined;
        grant(request.slot ?? (() => {}));
      });
    const takeSlot = (): Promise<void> =>
      new Promise((release) => {
        request.slot = release;
        takeTurn();
      });
    void ready.then(() => open() && (slots ? schedule(slots, takeSlot) : takeTurn()));
  }

  /** Bottleneck cannot take one job back, so the gate leaves the instances that have it. */
  withdraw(): void {
    this.#request?.slot?.();
    this.#request = undefined;
    const { turns, slots } = this.#joined ?? {};
    this.#joined = undefined;
    for (const remote of [turns, slots]) if (remote) this.#connection.leave(remote, this.#lost);
  }

  update(settings: Options): void {
    this.#changed ||= settings.minTime !== this.#settings.minTime;
    this.#settings = settings;
    this.#lost();
  }

  close(): void {
    this.withdraw();
  }

  readonly #lost = (error?: unknown): void => {
    const request = this.#request;
    this.withdraw();
    if (error) request?.fail(error);
    else if (request) this.request(request.grant, request.fail);
  };

  #join(): { turns: Remote; slots: Remote | undefined; ready: Promise<unknown> } {
    const { maxConcurrent, ...options } = { ...this.#given, ...this.#settings } as Options;
    const { id, minTime, reservoir, clearDatastore } = options;
    // The keys of an unused channel expire, unless they hold a reservoir. Refills are noticed at a heartbeat.
    const timeout = Math.max(this.#expiration, DEFAULT_EXPIRATION) + Number(minTime);
    const upkeep = reservoir === undefined ? { timeout } : { heartbeatInterval: 250 };
    const turns = this.#connection.join({ ...upkeep, ...options }, false, this.#lost);
    const slotOptions = { id: `${id}:slots`, maxConcurrent, timeout, clearDatastore, heartbeatInterval: 1000 };
    const slots = maxConcurrent ? this.#connection.join(slotOptions, true, this.#lost) : undefined;

    // Redis keeps the settings of whoever came first; the latest must win.
    const tell = (remote: Remote, settings: Options): Promise<unknown> =>
      Promise.resolve(Object.keys(settings).length > 0 && remote.instance.updateSettings(settings)).catch(
        (error: unknown) => this.#connection.fail(remote, error),
      );
    const pace = Object.fromEntries(Object.entries(options).filter(([key]) => REFILL.test(key)));
    if (minTime || this.#changed) pace.minTime = minTime;
    return { turns, slots, ready: Promise.all([tell(turns, pace), slots && tell(slots, { maxConcurrent })]) };
  }
}
