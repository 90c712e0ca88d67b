import type { Channel } from '../channel/channel.ts';
import { checkPriority } from '../config/settings.ts';
import { UNRANKED, UNROUTED } from '../store/contract.ts';
import { isStorable } from '../store/json.ts';
import type { Appetite } from '../store/operations/appetite.ts';
import { Room } from '../store/operations/slots.ts';
import { now } from '../time/alarms.ts';
import type { Handler } from './handler.ts';
import type { Holdings } from './holdings.ts';
import { outdated } from './shared-settings.ts';

/** The most stored tasks in memory, whatever the concurrency, and the most from one claim. */
const MOST_HELD = 10_000;
const MOST_CLAIMED = 2000;
const MOST_HELPERS = 64;

/** What this process has room for now. */
export function appetiteOf(holdings: Holdings, holder: string, sight: number, watched: string[]): Appetite {
  const { engine, handlers, lines } = holdings;
  const { settings, scheduler, capacity } = engine;
  const { channels } = scheduler;
  const time = now();
  const handlerOf = (name: string): Handler => handlers.get(name) as Handler;

  let held = 0;
  /** Tasks that wait for nothing but a slot under maxTasks. Those that their channel holds up take no room. */
  let inLine = 0;
  const requests = new Map<string, number>();
  for (const line of lines.values()) {
    held += line.held;
    if (!channels.byName.get(line.name)?.obstacle) inLine += line.waiting.size;
    if (line.request !== undefined) requests.set(line.name, line.request);
  }
  // While CPU or memory is short, one waiting task is enough to keep the readings going.
  const short = capacity.holding === 'maxCpu' || capacity.holding === 'maxMem';
  const slots = short ? capacity.running + 1 : (settings.maxTasks ?? Infinity);
  const taken = capacity.running + inLine;

  const room = (name: string, concurrency?: number): Room => {
    const channel = channels.byName.get(name);
    const own = concurrency ?? (channel ?? engine).settings.concurrency;
    const open = (channel ?? channels).started && !holdings.clearing.includes(name);
    return new Room(open ? own : 0, lines.get(name)?.held ?? 0);
  };
  const helpersByChannel = new Map<string, string[]>();
  const helpers = (name: string): string[] => {
    const pool = channels.poolOf(name);
    if (!pool) return [];
    const known = helpersByChannel.get(name);
    if (known) return known;
    const able = (member: Channel): boolean =>
      member.name !== name && !member.paused && room(member.name).free > 0 && isStorable(member.name);
    const soonest = [...pool.members].filter(able).sort((a, b) => Math.sign(a.readyAt(0) - b.readyAt(0)) || 0);
    const names = soonest.slice(0, MOST_HELPERS).map((member) => member.name);
    helpersByChannel.set(name, names);
    return names;
  };

  const anyStarted = channels.started || [...channels.byName.values()].some((channel) => channel.started);
  const claiming = !engine.stopped && !scheduler.paused && anyStarted;
  return {
    holder,
    lease: settings.lease,
    pollInterval: settings.pollInterval,
    names: claiming ? [...handlers.values()].filter((each) => each.fullUntil <= time).map((each) => each.name) : [],
    budget: Math.max(0, Math.min(MOST_CLAIMED, MOST_HELD - held)),
    sight,
    requests,
    watched,
    total: () => new Room(slots, taken),
    room,
    helpers,
    wait(name, shared) {
      const channel = channels.byName.get(name);
      // Limits that are about to be replaced by the store's hold nothing back.
      return channel && !outdated(channel.settings, shared) ? channel.readyAt(0) - now() : -Infinity;
    },
    route({ name, channel, priority }) {
      const handler = handlerOf(name);
      const home = channel === UNROUTED ? handler.channel : channel;
      const fallback = handler.priority ?? (channels.byName.get(home) ?? engine).settings.options.priority;
      return { home, urgency: checkPriority(priority === UNRANKED ? fallback : priority, settings.priorityrange) };
    },
    defaults: (name) => ({ attempts: handlerOf(name).controls.attempts, cost: handlerOf(name).controls.cost ?? 1 }),
    depth: (name, count) => (short ? 0 : handlerOf(name).depth(count, holdings.ahead)),
  };
}
