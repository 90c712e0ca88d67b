import * as is from '../config/checks.ts';
import type { Engine } from '../engine/engine.ts';
import { Manager } from '../manager.ts';
import type { NamedTasks } from '../named/named-tasks.ts';
import { UNROUTED } from '../store/contract.ts';
import { type Counts, FIELDS, historyId, KEPT, noCounts, periodOf, STEP, type Step } from '../store/history.ts';
import { isStorable, storableName } from '../store/json.ts';
import type { ScheduleRecord } from '../store/operations/schedules.ts';
import { applySettings } from '../store/operations/settings.ts';
import { type ChannelRecord, readRecords } from '../store/records.ts';
import { isFinal } from '../task/entry.ts';
import type { TaskInfo } from '../task/stored.ts';
import { isActive, type Timetable } from '../time/timetable.ts';
import { Attempts } from './attempts.ts';
import { breathe, type Census, noTasks, type Read, scanRecords, takeCensus } from './census.ts';
import { localChannel, storedChannel } from './channels.ts';
import { Costly } from './costly.ts';
import { explainWait } from './explain.ts';
import { Metrics, RECENT } from './metrics.ts';
import { type Situation, situationOf } from './situation.ts';
import {
  type ChannelOverview,
  type NameOverview,
  type Overview,
  type Point,
  type ScheduleOverview,
  UNNAMED,
} from './types.ts';

const MOST_POINTS = 120;
const NOTHING_DUE = new Map<string, number>();

const byName = (a: { name: string }, b: { name: string }): number => (a.name < b.name ? -1 : a.name > b.name ? 1 : 0);

function scheduleOf(id: string, name: string, key: string | undefined, table: Timetable): ScheduleOverview {
  const { timing, paused, next, runs } = table;
  const active = isActive(table);
  return { id, name, key: key ?? null, timing, active, paused, next: active ? next : null, runs };
}

/** What a manager and its store can tell an operator. Looking changes nothing and locks nothing. */
export class Inspector {
  readonly #manager: Manager;
  readonly #engine: Engine;
  readonly #named: NamedTasks;
  readonly #read: Read = (work) => this.#named.read(work);
  readonly #census = new Costly<Census>(() => takeCensus(this.#read));
  /** By how far they reach back. */
  readonly #histories = new Map<number, Costly<Step[]>>();
  readonly #attempts: Attempts;
  readonly #metrics: Metrics;

  constructor(manager: Manager) {
    this.#manager = manager;
    const { engine, named } = Manager.partsOf(manager);
    this.#engine = engine;
    this.#named = named;
    engine.meter ??= new Attempts();
    this.#attempts = engine.meter as Attempts;
    this.#metrics = new Metrics(this.#attempts);
  }

  async overview(): Promise<Overview> {
    const census = await this.#census.get();
    const schedules = Manager.functionSchedulesOf(this.#manager).flatMap(({ id, name, key, table }) =>
      table ? scheduleOf(id, name ?? UNNAMED, key, table) : [],
    );
    await scanRecords(this.#read, 'schedule', ({ id, data }) => {
      const record = JSON.parse(data) as ScheduleRecord;
      schedules.push(scheduleOf(id, record.spec.name, record.key, record));
    });
    const records = new Map<string, ChannelRecord>();
    await scanRecords(this.#read, 'channel', ({ id, data }) =>
      records.set(id.slice('channel:'.length), JSON.parse(data)),
    );
    const situation = await this.#read((tx) => situationOf(tx, this.#engine, this.#named));
    const { now, paused, workers } = situation;
    return {
      now,
      countedAt: census.at,
      paused,
      names: this.#names(census, situation),
      channels: await this.#channels(census, records, situation),
      workers,
      schedules: schedules.sort(byName),
    };
  }

  /** Why the task is not running, in a sentence. Null for one that is running or has finished. */
  async explain(task: TaskInfo): Promise<string | null> {
    return (await this.explainAll([task]))[0] ?? null;
  }

  async explainAll(tasks: readonly TaskInfo[]): Promise<(string | null)[]> {
    const waits = ({ status }: TaskInfo): boolean => status !== 'running' && !isFinal(status);
    if (!tasks.some(waits)) return tasks.map(() => null);
    const idOf = (task: TaskInfo): string => `channel:${task.channel ?? this.#defaultChannel}`;
    const [situation, records] = await this.#read(
      async (tx) =>
        [
          await situationOf(tx, this.#engine, this.#named),
          await readRecords<ChannelRecord>(tx, [...new Set(tasks.map(idOf))], 'none'),
        ] as const,
    );
    return tasks.map((task) => {
      if (!waits(task)) return null;
      const name = task.channel ?? this.#defaultChannel;
      const stored = storedChannel(name, records.get(idOf(task)) ?? {}, new Map([[task.name, 1]]), situation);
      const channel = stored.waitingFor === 'handler' ? stored : (this.#withLocal(name, stored) ?? stored);
      return explainWait(task, channel, situation);
    });
  }

  /** What all workers did over the last `spanMs`, a day at most, oldest first. */
  async history(spanMs: number): Promise<Point[]> {
    const span = Math.min(is.period(spanMs, 'The span'), KEPT);
    const step = STEP * Math.ceil(span / STEP / MOST_POINTS);
    const sums = await this.#sums(step, Math.ceil(span / step));
    return sums.map(({ at, completed, failed, retried, started, waitMs }) => ({
      ...{ at, completed, failed, retried },
      waitMs: started > 0 ? waitMs / started : null,
    }));
  }

  /** In the Prometheus text format, whose content type is METRICS_TYPE. */
  async metrics(): Promise<string> {
    // A counter that first appears at 1 shows no increase.
    for (const name of this.#named.worker.holdings.handlers.keys()) this.#attempts.measuresOf(name);
    const recent = noCounts();
    // The last step is still filling.
    for (const sum of (await this.#sums(STEP, RECENT / STEP + 1)).slice(0, -1))
      for (const field of FIELDS) recent[field] += sum[field];
    return this.#metrics.render(await this.overview(), recent);
  }

  /** Pauses or resumes one channel or, without one, everything, for all workers. Running tasks go on. */
  async setPaused(paused: boolean, channel?: string): Promise<void> {
    const { store, worker } = this.#named;
    const manager = this.#manager;
    const verb = paused ? 'pause' : 'resume';
    const here = channel !== undefined && this.#engine.scheduler.channels.byName.has(channel);
    if (channel !== undefined && (here || !store.shared)) manager.channel(channel)[verb]();
    else if (channel === undefined && !store.shared) manager[paused ? 'pause' : 'start']();
    if (!store.shared || (here && !isStorable(channel))) return;
    const changes = {
      defaults: channel === undefined ? { paused: paused || undefined } : undefined,
      handlers: new Map(),
      channels: new Map(channel === undefined ? [] : [[storableName(channel, 'channel'), { paused }]]),
    };
    await this.#named.write(async (ledger) => {
      ledger.news = await applySettings(ledger.tx, changes, new Set(), worker.holder);
    });
  }

  get #defaultChannel(): string {
    return this.#engine.settings.options.channel as string;
  }

  #names(census: Census, { serving }: Situation): NameOverview[] {
    const names = [...new Set([...census.names.keys(), ...serving.keys()])]
      .map((name) => ({
        name,
        counts: { ...(census.names.get(name) ?? noTasks()) },
        workers: serving.get(name)?.length ?? 0,
      }))
      .sort(byName);
    const counts = { ...this.#attempts.unnamed, pending: this.#engine.waiting, running: this.#engine.capacity.running };
    for (const line of this.#named.worker.holdings.lines.values()) {
      counts.pending -= line.waiting.size;
      counts.running -= line.running;
    }
    return Object.values(counts).some((count) => count > 0) ? [...names, { name: UNNAMED, counts, workers: 1 }] : names;
  }

  async #channels(
    census: Census,
    records: Map<string, ChannelRecord>,
    situation: Situation,
  ): Promise<ChannelOverview[]> {
    const due = new Map<string, Map<string, number>>();
    for (const { name, channel, count } of census.backlogs) {
      const home = channel === UNROUTED ? (situation.handlers.get(name)?.channel ?? this.#defaultChannel) : channel;
      const names = due.get(home) ?? new Map<string, number>();
      due.set(home, names.set(name, (names.get(name) ?? 0) + count));
    }
    const local = this.#engine.scheduler.channels.byName;
    const channels: ChannelOverview[] = [];
    for (const name of new Set([
      ...due.keys(),
      ...situation.heldByChannel.keys(),
      ...records.keys(),
      ...local.keys(),
    ])) {
      const known = due.has(name) || records.has(name) || situation.heldByChannel.has(name);
      const stored = known
        ? storedChannel(name, records.get(name) ?? {}, due.get(name) ?? NOTHING_DUE, situation)
        : undefined;
      const channel = this.#withLocal(name, stored) ?? stored;
      if (channel && channels.push(channel) % 1000 === 0) await breathe();
    }
    return channels.sort((a, b) => b.waiting + b.running - a.waiting - a.running || byName(a, b));
  }

  /** With a store, this process's view of a channel matters only where it has tasks that the store knows nothing of. */
  #withLocal(name: string, stored: ChannelOverview | undefined): ChannelOverview | undefined {
    const state = this.#engine.scheduler.channels.byName.get(name);
    if (!state) return undefined;
    const line = this.#named.worker.holdings.lines.get(name);
    const unnamed = {
      waiting: Math.max(0, state.queue.size - (line?.waiting.size ?? 0)),
      running: Math.max(0, state.running - (line?.running ?? 0)),
    };
    if (this.#named.store.shared && unnamed.waiting + unnamed.running === 0) return undefined;
    return localChannel(this.#engine, state, unnamed, stored);
  }

  /** The counts of the last `length` stretches of `step` ms. */
  async #sums(step: number, length: number): Promise<(Counts & { at: number })[]> {
    const reach = step * Math.max(length, 1) > 2 * RECENT ? step * MOST_POINTS : 2 * RECENT;
    const history = this.#histories.get(reach) ?? new Costly(() => this.#storedSteps(reach));
    this.#histories.set(reach, history);
    const stored = await history.get();
    const first = (Math.floor((await this.#read(async (tx) => tx.now)) / step) - length + 1) * step;
    const sums = Array.from({ length }, (_, index) => ({ at: first + index * step, ...noCounts() }));
    for (const [at, ...counts] of [...stored, ...this.#attempts.steps]) {
      const sum = sums[Math.floor((at - first) / step)];
      if (sum) for (const [index, field] of FIELDS.entries()) sum[field] += counts[index] ?? 0;
    }
    return sums;
  }

  /** The steps of all workers, added up. This process's latest come from memory, where they are sooner. */
  async #storedSteps(reach: number): Promise<{ value: Step[]; cheap: boolean }> {
    const { holder, holdings } = this.#named.worker;
    const from = (await this.#read(async (tx) => tx.now)) - reach;
    const own = holdings.tally.steps.map((step) => [...step] as Step);
    const ownIds = new Set(own.map(([at]) => historyId(periodOf(at), holder)));
    const sums = new Map<number, Step>();
    const add = (steps: Step[]): void => {
      for (const step of steps) {
        const sum = sums.get(step[0]);
        if (!sum) sums.set(step[0], step);
        else for (let index = 1; index < step.length; index++) sum[index] = (sum[index] ?? 0) + (step[index] ?? 0);
      }
    };
    add(own);
    const cheap = await scanRecords(
      this.#read,
      'history',
      ({ id, data }) => ownIds.has(id) || add(JSON.parse(data)),
      historyId(from, ''),
    );
    return { value: [...sums.values()], cheap };
  }
}
