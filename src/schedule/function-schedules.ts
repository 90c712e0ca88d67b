import { AsyncResource } from 'node:async_hooks';
import { isDeepStrictEqual } from 'node:util';
import * as is from '../config/checks.ts';
import { copy, isPlain } from '../config/merge.ts';
import type { Engine } from '../engine/engine.ts';
import { warn } from '../engine/events.ts';
import { ConfigError, messageOf } from '../errors.ts';
import { type CheckedControls, CONTROL_CHECKS } from '../task/controls.ts';
import { Entry, type Work } from '../task/entry.ts';
import { type Alarm, LONGEST_SLEEP, now } from '../time/alarms.ts';
import { OrderedIds } from '../time/ordered-ids.ts';
import * as timetable from '../time/timetable.ts';
import { type Kept, Schedule, splitTiming, TIMING_CHECKS } from './schedule.ts';

const { signal: _signal, dependsOn: _dependsOn, ...RUN_CHECKS } = CONTROL_CHECKS;
const CHECKS = { ...RUN_CHECKS, ...TIMING_CHECKS, pauseOnFailure: is.flag };
/** How often to look whether aborted work has settled. */
const SETTLE_POLL = 20;

interface Item extends Kept {
  table: timetable.Timetable | undefined;
  name: string | undefined;
  work: Work;
  controls: CheckedControls;
  /** The bucket that it is found in. */
  readonly identity: string;
  readonly context: AsyncResource;
  schedule: Schedule;
}

/** Equal payloads give the same text. Unequal ones mostly do not, which keeps the buckets small. */
function outline(value: unknown, depth = 0): string {
  if (typeof value !== 'object' || value === null)
    return typeof value === 'function' ? '' : String(value).slice(0, 200);
  const parts = depth < 3 ? Object.entries(value).slice(0, 50) : [];
  return parts
    .map(([key, item]) => key + outline(item, depth + 1))
    .sort()
    .join();
}

/** Schedules of functions. They live in this process, on one alarm. */
export class FunctionSchedules {
  readonly #engine: Engine;
  readonly #buckets = new Map<string, Set<Item>>();
  readonly #due = new OrderedIds<Item>();
  readonly #numbers = new WeakMap<Work, number>();
  #functions = 0;
  #alarm: Alarm | undefined;
  #armedFor: number | null = null;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  declare(work: Work, payload: unknown, options: unknown): Schedule {
    const [timing, { key, pauseOnFailure = false, ...controls }] = splitTiming(
      is.checkAll(CHECKS, options, 'schedule option'),
    );
    timetable.assertSound(timing);
    if (!this.#numbers.has(work)) this.#numbers.set(work, ++this.#functions);
    const identity = key === undefined ? `${this.#numbers.get(work)} ${outline(payload)}` : `key ${key}`;
    const bucket = [...(this.#buckets.get(identity) ?? [])];
    const item =
      bucket.find((each) => key !== undefined || isDeepStrictEqual(each.payload, payload)) ?? this.#make(identity, key);
    const table = item.table ?? timetable.newTimetable(timing, Date.now());
    if (!timetable.sameTiming(table.timing, timing)) timetable.retime(table, timing, true, Date.now());
    table.pauseOnFailure = pauseOnFailure;
    Object.assign(item, { table, work, payload, controls, name: controls.name ?? (work.name || undefined) });
    this.#place(item);
    return item.schedule;
  }

  list(): Schedule[] {
    return [...this.#buckets.values()].flatMap((bucket) => [...bucket].map((item) => item.schedule));
  }

  close(): void {
    for (const bucket of this.#buckets.values()) for (const item of bucket) void item.cancel();
  }

  #make(identity: string, key: string | undefined): Item {
    const item = {
      identity,
      key,
      context: new AsyncResource('taskager'),
      now: Date.now,
      change: async (change) => {
        this.#engine.assertOpen();
        if (!item.table) throw new ConfigError('The schedule has been cancelled');
        change(item.table, Date.now());
        this.#place(item);
      },
      cancel: async () => {
        item.table = undefined;
        this.#place(item);
      },
    } as Item;
    item.schedule = new Schedule(item);
    return item;
  }

  /** Files the schedule under its next run. One that has none left is forgotten, so that it leaks nothing. */
  #place(item: Item): void {
    const { table, identity } = item;
    const bucket = this.#buckets.get(identity) ?? new Set();
    if (table && (table.next !== null || table.running !== null || table.extra)) bucket.add(item);
    else bucket.delete(item);
    if (bucket.size > 0) this.#buckets.set(identity, bucket);
    else this.#buckets.delete(identity);
    this.#due.set(item, table ? timetable.dueOf(table) : null);
    this.#arm();
  }

  #arm(): void {
    const first = this.#due.least();
    if (first === this.#armedFor) return;
    const { alarms } = this.#engine;
    this.#armedFor = first;
    alarms.cancel(this.#alarm);
    if (first !== null) this.#alarm = alarms.set(now() + Math.min(first - Date.now(), LONGEST_SLEEP), this.#fire);
  }

  readonly #fire = (): void => {
    this.#armedFor = null;
    for (const item of this.#due.first(Infinity, Date.now())) item.context.runInAsyncScope(this.#run, this, item);
    this.#arm();
  };

  async #run(item: Item): Promise<void> {
    const { table, payload, controls } = item;
    const { events, alarms } = this.#engine;
    if (!table) return;
    timetable.runBegan(table, 0, Date.now());
    this.#place(item);
    let entry: Entry | undefined;
    let failed = false;
    try {
      await new Promise((resolve) => {
        entry = new Entry(isPlain(payload) ? copy(payload) : undefined, controls, item.work, resolve);
        entry.detail.payload = payload;
        // A payload never routes.
        const { options } = this.#engine.settings;
        this.#engine.admit(entry, {
          channel: options.channel as string,
          priority: options.priority as number,
          ...controls,
        });
      });
    } catch (error) {
      failed = entry?.status !== 'cancelled';
      if (failed && !events.has('taskFailed'))
        warn(`A scheduled run failed, and nothing observes it: ${messageOf(error)}`, error);
    }
    const end = (): void => {
      if (entry?.known?.run) return void alarms.set(now() + SETTLE_POLL, end);
      timetable.runEnded(table, failed);
      this.#place(item);
    };
    end();
  }
}
