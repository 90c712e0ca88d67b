import type { ChannelOverview, Overview, Point, Reason, ScheduleOverview } from '../../inspect/types.ts';
import { STATUSES } from '../../named/queries.ts';
import { formatSpan } from '../../time/span.ts';
import { formatCount, plural } from '../report/format.ts';
import { ago, type Cell, table } from './terminal.ts';

const ALWAYS = ['pending', 'running', 'completed', 'failed'];
const REASONS: Partial<Record<Reason, string>> = { handler: 'a worker with the handler', workers: 'a free worker' };

function limitOf({ ratelimit, concurrency, limits }: ChannelOverview): string {
  const parts = limits.map(({ count, per }) => `${count}/${formatSpan(per)}`);
  if (ratelimit > 0) parts.unshift(`every ${formatSpan(ratelimit)}`);
  if (concurrency !== null) parts.push(`${concurrency} at once`);
  return parts.join(', ') || '-';
}

function reasonOf({ waitingFor, until }: ChannelOverview, now: number): string {
  if (waitingFor === null) return '-';
  return `${REASONS[waitingFor] ?? waitingFor}${until === null ? '' : ` (${formatSpan(Math.max(0, until - now))})`}`;
}

function timingOf({ timing: { cron, timezone, interval } }: ScheduleOverview): string {
  if (cron !== undefined) return `${cron} ${timezone ?? 'UTC'}`;
  return interval === undefined ? 'once' : `every ${formatSpan(interval)}`;
}

function headline({ paused, workers, now, countedAt }: Overview, points: Point[]): string[] {
  const sum = (field: 'completed' | 'failed' | 'retried'): string =>
    `${formatCount(points.reduce((total, point) => total + point[field], 0))} ${field}`;
  return [
    ...(paused ? ['Everything is paused. `taskager resume` lets it go on.'] : []),
    `${plural(workers.length, 'live worker')}. Last minute: ${sum('completed')}, ${sum('failed')}, ${sum('retried')}.`,
    ...(now - countedAt > 3000 ? [`Tasks were counted ${ago(countedAt, now)}.`] : []),
  ];
}

/** The status as lines, with at most `most` rows in each table. */
export function statusView(overview: Overview, points: Point[], most: number): string[] {
  const { now, names, channels, workers, schedules } = overview;
  function section<T>(head: string[], items: T[], row: (item: T) => Cell[]): string[] {
    if (items.length === 0) return [];
    const more = items.length > most ? [`… and ${formatCount(items.length - most)} more`] : [];
    return ['', ...table(head, items.slice(0, most).map(row)), ...more];
  }
  const statuses = STATUSES.filter((each) => ALWAYS.includes(each) || names.some(({ counts }) => counts[each] > 0));
  return [
    ...headline(overview, points),
    ...(names.length === 0 ? ['', 'There are no tasks.'] : []),
    ...section(['NAME', ...statuses.map((each) => each.toUpperCase()), 'WORKERS'], names, (each) => [
      each.name,
      ...statuses.map((status) => each.counts[status]),
      each.workers,
    ]),
    ...section(['CHANNEL', 'WAITING', 'RUNNING', 'LIMIT', 'USED', 'WAITING FOR'], channels, (each) => [
      ...[each.name, each.waiting, each.running, limitOf(each)],
      each.used === null ? '-' : `${Math.round(100 * each.used)}%`,
      reasonOf(each, now),
    ]),
    ...section(['WORKER', 'HOLDS', 'SEEN', 'HANDLERS'], workers, (each) => [
      ...[each.workerId, each.held, ago(each.seenAt, now)],
      each.names.join(', '),
    ]),
    ...section(['SCHEDULE', 'KEY', 'TIMING', 'RUNS', 'NEXT'], schedules, (each) => [
      ...[each.name, each.key ?? '-', timingOf(each), each.runs],
      each.next === null
        ? each.paused
          ? 'paused'
          : '-'
        : each.next > now
          ? `in ${formatSpan(each.next - now)}`
          : 'due',
    ]),
  ];
}
