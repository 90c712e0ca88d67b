import type { Manager } from '../index.ts';
import type { RequestFlags } from './flags.ts';
import { Output } from './report/output.ts';
import { printable } from './report/printable.ts';
import { Progress } from './report/progress.ts';
import { redact } from './report/redact.ts';
import { summary } from './report/summary.ts';
import { Tally } from './report/tally.ts';
import { type Job, StoredVisits } from './stored/stored-visits.ts';
import { type Payload, type UrlRecord, type Visit, visit } from './visit.ts';
import { createWebManager } from './web-manager.ts';
import { channelOf } from './web-url.ts';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** What `crawl` and `fetch` share: a manager, the output, the progress display and the ways in which a run ends. */
export class Run {
  readonly progress: Progress;
  /** The limit for one host, wherever it was set. */
  readonly concurrency: number;
  /** With a store, URLs are requested here and not through `visit`. */
  readonly stored: StoredVisits | undefined;
  readonly #manager: Manager;
  readonly #output: Output;
  readonly #withBody: boolean;
  readonly #tally = new Tally();
  readonly #stop = new AbortController();
  readonly #holders = new Set<string>();
  #unfinished = 0;
  #wake = () => {};
  #backedUp: { drained: Promise<void>; resolve(): void } | undefined;
  #failure: unknown;
  #interrupted = false;
  #closing = false;

  constructor(flags: RequestFlags, { crawling }: { crawling: boolean }) {
    const { manager, concurrency, hasStore } = createWebManager(flags, crawling);
    this.#manager = manager;
    this.concurrency = concurrency;
    this.#withBody = flags.body === true;
    if (hasStore) {
      this.stored = new StoredVisits(manager, {
        signal: this.signal,
        withBody: this.#withBody,
        drained: () => this.#backedUp?.drained,
        hold: (held) => this.#hold('store', held),
        warn: (message) => this.warn(redact(message)),
      });
    }
    this.signal.addEventListener('abort', () => this.#backedUp?.resolve());
    this.#output = new Output(flags.out, hasStore, {
      full: () => this.signal.aborted || this.#holdBack(),
      drained: () => {
        this.#backedUp?.resolve();
        this.#hold('output', false);
      },
      failed: (error) => {
        // A reader such as `head` closes the pipe when it has what it wants.
        if (error.code === 'EPIPE') this.#stop.abort();
        else this.#fail(new Error(`cannot write the results: ${error.message}`, { cause: error }));
      },
    });
    this.progress = new Progress(manager, this.#tally);
    manager.on('taskRetry', (task) => this.#tally.retried(task.channel));
    manager.on('error', (error) => this.warn(redact(error instanceof Error ? error.message : String(error))));
  }

  /** Aborted when the run is cut short. */
  get signal(): AbortSignal {
    return this.#stop.signal;
  }

  visit(payload: Payload, then: (visit: Visit) => void): void {
    if (this.signal.aborted) return;
    this.#unfinished++;
    visit(this.#manager, payload, this.#withBody)
      .then((result) => {
        if (this.signal.aborted) return;
        then(result ?? { record: { url: payload.url, error: 'cancelled' }, links: [] });
        if (--this.#unfinished === 0) this.#wake();
      })
      .catch((error) => this.#fail(error));
  }

  write(record: UrlRecord): void {
    this.#tally.add(channelOf(record.url), record);
    if (this.#output.isTerminal) this.progress.above(() => this.#output.write(record));
    else this.#output.write(record);
  }

  warn(message: string): void {
    this.progress.above(() => process.stderr.write(`${printable(message)}\n`));
  }

  /** Calls `feed`, waits for the visits that follow from it, and closes everything however the run ends. */
  async through(feed: () => void | Promise<void>, job?: Job): Promise<void> {
    // With the listeners gone, a later Ctrl-C ends the process at once, even if nobody reads its output.
    const unlisten = () => {
      for (const signal of SIGNALS) process.off(signal, interrupt);
    };
    const interrupt = () => {
      // Not at once: under npm one Ctrl-C arrives twice, from the terminal and from npm.
      setTimeout(unlisten, 1000).unref();
      this.#interrupted = true;
      this.#stop.abort();
    };
    for (const signal of SIGNALS) process.on(signal, interrupt);

    await new Promise<void>((resolve) => {
      // A stored run heeds the signal itself, and first saves the answers that it has.
      if (!this.stored) this.signal.addEventListener('abort', () => resolve());
      this.#finish(feed, job)
        .catch((error) => this.signal.aborted || this.#fail(error))
        .then(() => resolve());
    });
    this.#closing = true;
    this.progress.end();
    await this.#manager.stop({ timeout: 0 });
    await this.#output.close();
    if (!this.#interrupted) unlisten();

    if (!this.#failure || this.#tally.total.urls > 0) process.stderr.write(`${summary(this.#tally, this.#ending())}\n`);
    if (this.#failure) throw this.#failure;
    if (this.#interrupted) process.exitCode = 1;
  }

  #holdBack(): void {
    let resolve = () => {};
    const drained = new Promise<void>((done) => {
      resolve = done;
    });
    this.#backedUp = { drained, resolve };
    this.#hold('output', true);
  }

  #hold(by: 'output' | 'store', held: boolean): void {
    if (this.#holders.has(by) === held || this.signal.aborted || this.#closing) return;
    if (held) this.#holders.add(by);
    else this.#holders.delete(by);
    if (this.#holders.size > 0) this.#manager.pause();
    else this.#manager.resume();
  }

  async #finish(feed: () => void | Promise<void>, job: Job | undefined): Promise<void> {
    if (this.stored && job) {
      this.progress.backlog = (host) => {
        const [waiting, running] = this.#manager.stats();
        return host === undefined ? Math.max(job.owed() - waiting - running, 0) : 0;
      };
      await this.stored.complete(job, feed);
      if (!this.signal.aborted) this.#output.finished();
      return;
    }
    await feed();
    if (this.#unfinished === 0) return;
    await new Promise<void>((resolve) => {
      this.#wake = resolve;
    });
  }

  #ending(): string {
    if (this.#failure) return 'Stopped';
    if (this.#interrupted) return 'Interrupted';
    return this.signal.aborted ? 'Output closed' : 'Finished';
  }

  #fail(error: unknown): void {
    this.#failure ??= error;
    this.#stop.abort();
  }
}
