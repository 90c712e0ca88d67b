import { setTimeout as sleep } from 'node:timers/promises';
import { period } from '../../config/checks.ts';
import { messageOf, StoreError } from '../../errors.ts';
import { Inspector } from '../../inspect/inspector.ts';
import { LONGEST_SLEEP } from '../../time/alarms.ts';
import { checked, withStore } from '../operate/connect.ts';
import type { StoreFlags } from '../operate/declare.ts';
import { statusView } from '../operate/status-view.ts';
import { cut, print, safe, toJson } from '../operate/terminal.ts';

interface StatusFlags extends StoreFlags {
  watch?: boolean;
  interval: number | string;
  limit?: number;
}

const ROWS = 20;

async function look(inspector: Inspector, { json, limit }: StatusFlags, height = Infinity): Promise<string[]> {
  const overview = await inspector.overview();
  if (json) return [toJson(overview)];
  const points = await inspector.history(60_000);
  for (let most = limit ?? Math.min(height < Infinity ? height : ROWS, 200); ; most--) {
    const lines = statusView(overview, points, most);
    if (lines.length <= height || most <= 1) return lines.slice(0, height);
  }
}

async function watch(inspector: Inspector, flags: StatusFlags, interval: number): Promise<void> {
  const { stdout } = process;
  const live = !flags.json && stdout.isTTY && stdout.rows > 1 && process.env.TERM !== 'dumb';
  const redraw = live ? (await import('log-update')).createLogUpdate(stdout, { showCursor: true }) : undefined;
  // Nothing is being written, so there is nothing to finish, and a store that hangs must not hold Ctrl-C up.
  const end = (): never => process.exit(0);
  process.on('SIGINT', end).on('SIGTERM', end);
  stdout.on('error', end);
  for (let first = true; ; first = false) {
    let lines: string[] = [];
    try {
      lines = await look(inspector, flags, live ? stdout.rows - 1 : Infinity);
    } catch (error) {
      if (first || !(error instanceof StoreError) || error.code !== 'ERR_TASKAGER_STORE_UNAVAILABLE') throw error;
      const note = `Trying again: ${safe(messageOf(error))}`;
      if (live) lines = [note];
      else process.stderr.write(`${note}\n`);
    }
    if (redraw) redraw(lines.map((line) => cut(line, stdout.columns)).join('\n'));
    else print(flags.json || first ? lines : ['', ...lines]);
    await sleep(Math.min(interval, LONGEST_SLEEP));
  }
}

export function status(flags: StatusFlags): Promise<void> {
  const interval = checked(() => period(flags.interval, '--interval'));
  return withStore(flags, async (manager) => {
    const inspector = new Inspector(manager);
    if (flags.watch) await watch(inspector, flags, interval);
    else print(await look(inspector, flags));
  });
}
