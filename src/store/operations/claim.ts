import { type ClaimedRow, laneKey, type Marker, type Transaction } from '../contract.ts';
import type { SharedLimits } from '../records.ts';
import { Allotment, type Allotted, CONTENDED, type Offer, type OpenLane } from './allotment.ts';
import type { Appetite } from './appetite.ts';
import type { Turn } from './gate.ts';
import { Guards } from './guards.ts';

/** The terms on which a worker got tasks, or a turn, on a channel. */
export interface Terms {
  limits: SharedLimits;
  turn: Turn | undefined;
}

export interface Haul {
  tasks: { grant: Allotted; row: ClaimedRow }[];
  terms: Map<string, Terms>;
  /** By record id: how many tasks it may run at once. */
  shares: Map<string, number>;
  guards: Guards;
  allotment: Allotment;
  /** Due lanes that it had no room for. */
  passed: number;
  /** By channel: the priority of the most urgent task that it left. */
  urgent: Map<string, number>;
}

const MOST_CHANNELS = 256;
/** More markers on one lane are merged even without room, or each search would cost more than the last. */
const PILE = 16;

/** One worker's claim: finds channels with due lanes, takes what their limits allow, and marks when to look again. */
export async function claim(tx: Transaction, appetite: Appetite): Promise<Haul> {
  const { names, requests, watched } = appetite;
  const guards = new Guards(tx, appetite.holder);
  const allotment = new Allotment(appetite, guards, tx.now);
  const { homes, marked, cut, passed, urgent } = await chooseChannels(tx, appetite);
  const haul: Haul = { tasks: [], terms: new Map(), shares: new Map(), guards, allotment, passed, urgent };
  if (passed >= appetite.sight) allotment.comeBack(tx.now);
  if (homes.size + requests.size + watched.length === 0) return haul;

  const lanes = homes.size > 0 ? lanesOf(await tx.lockMarkers([...marked], names), homes, appetite) : [];
  const open = new Set(lanes.map((lane) => lane.home));
  if (open.size < homes.size) allotment.comeBack(tx.now + CONTENDED);
  const channels = new Set([...open, ...[...open].flatMap(appetite.helpers), ...requests.keys()]);
  await guards.open([...channels], [...new Set(lanes.map((lane) => lane.name))], watched);

  const agreed = new Set<string>();
  for (const [channel, cost] of requests) {
    const gate = guards.gates.get(channel);
    if (gate?.admit(cost, -Infinity)) agreed.add(channel);
    else allotment.comeBack(gate?.want(appetite.pollInterval) ?? tx.now + CONTENDED);
  }
  // While everything is paused the markers stay as they are, and the next poll looks again.
  if (lanes.length > 0 && !guards.defaults.paused) {
    allotment.share(await offersOf(tx, lanes, open.size, appetite, allotment));
    await take(tx, appetite, haul);
    for (const { home, urgency, left } of lanes)
      if (left > 0) urgent.set(home, Math.min(urgency, urgent.get(home) ?? urgency));
    const moved = await remark(tx, lanes, allotment, cut);
    if (cut && (moved || allotment.fullNames.size > 0)) allotment.comeBack(tx.now);
  }
  const limited = new Set<string>();
  for (const { channel, name } of allotment.grants) {
    agreed.add(channel);
    limited.add(`channel:${channel}`).add(`handler:${name}`);
  }
  for (const id of limited) haul.shares.set(id, guards.settle(id));
  for (const [name, { limits, turn }] of guards.gates) if (agreed.has(name)) haul.terms.set(name, { limits, turn });
  await guards.close();
  return haul;
}

/** The channels to claim on, the homes that their markers have now, and whether others have to wait. */
async function chooseChannels(tx: Transaction, appetite: Appetite) {
  const [homes, marked] = [new Set<string>(), new Set<string>()];
  const due = appetite.names.length > 0 ? await tx.dueLanes(appetite.names, appetite.sight) : [];
  const routed = due.map((lane) => ({ lane, ...appetite.route(lane) })).sort((a, b) => a.urgency - b.urgency);
  const total = appetite.total();
  let cut = due.length >= appetite.sight;
  let passed = 0;
  const urgent = new Map<string, number>();
  let first: number | undefined;
  for (const { lane, home, urgency } of routed) {
    const depth = (slots: number): number => appetite.depth(lane.name, slots);
    const most = Math.min(total.left(depth), appetite.budget, MOST_CHANNELS);
    const room = most > 0 && (appetite.room(home).left(depth) > 0 || appetite.helpers(home).length > 0);
    // Under maxTasks, a less urgent channel gets only what the more urgent ones leave.
    const inTurn = homes.size < most && (total.slots === Infinity || urgency === (first ?? urgency));
    if ((room && (inTurn || homes.has(home))) || lane.markers > PILE) {
      if (room) first ??= urgency;
      homes.add(home);
      marked.add(home).add(lane.home);
      continue;
    }
    if (room) cut = true;
    else if (most > 0) passed++;
    if (!urgent.has(home)) urgent.set(home, urgency);
  }
  return { homes, marked, cut, passed, urgent };
}

function lanesOf(markers: Marker[], homes: Set<string>, appetite: Appetite): OpenLane[] {
  const lanes = new Map<string, OpenLane>();
  for (const marker of markers) {
    if (lanes.get(laneKey(marker))?.markers.push(marker)) continue;
    const { name, channel, priority } = marker;
    const { home, urgency } = appetite.route(marker);
    if (!homes.has(home)) continue;
    lanes.set(laneKey(marker), {
      name,
      channel,
      priority,
      home,
      urgency,
      markers: [marker],
      limit: 0,
      seen: 0,
      left: 0,
    });
  }
  return [...lanes.values()];
}

/** The first tasks of each channel, most urgent first. */
async function offersOf(
  tx: Transaction,
  lanes: OpenLane[],
  channels: number,
  appetite: Appetite,
  allotment: Allotment,
): Promise<Map<string, Offer[]>> {
  const quota = Math.ceil(appetite.budget / channels);
  for (const lane of lanes) {
    const takers = [lane.home, ...appetite.helpers(lane.home)];
    const space = takers.reduce((sum, channel) => sum + allotment.space(channel, lane.name), 0);
    lane.limit = 1 + Math.min(quota, space);
  }
  // The markers were locked first, so a task that this misses comes with a marker that this claim will not delete.
  const found = await tx.peek(lanes);
  const offers = new Map<string, Offer[]>();
  for (const [index, lane] of lanes.entries()) {
    const candidates = found[index] ?? [];
    lane.seen = lane.left = candidates.length;
    const list = offers.get(lane.home) ?? [];
    offers.set(lane.home, list);
    for (const { id, attempt, lost, controls } of candidates) list.push({ id, attempt, lost, controls, lane });
  }
  for (const list of offers.values()) list.sort((a, b) => a.lane.urgency - b.lane.urgency || a.id - b.id);
  const urgency = ([, list]: [string, Offer[]]): number => list[0]?.lane.urgency ?? 0;
  return new Map([...offers].sort((a, b) => urgency(a) - urgency(b)));
}

async function take(tx: Transaction, appetite: Appetite, { allotment, tasks }: Haul): Promise<void> {
  if (allotment.grants.length === 0) return;
  const claimed = await tx.claim(allotment.grants, appetite.holder, tx.now + appetite.lease);
  const rows = new Map(claimed.map((row) => [row.id, row]));
  for (const grant of allotment.grants) {
    const row = rows.get(grant.id);
    if (row) tasks.push({ grant, row });
    else {
      grant.lane.left++;
      allotment.comeBack(tx.now + CONTENDED);
    }
  }
}

/** Leaves one marker on each lane that has tasks left. With `rotate`, lanes that were served go to the back. */
async function remark(tx: Transaction, lanes: OpenLane[], allotment: Allotment, rotate: boolean): Promise<boolean> {
  const changed: Marker[] = [];
  const deleted: number[] = [];
  for (const { markers, left, seen, home, urgency } of lanes) {
    const kept = left > 0 ? markers[0] : undefined;
    for (const marker of markers) if (marker !== kept) deleted.push(marker.id);
    if (!kept) continue;
    const due = Math.max(allotment.retryAt.get(home) ?? tx.now, tx.now);
    if (due > tx.now) allotment.comeBack(due);
    const moves = due > tx.now || kept.due > tx.now || (rotate && left < seen);
    if (moves || kept.home !== home || kept.urgency !== urgency) changed.push({ ...kept, home, urgency, due });
  }
  if (changed.length + deleted.length === 0) return false;
  await tx.changeMarkers(changed, deleted);
  return true;
}
