import type { Settings } from '../config/settings.ts';
import { type Alarm, type Alarms, now } from '../time/alarms.ts';
import { type CpuTimes, Usage } from './usage.ts';

export type CapacityLimit = 'maxTasks' | 'maxCpu' | 'maxMem';

export interface CapacityHost {
  /** A limit holds a start back. */
  held(limit: CapacityLimit, reading: number): void;
  /** Something may be able to start again. */
  wake(): void;
}

/** CPU use over a shorter time is mostly noise. */
const SHORTEST_CPU_SAMPLE = 100;

/** One resource: its latest reading, and what one task seems to take of it. */
class Gauge {
  readonly name: CapacityLimit;
  readonly limit: number;
  reading: number | undefined;
  #baseline: number | undefined;
  #perTask = 0;
  #seen = 0;

  constructor(name: CapacityLimit, limit: number) {
    this.name = name;
    this.limit = limit;
  }

  update(reading: number, seen: number, running: number): void {
    // The first tasks can hide in memory that the kernel already counted as used, so the latest step of a ramp
    // may say more than the average. A smaller step is mostly noise.
    const ramped = seen > 0 && seen >= 1.5 * this.#seen;
    const latest = ramped ? (reading - (this.reading ?? reading)) / (seen - this.#seen) : 0;
    this.#seen = seen;
    this.reading = reading;
    this.#baseline = running === 0 ? reading : Math.min(this.#baseline ?? reading, reading);
    // A reading can catch tasks as they begin or end, so the estimate rises at once and falls slowly.
    if (seen > 0) this.#perTask = Math.max((reading - this.#baseline) / seen, latest, this.#perTask * 0.9);
  }

  allows(unseen: number, running: number): boolean {
    if (this.reading === undefined || this.reading >= this.limit) return false;
    if (running === 0) return true;
    const expected = Math.max(this.reading + unseen * this.#perTask, (this.#baseline ?? 0) + running * this.#perTask);
    // Memory that is overdrawn gets a process killed, and the estimate can be a little low.
    return expected + this.#perTask * (this.name === 'maxMem' ? 1.5 : 1) <= this.limit;
  }
}

/**
 * The limits over all channels: `maxTasks`, `maxCpu` and `maxMem`. A task is unseen until a reading can show what
 * it takes. There are never more unseen tasks than seen ones (or one), so starts double from reading to reading.
 * A task that ends within one `pollRate` is never seen by itself, so the next one carries on in its place.
 */
export class Capacity {
  running = 0;
  /** The limit that holds starts back now. */
  holding: CapacityLimit | undefined;
  readonly #maxTasks: number;
  readonly #pollRate: number;
  readonly #alarms: Alarms;
  readonly #host: CapacityHost;
  readonly #cpu: Gauge | undefined;
  readonly #memory: Gauge | undefined;
  readonly #usage: Usage | undefined;
  readonly #startedAt = new Map<object, number>();
  /** Since when each unseen task, or the line of short ones before it, has been running. */
  readonly #unseen = new Map<object, number>();
  /** The places that short tasks have left. `since` is -Infinity for one that was seen. */
  #vacated: { since: number; at: number }[] = [];
  #cpuSample: (CpuTimes & { at: number }) | undefined;
  #readAt = -Infinity;
  #alarm: Alarm | undefined;

  constructor({ maxTasks, maxCpu, maxMem, pollRate }: Settings, alarms: Alarms, host: CapacityHost) {
    this.#maxTasks = maxTasks ?? Infinity;
    this.#pollRate = pollRate;
    this.#alarms = alarms;
    this.#host = host;
    if (maxCpu) this.#cpu = new Gauge('maxCpu', maxCpu);
    if (maxMem) this.#memory = new Gauge('maxMem', maxMem);
    if (maxCpu || maxMem) this.#usage = new Usage();
  }

  get limited(): boolean {
    return this.#maxTasks < Infinity || this.#usage !== undefined;
  }

  /** Whether one more task may start. Call it only when one is waiting to. */
  allows(): boolean {
    if (this.running >= this.#maxTasks) {
      const first = this.holding !== 'maxTasks';
      this.holding = 'maxTasks';
      if (first) this.#host.held('maxTasks', this.running);
      return false;
    }
    return this.#usage === undefined || this.#resourcesAllow();
  }

  /** Nothing is waiting to start. */
  relax(): void {
    this.holding = undefined;
    this.#alarms.cancel(this.#alarm);
  }

  take(holder: object): void {
    this.running++;
    if (!this.#usage) return;
    const time = now();
    const since = this.#vacated.pop()?.since ?? time;
    this.#startedAt.set(holder, time);
    if (since > -Infinity) this.#unseen.set(holder, since);
  }

  free(holder: object): void {
    this.running--;
    if (!this.#usage) return;
    const at = now();
    const short = at - (this.#startedAt.get(holder) ?? at) < this.#pollRate;
    if (short) this.#vacated.push({ since: this.#unseen.get(holder) ?? -Infinity, at });
    this.#startedAt.delete(holder);
    this.#unseen.delete(holder);
  }

  /** The task has what it needs, so a reading taken now shows it. */
  checkNext(holder: object): void {
    if (!this.#unseen.delete(holder)) return;
    this.#readAt = -Infinity;
    // CPU use is an average over time, and only a sample that starts now has the task in all of it.
    this.#cpuSample = undefined;
    this.#host.wake();
  }

  #resourcesAllow(): boolean {
    const time = now();
    const due = time >= this.#readAt + this.#pollRate;
    if (due) this.#read(time);
    const unseen = this.#unseen.size;
    const gauges = [this.#cpu, this.#memory].filter((gauge) => gauge !== undefined);
    const full = gauges.find((gauge) => !gauge.allows(unseen, this.running));
    if (!full && (this.#vacated.length > 0 || unseen < Math.max(1, this.running - unseen))) return true;
    const before = this.holding;
    this.holding = (full ?? gauges[0])?.name;
    const next = this.#readAt + this.#pollRate;
    if (!this.#alarm?.ring || this.#alarm.at !== next) {
      this.#alarms.cancel(this.#alarm);
      this.#alarm = this.#alarms.set(next, () => this.#host.wake());
    }
    if (full?.reading !== undefined && (due || before !== full.name)) this.#host.held(full.name, full.reading);
    return false;
  }

  #read(time: number): void {
    const usage = this.#usage as Usage;
    this.#readAt = time;
    // A place that stood empty is in no reading.
    this.#vacated = this.#vacated.filter(({ at }) => time - at < this.#pollRate / 10);
    for (const [holder, at] of this.#unseen) if (time - at >= this.#pollRate * 0.9) this.#unseen.delete(holder);
    const seen = this.running - this.#unseen.size;
    this.#memory?.update(usage.memory(), seen, this.running);
    if (!this.#cpu) return;
    const last = this.#cpuSample;
    if (last && time - last.at < SHORTEST_CPU_SAMPLE) return;
    const sample = { ...usage.cpu(time), at: time };
    this.#cpuSample = sample;
    if (last && time - last.at <= 4 * Math.max(this.#pollRate, SHORTEST_CPU_SAMPLE)) {
      const share = (sample.used - last.used) / (sample.available - last.available) || 0;
      this.#cpu.update(Math.min(100, 100 * share), seen, this.running);
    } else {
      // An average over a long idle time says nothing about now.
      this.#cpu.reading = undefined;
      this.#readAt = time - this.#pollRate + SHORTEST_CPU_SAMPLE;
    }
  }
}
