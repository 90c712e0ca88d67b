import { StoreError } from '../../errors.ts';
import { Manager, type Task } from '../../index.ts';
import type { NamedTasks } from '../../named/named-tasks.ts';
import { digest } from '../../store/json.ts';
import { outcome, type Payload, type Visit } from '../visit.ts';
import { channelOf } from '../web-url.ts';
import { HostLimits } from './host-limits.ts';
import { type Answer, Journal, type Request } from './journal.ts';

const TASKS_AT_ONCE = 500;
const BODIES_AT_ONCE = 4;
const CHARACTERS_AT_ONCE = 1024 * 1024;
/** Answers that are not entered are lost with the process, so at this many no more requests start. */
const MOST_UNENTERED = 32;
const MOST_PAGES = 256;
const SWEEP_EVERY = 1000;
const OUTAGE_REST = 500;
/** No real host has a longer name, and no store takes one. */
const LONGEST_CHANNEL = 255;

export interface Job {
  command: 'crawl' | 'fetch';
  /** What makes two runs the same crawl or fetch. */
  identity: unknown;
  /** Is given every answer in the store, in the journal's order, whichever process got it and whenever. */
  visited(visit: Visit): void;
  /** How many answers are still owed. */
  owed(): number;
}

export interface Surroundings {
  signal: AbortSignal;
  withBody: boolean;
  /** Pending while the reader of the results is behind. */
  drained(): Promise<void> | undefined;
  /** Holds new requests back, or lets them go. */
  hold(held: boolean): void;
  warn(message: string): void;
}

/** Visits URLs as stored tasks, and follows the journal of their answers. */
export class StoredVisits {
  readonly #manager: Manager;
  readonly #named: NamedTasks;
  readonly #limits: HostLimits;
  readonly #run: Surroundings;
  readonly #requests: Request[] = [];
  readonly #answers: Answer[] = [];
  #reachedPage = 0;
  #pagesAtOnce = 2;
  /** Ids from pages that have been read, whose answers the job has yet to get. */
  #unread: number[] = [];
  #sweepAt = 0;
  #hasNews = false;
  #wake = () => {};
  #roomMade = () => {};

  constructor(manager: Manager, run: Surroundings) {
    this.#manager = manager;
    this.#named = Manager.partsOf(manager).named;
    this.#limits = new HostLimits(this.#named);
    this.#run = run;
    run.signal.addEventListener('abort', () => {
      this.#poke();
      this.#roomMade();
    });
  }

  /** Returns a promise once enough is waiting to be stored. A caller with no end of URLs awaits it. */
  request(key: string, payload: Payload): Promise<void> | undefined {
    this.#requests.push({ key, payload, channel: channelOf(payload.url).slice(0, LONGEST_CHANNEL) });
    this.#poke();
    if (this.#requests.length < 2 * TASKS_AT_ONCE || this.#run.signal.aborted) return undefined;
    return new Promise((resolve) => {
      this.#roomMade = resolve;
    });
  }

  /** Works until nothing is owed or the run is cut short. `feed` makes the first requests. */
  async complete(job: Job, feed: () => void | Promise<void>): Promise<void> {
    const { signal, withBody, warn } = this.#run;
    const journal = new Journal(`taskager.${job.command}.${digest([job.identity, withBody]).slice(0, 12)}`);
    // A store that cannot be reached at the start is an error. Later it is waited for.
    const resuming = await this.#named.store.read((tx) => journal.begun(tx));
    const inForce = await this.#named.store.write((tx) => this.#limits.inForce(tx, journal.name));
    // A crawl must first catch up, to learn whether its --depth and --max-pages leave it anything to ask for.
    const atOnce = inForce && (!resuming || job.command === 'fetch');
    if (resuming) warn(`Resuming ${journal.name}: the answers in the store are not asked for again`);

    let fed = false;
    let failure: { error: unknown } | undefined;
    (async () => feed())()
      .catch((error) => {
        failure = { error };
      })
      .then(() => {
        fed = true;
        this.#poke();
      });

    let working = false;
    let away = false;
    while (!signal.aborted) {
      if (failure) throw failure.error;
      this.#hasNews = false;
      try {
        await this.#enter(journal);
        const behind = await this.#follow(journal, job);
        if (fed && !failure && !behind && job.owed() <= 0) return;
        await this.#store(journal);
        await this.#sweep(journal);
        away = false;
        // The tasks of an earlier run wait until their hosts have this run's limits.
        if (!working && (atOnce || (fed && !behind && this.#requests.length === 0))) {
          if (!inForce) await this.#named.store.write((tx) => this.#limits.settle(tx, journal.name));
          this.#work(journal, job);
          working = true;
        }
        if (behind || this.#requests.length > 0) continue;
      } catch (error) {
        if (!(error instanceof StoreError) || error.code === 'ERR_TASKAGER_STORE_UNUSABLE') throw error;
        if (!away) warn(`Waiting for the store: ${error.message}`);
        away = true;
        this.#hasNews = false;
      }
      await this.#rest(away ? OUTAGE_REST : Manager.partsOf(this.#manager).engine.settings.pollInterval);
    }
    // What is not entered would be asked for again.
    if (away) return;
    await this.#enter(journal);
    await this.#follow(journal, job);
  }

  #work({ name }: Journal, { command }: Job): void {
    const visitOf = (task: Task): Visit => {
      const { record, links } = outcome(task.payload as Payload, task, this.#run.withBody);
      return { record, links: command === 'crawl' ? links : [] };
    };
    // The manager also tells of tasks that it failed for a dead worker. Those have no answer.
    const started = new WeakMap<Task, Visit | undefined>();
    const ended = (task: Task): void => {
      if (!started.has(task)) return;
      const visit = (task.status === 'completed' && started.get(task)) || visitOf(task);
      this.#answers.push({ id: Number(task.id), json: JSON.stringify(visit) });
      this.#run.hold(this.#answers.length >= MOST_UNENTERED);
      this.#poke();
    };
    this.#manager.on('taskStarted', (task) => task.name === name && started.set(task, undefined));
    this.#manager.on('taskDone', ended).on('taskFailed', ended);
    // The answer goes round the result, which maxPayload bounds.
    this.#manager.use(name, (task) => {
      const visit = visitOf(task);
      started.set(task, visit);
      return visit.record.status ?? null;
    });
  }

  async #enter(journal: Journal): Promise<void> {
    for (let left = this.#answers.length; left > 0; ) {
      let size = 0;
      const fits = ({ json }: Answer, index: number): boolean => {
        size += json.length;
        return index === 0 || size <= CHARACTERS_AT_ONCE;
      };
      const answers = this.#answers.slice(0, TASKS_AT_ONCE).filter(fits);
      await this.#named.write((ledger) => journal.enter(ledger, answers));
      left -= this.#answers.splice(0, answers.length).length;
      this.#run.hold(this.#answers.length >= MOST_UNENTERED);
    }
  }

  async #store(journal: Journal): Promise<void> {
    const requests = this.#requests.slice(0, TASKS_AT_ONCE);
    if (requests.length === 0) return;
    await this.#named.write(async (ledger) => {
      await journal.request(ledger, requests);
      await this.#limits.apply(
        ledger.tx,
        requests.map(({ channel }) => channel),
      );
    });
    this.#requests.splice(0, requests.length);
    this.#roomMade();
  }

  /** Passes on some of the answers that are new here, and returns whether there may be more. */
  async #follow(journal: Journal, job: Job): Promise<boolean> {
    const { store } = this.#named;
    let more = true;
    if (this.#unread.length === 0) {
      const pages = await store.read((tx) => journal.pages(tx, this.#reachedPage, this.#pagesAtOnce));
      more = pages.length === this.#pagesAtOnce;
      this.#pagesAtOnce = Math.min(2 * pages.length + 2, MOST_PAGES);
      this.#reachedPage += pages.length;
      this.#unread = pages.flat();
    }
    while (this.#unread.length > 0) {
      const ids = this.#unread.slice(0, this.#run.withBody ? BODIES_AT_ONCE : TASKS_AT_ONCE);
      for (const visit of await store.read((tx) => journal.visits(tx, ids))) job.visited(visit);
      this.#unread.splice(0, ids.length);
      await this.#run.drained();
      if (this.#run.signal.aborted) break;
    }
    return more;
  }

  async #sweep(journal: Journal): Promise<void> {
    const began = performance.now();
    if (began < this.#sweepAt) return;
    const { lease } = Manager.partsOf(this.#manager).engine.settings;
    const strays = await this.#named.store.read((tx) => journal.strays(tx, lease));
    // The search grows with the store, so it is held to a small share of the time.
    this.#sweepAt = began + Math.max(SWEEP_EVERY, 30 * (performance.now() - began));
    if (strays.length > 0) await this.#named.write((ledger) => journal.recover(ledger, strays));
  }

  #poke(): void {
    this.#hasNews = true;
    this.#wake();
  }

  async #rest(ms: number): Promise<void> {
    if (this.#hasNews) return;
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, ms);
      this.#wake = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }
}
