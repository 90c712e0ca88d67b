import * as is from '../config/checks.ts';
import type { Engine } from '../engine/engine.ts';
import { ConfigError, show } from '../errors.ts';
import type { NamedTasks } from '../named/named-tasks.ts';
import { CHILD_CHECKS, specOf } from '../named/specs.ts';
import { decode, digest, encode, storableName } from '../store/json.ts';
import { type ScheduleRecord, saveSchedules } from '../store/operations/schedules.ts';
import { allRecords, lockRecords, readRecords } from '../store/records.ts';
import { type Alarm, now } from '../time/alarms.ts';
import * as timetable from '../time/timetable.ts';
import { type Kept, Schedule, splitTiming, TIMING_CHECKS } from './schedule.ts';

const CHECKS = { ...CHILD_CHECKS, ...TIMING_CHECKS, pauseOnFailure: is.flag };
/** What other processes do to the schedules that this one declared is read this often, so many at a time. */
const REFRESH = 1000;
const REFRESHED_AT_ONCE = 200;

/** A stored schedule as this process saw it last. */
class Seen implements Kept {
  readonly id: string;
  readonly schedule = new Schedule(this);
  table: ScheduleRecord | undefined;
  name: string;
  key: string | undefined;
  /** The timing that this manager declared it with. */
  declared: timetable.Timing | undefined;
  readonly #owner: StoredSchedules;
  #payload: string | null = null;

  constructor(owner: StoredSchedules, id: string, name: string) {
    this.#owner = owner;
    this.id = id;
    this.name = name;
  }

  get payload(): unknown {
    return decode(this.#payload);
  }

  set payload(value: unknown) {
    const { engine } = this.#owner;
    const payload = encode(value, 'payload', engine.settings.maxPayload);
    this.#payload = payload;
    this.change((table) => Object.assign(table.spec, { payload })).catch(engine.events.error);
  }

  see(record: ScheduleRecord | undefined): this {
    this.table = record;
    if (record) [this.name, this.key, this.#payload] = [record.spec.name, record.key, record.spec.payload];
    return this;
  }

  now(): number {
    return this.#owner.now();
  }

  change(change: (table: ScheduleRecord, now: number) => void): Promise<void> {
    return this.#owner.change(this, change);
  }

  cancel(): Promise<void> {
    return this.#owner.cancel(this);
  }
}

/** Schedules of named tasks. They live in the store, where any worker's round fires them. */
export class StoredSchedules {
  readonly engine: Engine;
  readonly #named: NamedTasks;
  readonly #declared = new Map<string, Seen>();
  readonly #live = new Set<Seen>();
  #toRefresh: Iterator<Seen> | undefined;
  #alarm: Alarm | undefined;

  constructor(engine: Engine, named: NamedTasks) {
    this.engine = engine;
    this.#named = named;
    named.scheduleWatcher = { seen: (id, record) => this.#see(id, record), active: () => this.#live.size > 0 };
  }

  now(): number {
    const { clock } = this.#named.worker;
    return clock.known && this.#named.store.shared ? clock.stored(now()) : Date.now();
  }

  async declare(given: unknown, payload: unknown, options: unknown): Promise<Schedule> {
    const name = storableName(given, "A task's name");
    const [timing, { key, pauseOnFailure = false, ...controls }] = splitTiming(
      is.checkAll(CHECKS, options, 'schedule option'),
    );
    timetable.assertSound(timing);
    const spec = specOf({ name, payload, controls }, this.engine.settings.maxPayload);
    const id = `schedule:${digest(key === undefined ? [name, payload] : key)}`;
    const seen = this.#declared.get(id) ?? new Seen(this, id, name);
    const known = [seen.declared, seen.table?.timing].some((each) => each && timetable.sameTiming(each, timing));
    if (key === undefined && seen.declared && !known) {
      throw new ConfigError(
        `${show(name)} is scheduled already, with this payload and another timing. Give each schedule a key, or call update() on the first.`,
      );
    }
    seen.declared = timing;
    this.#declared.set(id, seen);
    await this.#named.write(async (ledger) => {
      const { now: time } = ledger.tx;
      const found = (await lockRecords<Partial<ScheduleRecord>>(ledger.tx, [id])).get(id);
      const record = found?.timing ? (found as ScheduleRecord) : { ...timetable.newTimetable(timing, time), key, spec };
      if (!timetable.sameTiming(record.timing, timing)) timetable.retime(record, timing, true, time);
      // Without a key the payload that was given is only what finds the schedule, and may have been changed since.
      record.spec = key === undefined ? { ...spec, payload: record.spec.payload } : spec;
      record.pauseOnFailure = pauseOnFailure;
      await saveSchedules(ledger, new Map([[id, record]]));
    });
    return seen.schedule;
  }

  async list(): Promise<Schedule[]> {
    const records = await this.#named.read((tx) => allRecords<ScheduleRecord>(tx, 'schedule'));
    return [...records].map(([digested, record]) => {
      const id = `schedule:${digested}`;
      this.#see(id, record);
      return (this.#declared.get(id) ?? new Seen(this, id, record.spec.name).see(record)).schedule;
    });
  }

  async change(seen: Seen, change: (table: ScheduleRecord, now: number) => void): Promise<void> {
    const record = await this.#named.write(async (ledger) => {
      const schedules = await readRecords<ScheduleRecord>(ledger.tx, [seen.id], 'wait');
      const found = schedules.get(seen.id);
      if (!found) throw new ConfigError('The schedule has been cancelled');
      change(found, ledger.tx.now);
      await saveSchedules(ledger, schedules);
      return found;
    });
    seen.see(record);
  }

  async cancel(seen: Seen): Promise<void> {
    await this.#named.write((ledger) => ledger.tx.deleteRecords([seen.id]));
    this.#see(seen.id, undefined);
    seen.see(undefined);
    this.#named.worker.poke();
  }

  #see(id: string, record: ScheduleRecord | undefined): void {
    const seen = this.#declared.get(id)?.see(record);
    if (!seen) return;
    if (!record) this.#declared.delete(id);
    if (record && (timetable.isActive(record) || record.extra)) this.#live.add(seen);
    else this.#live.delete(seen);
    this.#refreshLater();
  }

  #refreshLater(): void {
    if (!this.#named.store.shared || this.#alarm || this.#declared.size === 0 || this.engine.stopped) return;
    this.#alarm = this.engine.alarms.set(now() + REFRESH, () => void this.#refresh(), 'background');
  }

  async #refresh(): Promise<void> {
    const batch: Seen[] = [];
    this.#toRefresh ??= this.#declared.values();
    while (this.#toRefresh && batch.length < REFRESHED_AT_ONCE) {
      const next = this.#toRefresh.next();
      if (next.done) this.#toRefresh = undefined;
      else if (next.value.table) batch.push(next.value);
    }
    const before = batch.map((seen) => seen.table);
    try {
      const records = await this.#named.read((tx) =>
        readRecords<ScheduleRecord>(
          tx,
          batch.map((seen) => seen.id),
          'none',
        ),
      );
      // What this process has changed meanwhile is newer.
      for (const [index, { id, table }] of batch.entries()) if (table === before[index]) this.#see(id, records.get(id));
    } catch {
      // The worker's rounds report an outage.
    }
    this.#alarm = undefined;
    this.#refreshLater();
  }
}
