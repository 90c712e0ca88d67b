import type { Manager } from '../index.ts';
import type { RequestFlags } from './flags.ts';
import { Output } from './report/output.ts';
import { printable } from './report/printable.ts';
import { Progress } from './report/progress.ts';
import { summary } from './report/summary.ts';
import { Tally } from './report/tally.ts';
import { type Payload, type UrlRecord, type Visit, visit } from './visit.ts';
import { createWebManager } from './web-manager.ts';
import { channelOf } from './web-url.ts';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** What `crawl` and `fetch` share: a manager, the output, the progress display and the ways in which a run ends. */
export class Run {
  readonly progress: Progress;
  /** The limit for one host, wherever it was set. */
  readonly concurrency: number;
  readonly #manager: Manager;
  readonly #output: Output;
  readonly #withBody: boolean;
  readonly #tally = new Tally();
  readonly #stop = new AbortController();
  #unfinished = 0;
  #wake = () => {};
  #failure: unknown;
  #interrupted = false;

  constructor(flags: RequestFlags, { crawling }: { crawling: boolean }) {
    const { manager, concurrency } = createWebManager(flags, crawling);
    this.#manager = manager;
    this.concurrency = concurrency;
    this.#withBody = flags.body === true;
    this.#output = new Output(flags.out, {
      full: () => this.signal.aborted || manager.pause(),
      drained: () => this.signal.aborted || manager.resume(),
      failed: (error) => {
        // A reader such as `head` closes the pipe when it has what it wants.
        if (error.code === 'EPIPE') this.#stop.abort();
        else this.#fail(new Error(`cannot write the results: ${error.message}`, { cause: error }));
      },
    });
    this.progress = new Progress(manager, this.#tally);
    manager.on('taskRetry', (task) => this.#tally.retried(task.channel));
    manager.on('error', (error) => this.warn(error instanceof Error ? error.message : String(error)));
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
  async through(feed: () => void | Promise<void>): Promise<void> {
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
      this.signal.addEventListener('abort', () => resolve());
      this.#finish(feed).then(resolve, (error) => this.signal.aborted || this.#fail(error));
    });
    this.progress.end();
    await this.#manager.stop({ timeout: 0 });
    await this.#output.close();
    if (!this.#interrupted) unlisten();

    if (!this.#failure || this.#tally.total.urls > 0) process.stderr.write(`${summary(this.#tally, this.#ending())}\n`);
    if (this.#failure) throw this.#failure;
    if (this.#interrupted) process.exitCode = 1;
  }

  async #finish(feed: () => void | Promise<void>): Promise<void> {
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
