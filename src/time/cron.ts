import type * as CronParser from 'cron-parser';
import { ConfigError, invalid, messageOf, show } from '../errors.ts';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const MOST_CACHED = 1000;

function cached<T>(cache: Map<string, T>, key: string, make: () => T): T {
  if (!cache.has(key) && cache.size >= MOST_CACHED) cache.clear();
  const value = cache.get(key) ?? make();
  cache.set(key, value);
  return value;
}

const expressions = new Map<string, CronParser.CronExpression>();
const formats = new Map<string, Intl.DateTimeFormat>();
const ticks = new Map<string, number>();

function parse(cron: string): CronParser.CronExpression {
  const { CronExpressionParser } = require('cron-parser') as typeof CronParser;
  return cached(expressions, cron, () => CronExpressionParser.parse(cron, { tz: 'UTC' }));
}

/** What the zone's clocks are ahead of UTC at that moment. */
function offsetAt(timeZone: string, time: number): number {
  if (timeZone === 'UTC') return 0;
  const format = cached(
    formats,
    timeZone,
    () => new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' }),
  );
  const [, sign, hours = 0, minutes = 0] = /GMT(?:(.)(\d+):(\d+))?/.exec(format.format(time)) ?? [];
  return (sign === '+' ? 1 : -1) * (Number(hours) * HOUR + Number(minutes) * 60_000);
}

export function checkTimezone(value: unknown, name: string): string {
  try {
    if (typeof value === 'string' && Number.isFinite(offsetAt(value, 0))) return value;
  } catch {
    // Intl's message says less than the one below.
  }
  throw invalid(name, 'a time zone such as "Europe/London" or "UTC"', value);
}

export function checkCron(value: unknown, name: string): string {
  const fields = typeof value === 'string' && value.length < 1000 ? value.trim().split(/\s+/) : [];
  const cron = fields.join(' ');
  // The library would fill missing fields in, and would give H another meaning in each process.
  if ((fields.length !== 5 && fields.length !== 6 && !/^@\w+$/.test(cron)) || /\bH\b/i.test(cron)) {
    throw invalid(name, 'a cron expression of 5 or 6 fields', value);
  }
  try {
    nextTick(cron, 'UTC', Date.now());
  } catch (cause) {
    throw new ConfigError(`${name} ${show(value)} is wrong or never fires: ${messageOf(cause)}`, { cause });
  }
  return cron;
}

/**
 * The first tick after `after`. A time that a clock change skips comes that much later, and one that it repeats comes
 * the first time only. An expression for every hour just follows the hours that there are.
 *
 * The library only matches wall-clock times, in UTC. Given a zone, it loses the day on which Lord Howe Island skips
 * half an hour, and its answer near a change depends on when it is asked.
 */
export function nextTick(cron: string, zone: string, after: number): number {
  const second = Math.floor(after / 1000) * 1000;
  return cached(ticks, `${second} ${zone} ${cron}`, () => search(parse(cron), zone, second));
}

function search(expression: CronParser.CronExpression, zone: string, after: number): number {
  const hourly = expression.fields.hour.values.length === 24;
  const matchAfter = (wall: number): number => {
    expression.reset(new Date(wall));
    return expression.next().getTime();
  };
  const tickOf = (wall: number): number => {
    const [before, later] = [offsetAt(zone, wall - DAY), offsetAt(zone, wall + DAY)];
    const real = [wall - before, wall - later].filter((time) => time + offsetAt(zone, time) === wall);
    return Math.min(...(hourly ? real : [real[0] ?? wall - before]).filter((time) => time > after));
  };

  const offset = offsetAt(zone, after);
  let tick = Infinity;
  for (let wall = after + offset; tick === Infinity; tick = tickOf(wall)) wall = matchAfter(wall);
  // Around a change, an earlier wall-clock time can still lie ahead.
  for (const other of new Set([offsetAt(zone, after - 3 * HOUR), offsetAt(zone, after + 3 * HOUR)])) {
    if (other !== offset) tick = Math.min(tick, tickOf(matchAfter(after + other)));
  }
  return tick;
}
