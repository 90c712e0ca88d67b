import type { BackoffRule } from '../../config/settings.ts';
import { isFinal } from '../../task/entry.ts';
import { type NewRow, type Row, UNRANKED, UNROUTED } from '../contract.ts';
import { digest } from '../json.ts';
import { type Ledger, succeeded } from './ledger.ts';

/** The controls that a task was given and that have no column. -1 stands for Infinity. */
export interface StoredControls {
  timeout?: number;
  grace?: number;
  attempts?: number;
  backoff?: Partial<BackoffRule>;
  cost?: number;
  key?: string;
  dependsOn?: string[];
  /** It never expires and keeps its key: that is how a crawl remembers what it has seen. */
  keep?: boolean;
}

/** A task to be stored, checked and encoded. */
export interface Spec {
  name: string;
  payload: string | null;
  channel?: string;
  priority?: number;
  tag?: string;
  /** From now, by the store's clock. */
  delay?: number;
  /** A Date that was given as the delay. */
  at?: number;
  controls?: StoredControls;
  parent?: number;
  schedule?: string;
}

export interface Inserted {
  id: number;
  /** False where it joined a task that has its key. */
  fresh: boolean;
}

/** How long a task may wait for `start()` to say which tasks its `dependsOn` names mean. */
const UNBOUND_FOR = 3_600_000;

export function uniqOf(name: string, controls: StoredControls | undefined): string | null {
  return controls?.key === undefined ? null : digest([name, controls.key]);
}

/** Stores the tasks. One with `dependsOn` stays blocked until it is given to `bind`. */
export async function insert(ledger: Ledger, specs: Spec[]): Promise<Inserted[]> {
  const { tx } = ledger;
  const keys = specs.map((spec) => uniqOf(spec.name, spec.controls));
  const given = keys.filter((key) => key !== null);
  const owners = new Map<string | null, Inserted>();
  for (const { uniq, id } of given.length > 0 ? await tx.getKeyOwners(given) : [])
    owners.set(uniq, { id, fresh: false });

  const rows: NewRow[] = [];
  const made: Inserted[] = [];
  const targets = specs.map((spec, index) => {
    const uniq = keys[index] ?? null;
    const owner = owners.get(uniq);
    if (owner) return { joins: owner };
    const own = { id: 0, fresh: true };
    if (uniq !== null) owners.set(uniq, own);
    rows.push(rowOf(spec, uniq, tx.now));
    made.push(own);
    return own;
  });
  const ids = rows.length > 0 ? await tx.insertTasks(rows) : [];
  for (const [index, row] of rows.entries()) {
    (made[index] as Inserted).id = ids[index] as number;
    // A blocked task's time is only a safety net, which no worker need plan for.
    if (row.waits === 0) ledger.announce(row);
    ledger.news = true;
  }
  return targets.map((target) => ('joins' in target ? { id: target.joins.id, fresh: false } : target));
}

function rowOf(spec: Spec, uniq: string | null, now: number): NewRow {
  const earliest = spec.at ?? (spec.delay ? now + spec.delay : null);
  const blocked = spec.controls?.dependsOn !== undefined;
  const due = blocked ? now + UNBOUND_FOR : earliest !== null && earliest > now ? earliest : null;
  return {
    name: spec.name,
    channel: spec.channel ?? UNROUTED,
    priority: spec.priority ?? UNRANKED,
    status: 'pending',
    ready: due === null ? 1 : 0,
    due,
    earliest,
    waits: blocked ? 1 : 0,
    parent: spec.parent ?? null,
    uniq,
    tag: spec.tag ?? null,
    schedule: spec.schedule ?? null,
    created: now,
    controls: spec.controls ? JSON.stringify(spec.controls) : null,
    payload: spec.payload,
  };
}

export interface Binding {
  waiter: number;
  needs: number[];
  /** It is being retried. */
  again?: boolean;
}

/** Makes each waiter wait for the tasks it needs. Locking those first means that none can finish unnoticed. */
export async function bind(ledger: Ledger, bindings: Binding[]): Promise<void> {
  const loaded = await ledger.load(bindings.flatMap(({ waiter, needs }) => [waiter, ...needs]));
  const rows = new Map(loaded.map((row) => [row.id, row]));
  const links: { needed: number; waiter: number }[] = [];
  // A task that ends in this loop is followed up later, through these links, and so counts as unfinished here.
  const before = new Map(loaded.map((row) => [row.id, row.status]));
  for (const { waiter: id, needs, again } of bindings) {
    const waiter = rows.get(id);
    if (!waiter || isFinal(waiter.status)) continue;
    let waits = 0;
    for (const neededId of new Set(needs)) {
      const needed = rows.get(neededId);
      if (!needed) {
        // By a retry a dependency may well have completed and expired, but children's results are needed.
        if (waiter.stage > 0 || !again)
          ledger.failFor(waiter, { id: neededId, name: '?', errors: null }, 'was deleted');
        continue;
      }
      // Only a task that joined its dependant by key can be that dependant.
      if (needed === waiter) continue;
      const status = before.get(neededId) as Row['status'];
      if (isFinal(status) && !succeeded(status)) {
        ledger.failFor(waiter, needed, status === 'failed' ? 'failed' : 'was cancelled');
      }
      if (!isFinal(status)) waits++;
      if (!needed.needed) ledger.set(needed, { needed: 1 });
      links.push({ needed: neededId, waiter: id });
    }
    ledger.set(waiter, { waits, needs: JSON.stringify(needs) });
    if (waiter.status !== 'paused' && !isFinal(waiter.status)) ledger.place(waiter);
  }
  if (links.length > 0) await ledger.tx.addLinks(links);
}

/** The id that this text is, if it is one. */
export function parseId(text: unknown): number | undefined {
  return /^[1-9]\d{0,14}$/.test(String(text)) ? Number(text) : undefined;
}
