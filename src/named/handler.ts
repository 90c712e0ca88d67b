import * as is from '../config/checks.ts';
import { copy, type Options } from '../config/merge.ts';
import type { Settings } from '../config/settings.ts';
import { checkPriority } from '../config/settings.ts';
import { invalid, show } from '../errors.ts';
import { storableName } from '../store/json.ts';
import { type HandlerRecord, toStored } from '../store/records.ts';
import { type CheckedControls, CONTROL_CHECKS } from '../task/controls.ts';
import { now } from '../time/alarms.ts';
import { RUN_CHECKS } from './specs.ts';
import type { Handler as HandlerFunction } from './types.ts';

const HANDLER_CHECKS = {
  ...RUN_CHECKS,
  handler: is.callable<HandlerFunction>,
  concurrency: is.capacity,
  options: is.record,
  flow: is.flag,
  condition: CONTROL_CHECKS.condition,
  modifiers: CONTROL_CHECKS.modifiers,
};

const DEFAULT_ATTEMPTS = 3;
/** Only tasks that take less than this are claimed ahead of their slots. */
const QUICK = 50;
/** Finished tasks count towards the rate for this many times the stretch that is claimed ahead. */
const MEMORY = 2.5;
const MOST_AHEAD = 2000;
const MOST_AHEAD_BYTES = 16 * 1024 * 1024;

/** The code for one name, and how its tasks are doing in this process. */
export class Handler {
  readonly name: string;
  readonly run: HandlerFunction;
  readonly options: Options | undefined;
  readonly flow: boolean;
  readonly channel: string;
  readonly priority: number | undefined;
  readonly controls: CheckedControls & { attempts: number };
  readonly record: HandlerRecord;
  running = 0;
  /** How many it may run at once, under the concurrency that all workers share. */
  share = Infinity;
  /** Channels whose next task waits for that. */
  readonly blocked = new Set<string>();
  /** Until when there is no point in claiming, as other workers have all its slots. */
  fullUntil = 0;
  #duration = 0;
  #size = 0;
  #recent = 0;
  #recentAt = 0;

  constructor(name: unknown, given: unknown, settings: Settings) {
    this.name = storableName(name, "A handler's name");
    const definition = typeof given === 'function' ? { handler: given } : is.record(given, `Handler ${show(name)}`);
    const checked = is.checkAll(HANDLER_CHECKS, definition, 'handler setting');
    const { handler, concurrency, options, flow = true, channel, priority, ...controls } = checked;
    if (!handler) throw invalid(`handler of ${show(name)}`, 'a function', handler);
    this.run = handler;
    this.options = options && copy(options);
    this.flow = flow;
    this.channel = storableName(channel ?? options?.channel ?? settings.options.channel, 'channel');
    const ranked = priority ?? options?.priority;
    this.priority = ranked === undefined ? undefined : checkPriority(ranked, settings.priorityrange);
    this.controls = { attempts: settings.attempts ?? DEFAULT_ATTEMPTS, ...controls, name: this.name };
    this.record = { channel: this.channel, priority: this.priority ?? (settings.options.priority as number) };
    if (concurrency !== undefined) this.record.concurrency = toStored(concurrency);
  }

  /** Returns how long the task took. */
  finished(startedAt: number, size: number, ahead: number): number {
    const time = now();
    this.#duration += (time - startedAt - this.#duration) * (this.#recentAt === 0 ? 1 : 0.1);
    this.#size = Math.max(size, this.#size * 0.99);
    this.#recent = this.#recentBy(time, ahead) + 1;
    this.#recentAt = time;
    return time - startedAt;
  }

  /** How many tasks keep so many slots busy for `ahead` ms. It follows what was really finished, so it starts at 0. */
  depth(slots: number, ahead: number): number {
    if (this.#duration > QUICK || slots <= 0) return 0;
    const byRate = this.#recentBy(now(), ahead) / MEMORY;
    return Math.floor(Math.min(byRate, (slots * ahead) / this.#duration, MOST_AHEAD, MOST_AHEAD_BYTES / this.#size));
  }

  #recentBy(time: number, ahead: number): number {
    return this.#recent * Math.exp((this.#recentAt - time) / (MEMORY * ahead));
  }
}
