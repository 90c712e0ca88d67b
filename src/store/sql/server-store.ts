import { ConfigError, messageOf, StoreError } from '../../errors.ts';
import { LONGEST_SLEEP, now } from '../../time/alarms.ts';
import type { Store, StoreWork } from '../contract.ts';
import type { Session } from './session.ts';
import { transactionOn } from './transaction.ts';

/** What an error of the driver means for a transaction. */
export type Trouble = 'duplicate' | 'conflict' | 'refused' | 'other';

/** Marks an error as the driver's, and not that of the work. */
class DriverError extends Error {}

/** Runs one call of the driver. It gives up on a server that does not answer, as behind a dead network. */
export type Guard = <T>(call: Promise<T>) => Promise<T>;

/** A connection that is ours until it is released. */
export interface Connection {
  /** Creates the tables or brings them up to date. Without `create`, they must be there. */
  prepare(create: boolean): Promise<void>;
  begin(write: boolean): Promise<Session>;
  end(statement: 'COMMIT' | 'ROLLBACK'): Promise<void>;
  release(broken: boolean): void;
}

/** The caller's connection, inside the caller's transaction. */
export interface Guest {
  /** Sets the savepoint `taskager`. `again`: an earlier try met a key that its snapshot did not show. */
  begin(again: boolean): Promise<Session>;
  run(sql: string): Promise<unknown>;
}

/** What differs between PostgreSQL and MySQL, outside of statements. */
export interface Server {
  /** For messages, without a password. */
  readonly label: string;
  readonly secrets: string[];
  connect(guard: Guard): Promise<Connection>;
  guest(connection: unknown, guard: Guard): Guest;
  classify(error: unknown): Trouble;
  listen(wake: () => void): void;
  /** It keeps no process alive, since it is not waited for to the end. */
  close(): Promise<void>;
}

const ANSWER_WITHIN = 30_000;
/** The same once the timeout of `stop()` has passed. */
const HURRIED_WITHIN = 3000;
/** Behind a dead network, a connection's goodbye is never answered. */
const CLOSE_WITHIN = 2000;
const MOST_CONFLICTS = 50;
/** A pool may hand out this many connections that died while they were idle. */
const MOST_STALE = 5;

/** A store on a database server: set-up, retries and errors, the same for each. */
export class ServerStore implements Store {
  readonly shared = true;
  readonly parallel = true;
  readonly waiting = 0;
  readonly #server: Server;
  readonly #create: boolean;
  readonly #guests = new WeakMap<object, Promise<unknown>>();
  readonly #watchdogs = new Set<Watchdog>();
  #patience = ANSWER_WITHIN;
  #deadline: NodeJS.Timeout | undefined;
  #prepared: Promise<void> | undefined;
  #everPrepared = false;

  constructor(server: Server, create: boolean) {
    this.#server = server;
    this.#create = create;
  }

  write<T>(work: StoreWork<T>, within?: unknown): Promise<T> {
    if (within === undefined) return this.#persist(true, work);
    if (typeof within !== 'object' || within === null)
      return Promise.reject(new ConfigError("transaction must be the driver's connection"));
    // Savepoints on one connection must not interleave.
    const result = Promise.resolve(this.#guests.get(within)).then(() => this.#visit(within, work));
    this.#guests.set(
      within,
      result.catch(() => {}),
    );
    return result;
  }

  read<T>(work: StoreWork<T>): Promise<T> {
    return this.#persist(false, work);
  }

  listen(wake: () => void): void {
    this.#server.listen(wake);
  }

  hurry(deadline: number): void {
    const shorten = (): void => {
      this.#patience = HURRIED_WITHIN;
      for (const guard of this.#watchdogs) guard.allow(HURRIED_WITHIN);
    };
    clearTimeout(this.#deadline);
    const left = Math.max(0, deadline - now());
    if (left <= LONGEST_SLEEP) this.#deadline = setTimeout(shorten, left).unref();
  }

  async close(): Promise<void> {
    await this.#prepared?.catch(ignore);
    clearTimeout(this.#deadline);
    let timer: NodeJS.Timeout | undefined;
    // Idle sockets keep no process alive, so the timer also does that while they close.
    const late = new Promise<void>((resolve) => {
      timer = setTimeout(resolve, CLOSE_WITHIN);
    });
    await Promise.race([this.#server.close(), late]);
    clearTimeout(timer);
  }

  /** Sets the store up, once. */
  prepare(): Promise<void> {
    this.#prepared ??= this.#connected((connection) => connection.prepare(this.#create)).then(
      () => {
        this.#everPrepared = true;
      },
      (error: unknown) => {
        this.#prepared = undefined;
        throw this.#explain(error, false);
      },
    );
    return this.#prepared;
  }

  async #persist<T>(write: boolean, work: StoreWork<T>): Promise<T> {
    await this.prepare();
    for (let conflicts = 0, stale = 0; ; ) {
      let stage = 'connecting' as 'connecting' | 'working' | 'committing';
      try {
        return await this.#connected(async (connection) => {
          stage = 'working';
          const result = await work(transactionOn(await connection.begin(write)));
          if (write) stage = 'committing';
          await connection.end('COMMIT');
          return result;
        });
      } catch (error) {
        const trouble = error instanceof DriverError ? this.#server.classify(error.cause) : undefined;
        const conflict = trouble === 'conflict' || trouble === 'duplicate';
        if (conflict && ++conflicts < MOST_CONFLICTS) {
          await new Promise((resolve) => setTimeout(resolve, Math.random() * 5 * conflicts));
          continue;
        }
        // Nothing has been committed, so another connection may safely try.
        const answered = error instanceof DriverError && error.message === '';
        if (trouble === 'other' && stage === 'working' && answered && ++stale < MOST_STALE) continue;
        throw this.#explain(error, stage === 'committing' && !conflict);
      }
    }
  }

  async #connected<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    const guard = watchdog(this.#patience);
    this.#watchdogs.add(guard);
    const connecting = this.#server.connect(guard);
    let connection: Connection | undefined;
    let broken = false;
    try {
      connection = await guard(connecting);
      return await work(connection);
    } catch (error) {
      if (!connection) connecting.then((late) => late.release(false), ignore);
      broken = error instanceof DriverError && this.#server.classify(error.cause) === 'other';
      if (!broken)
        broken = await (connection?.end('ROLLBACK').then(
          () => false,
          () => true,
        ) ?? false);
      throw error;
    } finally {
      guard.stop();
      this.#watchdogs.delete(guard);
      connection?.release(broken);
    }
  }

  async #visit<T>(within: object, work: StoreWork<T>): Promise<T> {
    const guard: Guard = (call) => call.catch((cause: unknown) => Promise.reject(new DriverError('', { cause })));
    const guest = this.#server.guest(within, guard);
    await this.prepare();
    for (let tries = 0; ; tries++) {
      let begun = false;
      try {
        const session = await guest.begin(tries > 0);
        begun = true;
        const result = await work(transactionOn(session));
        await guest.run('RELEASE SAVEPOINT taskager');
        return result;
      } catch (error) {
        if (begun) await guest.run('ROLLBACK TO SAVEPOINT taskager').catch(ignore);
        const trouble = error instanceof DriverError ? this.#server.classify(error.cause) : undefined;
        // Only the caller can run its transaction again, and it knows when by the driver's own error.
        if (trouble === 'conflict') throw (error as DriverError).cause;
        if (trouble !== 'duplicate' || tries >= 3) throw this.#explain(error, false);
      }
    }
  }

  #explain(error: unknown, uncertain: boolean): unknown {
    if (!(error instanceof DriverError)) return error;
    const { label, secrets } = this.#server;
    const reason = error.message || messageOf(error.cause);
    const clean = secrets.reduce((text, secret) => text.replaceAll(secret, '***'), reason);
    const refused = !this.#everPrepared && this.#server.classify(error.cause) === 'refused';
    const doubt = uncertain ? '. That was during a commit, which may have happened' : '';
    // The driver's error may hold the URL or the statement, so only its code is passed on.
    const cause = Object.assign(new Error(clean), { code: (error.cause as { code?: unknown } | undefined)?.code });
    return new StoreError(
      `${label} ${refused ? 'cannot be used' : 'is not available'}: ${clean}${doubt}`,
      refused ? 'UNUSABLE' : 'UNAVAILABLE',
      { cause },
    );
  }
}

function ignore(): void {}

type Watchdog = Guard & { allow(patience: number): void; stop(): void };

/** One timer for all calls on a connection. */
function watchdog(patience: number): Watchdog {
  let abandon: ((error: Error) => void) | undefined;
  const arm = (ms: number): NodeJS.Timeout =>
    setTimeout(() => abandon?.(new DriverError(`no answer within ${ms / 1000} s`)), ms);
  let timer = arm(patience);
  const guard: Guard = (call) =>
    new Promise((resolve, reject) => {
      abandon = reject;
      timer.refresh();
      call.then(resolve, (cause: unknown) =>
        reject(cause instanceof DriverError ? cause : new DriverError('', { cause })),
      );
    });
  const stop = (): void => clearTimeout(timer);
  const allow = (ms: number): void => {
    stop();
    timer = arm(ms);
  };
  return Object.assign(guard, { allow, stop });
}

/** A URL's place, for messages, and what must not be in them. */
export function describeUrl(kind: string, text: string): Pick<Server, 'label' | 'secrets'> {
  // A socket's path goes in the query, and the host is then empty.
  const url = URL.parse(text) ?? URL.parse(text.replace('@/', '@localhost/'));
  // A bare # / or ? in a password ends the host early, and the password would then be shown as part of the place.
  if (!url || `${url.pathname}${url.search}${url.hash}`.includes('@'))
    throw new ConfigError(
      `The store's ${kind} URL is not valid. In a password or a parameter, write # / ? @ % as %23 %2F %3F %40 %25.`,
    );
  return { label: `${kind} at ${url.host || 'its socket'}${url.pathname}`, secrets: secretsOf(url) };
}

/** The forms that a URL's password can take in a message. */
export function secretsOf(url: URL): string[] {
  return [
    url.password,
    url.searchParams.get('password') ?? '',
    new URLSearchParams(`p=${url.password.replaceAll('+', '%2B').replaceAll('&', '%26')}`).get('p') as string,
  ].filter(Boolean);
}
