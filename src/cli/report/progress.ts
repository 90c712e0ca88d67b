import type * as LogUpdate from 'log-update';
import type { Manager } from '../../index.ts';
import { formatBytes, formatCount, formatSeconds, formatTable } from './format.ts';
import type { Tally } from './tally.ts';

const LIVE_EVERY = 100;
const PLAIN_EVERY = 5000;
const MAX_ROWS = 10;
const BAR_WIDTH = 16;

type ChannelState = ReturnType<Manager['snapshot']>['channels'][number];

function bar(done: number, left: number): string {
  const filled = Math.floor((BAR_WIDTH * done) / Math.max(done + left, 1));
  return '█'.repeat(filled) + '░'.repeat(BAR_WIDTH - filled);
}

function pace({ waitingFor, until, ratelimit }: ChannelState): string {
  if (waitingFor === 'backoff' && until) return `backing off ${formatSeconds(Math.max(+until - Date.now(), 0) / 1000)}`;
  return ratelimit > 0 ? `every ${formatCount(Math.round(ratelimit))}ms` : '';
}

/** Progress on standard error: redrawn in place on a terminal, and a plain line now and then anywhere else. */
export class Progress {
  /** URLs that are known but not yet given to the manager, for one host or for all. */
  backlog: (host?: string) => number = () => 0;
  readonly #manager: Manager;
  readonly #tally: Tally;
  readonly #timer: NodeJS.Timeout;
  readonly #live: ReturnType<typeof LogUpdate.createLogUpdate> | undefined;
  #frame = '';

  constructor(manager: Manager, tally: Tally) {
    this.#manager = manager;
    this.#tally = tally;
    if (process.stderr.isTTY && process.stderr.columns > 0 && process.env.TERM !== 'dumb') {
      // Loaded only here: it is a large part of the time to start.
      const { createLogUpdate } = require('log-update') as typeof LogUpdate;
      // A cursor that is never hidden cannot be left hidden by a kill.
      this.#live = createLogUpdate(process.stderr, { showCursor: true });
    }
    this.#timer = setInterval(() => this.#show(), this.#live ? LIVE_EVERY : PLAIN_EVERY).unref();
  }

  /** Lets `write` put lines on the terminal above the display. */
  above(write: () => void): void {
    if (this.#frame) this.#live?.clear();
    write();
    if (this.#frame) this.#live?.(this.#frame);
  }

  end(): void {
    clearInterval(this.#timer);
    if (this.#frame) this.#live?.clear();
    this.#frame = '';
  }

  #show(): void {
    if (!this.#live) {
      process.stderr.write(`${this.#headline()}\n`);
      return;
    }
    const lines = [...this.#hosts(), this.#headline()];
    this.#frame = lines.map((line) => line.slice(0, process.stderr.columns - 1)).join('\n');
    this.#live(this.#frame);
  }

  #headline(): string {
    const { total, seconds } = this.#tally;
    const [waiting, running] = this.#manager.stats();
    const parts = [`${formatCount(total.urls)} done`, `${running} running`];
    parts.push(`${formatCount(waiting + this.backlog())} waiting`);
    if (total.failed > 0) parts.push(`${formatCount(total.failed)} failed`);
    parts.push(formatBytes(total.bytes), `${(total.urls / seconds).toFixed(1)}/s`);
    return `[${formatSeconds(seconds)}] ${parts.join(', ')}`;
  }

  #hosts(): string[] {
    const room = Math.max(Math.min(MAX_ROWS, process.stderr.rows - 4), 0);
    const { channels } = this.#manager.snapshot();
    const rows = channels
      .filter(({ waiting, running }) => channels.length <= room || waiting + running > 0)
      .slice(0, room)
      .sort((a, b) => (a.name < b.name ? -1 : 1))
      .map((channel) => {
        const { name, waiting, running } = channel;
        const done = this.#tally.hosts.get(name)?.urls ?? 0;
        const left = waiting + running + this.backlog(name);
        const host = name.length > 28 ? `…${name.slice(-27)}` : name;
        return [host, bar(done, left), `${formatCount(done)}/${formatCount(done + left)}`, pace(channel)];
      });
    const lines = formatTable(rows, [0, 3]);
    if (channels.length > room) lines.push(`and ${formatCount(channels.length - rows.length)} more`);
    return lines;
  }
}
