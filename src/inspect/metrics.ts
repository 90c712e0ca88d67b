import type { Counts } from '../store/history.ts';
import { type Attempts, BOUNDS, type Durations } from './attempts.ts';
import { Labels } from './labels.ts';
import { type Overview, type Reason, UNNAMED } from './types.ts';

export const METRICS_TYPE = 'text/plain; version=0.0.4; charset=utf-8';
/** The stretch that the `recent` gauges cover. */
export const RECENT = 60_000;

type Sample = { value: number; labels: Record<string, string>; metricName?: string };

const THROTTLES: readonly (Reason | null)[] = ['ratelimit', 'limits', 'concurrency', 'backoff'];
const REASONS = [...THROTTLES, 'paused', 'handler', 'workers'] as Reason[];
/** After a longer gap between two scrapes, one look says too little about all of it. */
const LONGEST_GAP = 300_000;

const sample = (value: number, labels: Sample['labels'] = {}): Sample => ({ value, labels });

function histogram(metric: string, name: string, { buckets, seconds }: Durations): Sample[] {
  let count = 0;
  const below = BOUNDS.map((bound, index) => {
    count += buckets[index] as number;
    return { ...sample(count, { name, le: bound === Infinity ? '+Inf' : `${bound}` }), metricName: `${metric}_bucket` };
  });
  return [
    ...below,
    { ...sample(seconds, { name }), metricName: `${metric}_sum` },
    { ...sample(count, { name }), metricName: `${metric}_count` },
  ];
}

/** Turns what an inspector sees into Prometheus text. */
export class Metrics {
  readonly #attempts: Attempts;
  readonly #channels = new Labels();
  /** By channel label, and then by reason. */
  readonly #throttled = new Map<string, Map<Reason, number>>();
  #scrapedAt: number | undefined;

  constructor(attempts: Attempts) {
    this.#attempts = attempts;
  }

  async render(overview: Overview, recent: Counts): Promise<string> {
    const { AggregatorRegistry } = await import('prom-client');
    const families: object[] = [];
    const add = (type: string, name: string, help: string, values: Sample[]): void => {
      if (values.length > 0) families.push({ type, name: `taskager_${name}`, help, values, aggregator: 'sum' });
    };
    const label = (name: string): string => (name === UNNAMED ? name : this.#attempts.names.of(name));
    const { loads, reasons } = this.#sampleChannels(overview);
    const mean = (ms: number, count: number): Sample[] => [sample(count > 0 ? ms / count / 1000 : 0)];

    const tasks = overview.names.flatMap(({ name, counts }) =>
      Object.entries(counts).map(([status, count]) => sample(count, { name: label(name), status })),
    );
    add('gauge', 'tasks', 'Tasks by name and status.', tasks);
    add('gauge', 'workers', 'Live workers.', [sample(overview.workers.length)]);
    add('gauge', 'paused', '1 while everything is paused.', [sample(Number(overview.paused))]);
    const byReason = REASONS.map((reason) => sample(reasons.get(reason) ?? 0, { reason }));
    add('gauge', 'channels_held', 'Channels with due tasks, by what they wait for.', byReason);
    for (const state of ['waiting', 'running'] as const) {
      const values = [...loads].map(([channel, load]) => sample(load[state], { channel }));
      add('gauge', `channel_${state}_tasks`, `Tasks that are ${state} in a channel.`, values);
    }
    const throttled = [...this.#throttled].flatMap(([channel, times]) =>
      [...times].map(([reason, seconds]) => sample(seconds, { channel, reason })),
    );
    add('counter', 'channel_throttled_seconds_total', 'Time that a limit held due tasks back, sampled.', throttled);

    const lately = (['completed', 'failed', 'retried'] as const).map((outcome) => sample(recent[outcome], { outcome }));
    add('gauge', 'recent_attempts', 'Attempts of all workers in the last minute, by outcome.', lately);
    add('gauge', 'recent_wait_seconds', 'Mean wait in the last minute.', mean(recent.waitMs, recent.started));
    add(
      'gauge',
      'recent_run_seconds',
      'Mean length of an attempt in the last minute.',
      mean(recent.runMs, recent.ended),
    );

    const measured = [...this.#attempts.byName];
    const outcomes = measured.flatMap(([name, { outcomes }]) =>
      Object.entries(outcomes).map(([outcome, count]) => sample(count, { name, outcome })),
    );
    add('counter', 'attempts_total', 'Attempts of this process, by outcome.', outcomes);
    const helps = {
      wait: 'Time from being due to starting in this process.',
      run: 'Length of attempts in this process.',
    };
    for (const kind of ['wait', 'run'] as const) {
      const values = measured.flatMap(([name, each]) => histogram(`taskager_${kind}_seconds`, name, each[kind]));
      add('histogram', `${kind}_seconds`, helps[kind], values);
    }
    // This makes a registry of its own, and adds up the samples that share a label.
    return AggregatorRegistry.aggregate([families]).metrics();
  }

  /** A channel that is throttled now counts as having been so since the last scrape. */
  #sampleChannels({ channels, now }: Overview) {
    const seconds = Math.min(Math.max(0, now - (this.#scrapedAt ?? now)), LONGEST_GAP) / 1000;
    this.#scrapedAt = Math.max(now, this.#scrapedAt ?? now);
    const loads = new Map<string, { waiting: number; running: number }>();
    const reasons = new Map<Reason, number>();
    for (const { name, waiting, running, waitingFor } of channels) {
      const channel = this.#channels.of(name);
      const load = loads.get(channel);
      loads.set(channel, { waiting: waiting + (load?.waiting ?? 0), running: running + (load?.running ?? 0) });
      if (waitingFor === null || waiting === 0) continue;
      reasons.set(waitingFor, (reasons.get(waitingFor) ?? 0) + 1);
      if (!THROTTLES.includes(waitingFor)) continue;
      const times = this.#throttled.get(channel) ?? new Map<Reason, number>();
      this.#throttled.set(channel, times.set(waitingFor, (times.get(waitingFor) ?? 0) + seconds));
    }
    return { loads, reasons };
  }
}
