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
  /** The payload that it is known by, as it was when it was first given. */
  readonly declared: unknown;
  readonly context: AsyncResource;
  schedule: Schedule;
}

const snapshot = (payload: unknown): unknown => copy({ payload }).payload;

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
  /** An object that has changed since it was scheduled still finds its schedule. */
  readonly #outlines = new WeakMap<object, string>();
  #functions = 0;
  #made = 0;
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
    const item = key === undefined ? this.#byPayload(work, payload) : this.#byKey(key);
    // Without a key the payload only finds the schedule, and must not undo what has been changed since.
    if (key !== undefined || isDeepStrictEqual(item.payload, payload)) item.payload = payload;
    const table = item.table ?? timetable.newTimetable(timing, Date.now());
    if (!timetable.sameTiming(table.timing, timing)) timetable.retime(table, timing, true, Date.now());
    table.pauseOnFailure = pauseOnFailure;
    Object.assign(item, { table, work, controls, name: controls.name ?? (work.name || undefined) });
    this.#place(item);
    return item.schedule;
  }

  kept(): Kept[] {
    return [...this.#buckets.values()].flatMap((bucket) => [...bucket]);
  }

  list(): Schedule[] {
    return [...this.#buckets.values()].flatMap((bucket) => [...bucket].map((item) => item.schedule));
  }

  close(): void {
    for (const bucket of this.#buckets.values()) for (const item of bucket) void item.cancel();
  }

  #byKey(key: string): Item {
    const [found] = this.#buckets.get(`key ${key}`) ?? [];
    return found ?? this.#make(`key ${key}`, key, undefined);
  }

  #byPayload(work: Work, payload: unknown): Item {
    if (!this.#numbers.has(work)) this.#numbers.set(work, ++this.#functions);
    const number = this.#numbers.get(work);
    const among = (text: string | undefined): Item[] =>
      text === undefined ? [] : [...(this.#buckets.get(`${number} ${text}`) ?? [])];
    const text = outline(payload);
    const found =
      among(this.#outlines.get(payload as object)).find((item) => item.payload === payload) ??
      among(text).find((item) => isDeepStrictEqual(item.declared, snapshot(payload)));
    if (found?.payload !== payload && typeof payload === 'object' && payload) this.#outlines.set(payload, text);
    return found ?? this.#make(`${number} ${text}`, undefined, payload);
  }

  #make(identity: string, key: string | undefined, payload: unknown): Item {
    const item = {
      id: `function:${++this.#made}`,
      identity,
      key,
      payload,
      declared: snapshot(payload),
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
    const { table, payload, controls, work } = item;
    const { events, alarms } = this.#engine;
    if (!table) return;
    timetable.runBegan(table, 0, Date.now());
    this.#place(item);
    let entry: Entry | undefined;
    let failed = false;
    let startedAt: number | null = null;
    const timed: Work = (task) => {
      startedAt = Date.now();
      return work(task);
    };
    try {
      await new Promise((resolve) => {
        // A payload never routes.
        const { channel: _channel, priority: _priority, ...options } = isPlain(payload) ? payload : {};
        entry = new Entry(copy(options), controls, timed, resolve);
        entry.detail.payload = payload;
        this.#engine.admit(entry, controls);
      });
    } catch (error) {
      failed = entry?.status !== 'cancelled';
      if (failed && !events.has('taskFailed'))
        warn(`A scheduled run failed, and nothing observes it: ${messageOf(error)}`, error);
    }
    const end = (): void => {
      if (entry?.known?.run) return void alarms.set(now() + SETTLE_POLL, end);
      timetable.runEnded(table, failed, startedAt);
      this.#place(item);
    };
    end();
  }
}
