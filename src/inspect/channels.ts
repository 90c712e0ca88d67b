import type { Channel } from '../channel/channel.ts';
import { Windows } from '../channel/windows.ts';
import { type ChannelSnapshot, describeChannel } from '../engine/channel-handle.ts';
import type { Engine } from '../engine/engine.ts';
import { limitsOf } from '../store/operations/gate.ts';
import { type ChannelRecord, fromStored, type Shares } from '../store/records.ts';
import { now as localNow } from '../time/alarms.ts';
import type { Held, Situation } from './situation.ts';
import type { ChannelOverview, Reason } from './types.ts';

type Starts = [at: number, cost: number][];

/** Between two workers' turns a throttled channel looks free for a moment. */
const HANDOVER = 100;

/** A worker that has claimed ahead holds more tasks than it runs. */
function runningOf(held: Held | undefined, shares?: Shares): number {
  let running = 0;
  for (const [holder, count] of held ?? []) running += Math.min(count, shares?.[holder] ?? Infinity);
  return running;
}

/** Whether the handler's own concurrency is used up. */
export function isFull({ handlers, heldByName }: Situation, name: string): boolean {
  const { concurrency, shares } = handlers.get(name) ?? {};
  return runningOf(heldByName.get(name), shares) >= fromStored(concurrency);
}

function usedOf(channel: ChannelOverview, lastStart: number, starts: Starts, now: number): number | null {
  const { ratelimit, concurrency, limits, running } = channel;
  const parts = limits.map(
    ({ count, per }) => starts.reduce((sum, [at, n]) => sum + (at > now - per ? n : 0), 0) / count,
  );
  if (concurrency !== null) parts.push(running / concurrency);
  if (ratelimit > 0) parts.push(channel.waitingFor === 'ratelimit' ? 1 : ratelimit / Math.max(now - lastStart, 1));
  return parts.length > 0 ? Math.round(100 * Math.min(1, Math.max(...parts))) / 100 : null;
}

/** A channel over all workers. `due` has the number of its ready tasks by name. */
export function storedChannel(
  name: string,
  record: ChannelRecord,
  due: Map<string, number>,
  situation: Situation,
): ChannelOverview {
  const { now, serving } = situation;
  const { ratelimit = 0, concurrency: given, limits = [] } = limitsOf(record, situation.defaults);
  const concurrency = fromStored(given);
  const held = situation.heldByChannel.get(name);
  const running = runningOf(held, record.shares);
  let waiting = runningOf(held) - running;
  for (const count of due.values()) waiting += count;
  // The starts of a turn are reported when it ends.
  const turn = record.turn && record.turn.until >= now ? record.turn : undefined;
  const starts: Starts = [...(record.log ?? []), ...(turn ? ([[now, turn.cost]] as Starts) : [])];
  const lastStart = turn ? now : (record.last?.at ?? -Infinity);

  const reason = (): [Reason | null, until?: number] => {
    if (record.paused || situation.paused) return ['paused'];
    if ((record.backoffUntil ?? 0) > now) return ['backoff', record.backoffUntil];
    if (waiting === 0) return [null];
    const served = [...due.keys()].filter((each) => serving.has(each));
    if (due.size > 0 && served.length === 0) return ['handler'];
    if (running >= concurrency) return ['concurrency'];
    const windows = new Windows(limits);
    for (const [at, cost] of starts) windows.add(at, cost);
    const [fitsAt, afterGap] = [windows.fitsAt(1), ratelimit > 0 ? lastStart + ratelimit : -Infinity];
    if (fitsAt > Math.max(now, afterGap)) return ['limits', fitsAt];
    if (afterGap + HANDOVER > now) return ['ratelimit', afterGap];
    if (served.length > 0 && served.every((each) => isFull(situation, each))) return ['concurrency'];
    const free = served.some((each) => serving.get(each)?.some((worker) => worker.held === 0));
    return [free ? null : 'workers'];
  };
  const [waitingFor, until = 0] = reason();
  const channel: ChannelOverview = {
    name,
    waiting,
    running,
    ratelimit,
    concurrency: concurrency === Infinity ? null : concurrency,
    limits,
    used: null,
    paused: Boolean(record.paused),
    waitingFor,
    until: until > now && until < Infinity ? Math.round(until) : null,
  };
  channel.used = usedOf(channel, lastStart, starts, now);
  return channel;
}

const LOCAL_REASONS: Record<NonNullable<ChannelSnapshot['waitingFor']>, Reason | null> = {
  ...{ paused: 'paused', concurrency: 'concurrency', ratelimit: 'ratelimit', limits: 'limits', backoff: 'backoff' },
  ...{ limiter: 'ratelimit', store: null, maxTasks: 'workers', maxCpu: 'workers', maxMem: 'workers' },
} as const;

/** A channel as this process has it. Its `unnamed` tasks come on top of what the store says. */
export function localChannel(
  engine: Engine,
  state: Channel,
  unnamed: { waiting: number; running: number },
  stored: ChannelOverview | undefined,
): ChannelOverview {
  const { name, ratelimit, concurrency, waitingFor, until } = describeChannel(engine, state);
  const own = waitingFor && LOCAL_REASONS[waitingFor];
  const full = stored?.waitingFor === 'workers' && state.running >= concurrency;
  const channel: ChannelOverview = {
    name,
    waiting: unnamed.waiting + (stored?.waiting ?? 0),
    running: unnamed.running + (stored?.running ?? 0),
    ratelimit,
    concurrency: concurrency === Infinity ? null : concurrency,
    limits: [...(state.settings.limits ?? [])],
    used: null,
    paused: state.paused || Boolean(stored?.paused),
    waitingFor: own ?? (full ? 'concurrency' : (stored?.waitingFor ?? null)),
    until: own ? until : (stored?.until ?? null),
  };
  const time = localNow();
  const used = usedOf(channel, state.lastStart, state.windows?.summary(time) ?? [], time);
  channel.used = used === null ? (stored?.used ?? null) : Math.max(used, stored?.used ?? 0);
  return channel;
}
