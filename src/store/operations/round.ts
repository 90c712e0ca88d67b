import type { Horizon, Row, StoredRecord, Transaction } from '../contract.ts';
import { DEFAULTS, type DefaultsRecord, fromStored, readRecords, toRecord, type WorkerRecord } from '../records.ts';
import type { Appetite } from './appetite.ts';
import { claim, type Haul } from './claim.ts';
import { Ledger, UNFINISHED } from './ledger.ts';
import { type Report, record } from './reports.ts';
import { applySettings, type SettingChanges } from './settings.ts';
import { expire, expireRecords, fireSchedules, promote, reclaim } from './upkeep.ts';

/** All that a worker has to say to the store, and wants from it. */
export interface Agenda {
  appetite: Appetite;
  /** The names that it has handlers for, whether or not it claims them now. */
  handled: string[];
  reports: Report[];
  progress: Map<number, number>;
  /** Tasks that it holds and wants to know the fate of. */
  check: number[];
  renew: boolean;
  /** After a round whose commit may or may not have happened: the tasks that it knows it holds. */
  known: Set<number> | undefined;
  /** Channels with a shared concurrency on which it has freed a slot. */
  freed: Set<string>;
  settings: SettingChanges;
  /** Lists the worker for one lease, or takes it off the list. */
  heartbeat: { about: Omit<WorkerRecord, 'seenAt'>; working: boolean } | undefined;
  history: StoredRecord[];
  /** Whether to look for what has come due, and whether to take back expired leases too. */
  upkeep: { reclaim: boolean; expireAfter: number } | undefined;
  /** Whether to ask if any task of its names is unfinished. */
  survey: boolean;
}

export interface Minutes {
  /** The ids whose outcomes were accepted. */
  accepted: Set<number>;
  /** Checked tasks that are no longer its to run, with their rows where they still exist. */
  gone: Map<number, Row | undefined>;
  finished: Row[];
  schedules: Ledger['schedules'];
  haul: Haul;
  /** When something comes due. It is complete only after upkeep. */
  next: number;
  /** When something expires, which is no reason to stay alive. */
  nextExpiry: number;
  unfinished: boolean | undefined;
}

/**
 * One transaction in which a worker reports, renews, tidies up and claims. Tasks are locked first and records
 * second, and the claim waits for no lock, which keeps deadlocks rare.
 */
export async function round(tx: Transaction, agenda: Agenda): Promise<Minutes> {
  const { appetite, handled } = agenda;
  const { holder } = appetite;
  const ledger = new Ledger(tx);
  if (agenda.known) await handBackUnknown(ledger, agenda.known, holder);
  const gone = await checkHeld(ledger, agenda);
  const accepted = agenda.reports.length > 0 ? await record(ledger, agenda.reports, holder) : new Set<number>();
  await ledger.flush();
  const { next, nextExpiry } = agenda.upkeep ? await upkeep(ledger, handled, agenda.upkeep) : NOTHING_DUE;
  await ledger.flush();

  const changed = await applySettings(tx, agenda.settings, new Set([...agenda.freed, ...ledger.woken]), holder);
  const haul = await claim(tx, appetite);
  const [id, beat] = [`worker:${holder}`, agenda.heartbeat];
  if (beat?.working)
    await tx.putRecords([toRecord(id, { ...beat.about, seenAt: tx.now }, tx.now + appetite.lease)], 'replace');
  else if (beat) await tx.deleteRecords([id]);
  if (agenda.history.length > 0) await tx.putRecords(agenda.history, 'replace');
  const unfinished = agenda.survey && haul.tasks.length === 0 ? await anyUnfinished(tx, handled) : undefined;
  if (ledger.news || changed) await tx.notify();
  const soonest = Math.min(next, ledger.earliest, haul.allotment.again);
  return {
    accepted,
    gone,
    finished: ledger.finished,
    schedules: ledger.schedules,
    haul,
    next: soonest,
    nextExpiry,
    unfinished,
  };
}

const NOTHING_DUE = { next: Infinity, nextExpiry: Infinity };

async function handBackUnknown(ledger: Ledger, known: Set<number>, holder: string): Promise<void> {
  const leased = await ledger.tx.leasedTasks();
  const unknown = leased.filter((row) => row.holder === holder && !known.has(row.id));
  for (const row of await ledger.load(unknown.map(({ id }) => id))) {
    if (row.holder !== holder || row.lease === null) continue;
    ledger.release(row);
    ledger.woken.add(row.channel);
  }
}

async function checkHeld(ledger: Ledger, { check, renew, progress, appetite }: Agenda): Promise<Minutes['gone']> {
  const { tx } = ledger;
  const written = renew ? [...new Set([...check, ...progress.keys()])] : [...progress.keys()];
  const mine = (row: Row): boolean => row.holder === appetite.holder && row.lease !== null;
  const rows = await ledger.load(written);
  for (const row of rows.filter(mine)) {
    if (renew) ledger.set(row, { lease: tx.now + appetite.lease });
    if (progress.has(row.id) && row.status === 'running') ledger.set(row, { progress: progress.get(row.id) });
  }
  // Written now, since the reports that follow may complete these tasks without the ledger.
  await ledger.flush();
  const seen = renew || check.length === 0 ? rows : await tx.getTasks(check, 'none');
  const gone: Minutes['gone'] = new Map(check.map((id) => [id, undefined]));
  for (const row of seen) {
    if (mine(row) && row.status === 'running') gone.delete(row.id);
    else if (gone.has(row.id)) gone.set(row.id, { ...row });
  }
  ledger.forget();
  return gone;
}

async function upkeep(
  ledger: Ledger,
  names: string[],
  wanted: NonNullable<Agenda['upkeep']>,
): Promise<typeof NOTHING_DUE> {
  const { tx } = ledger;
  const horizon = await tx.horizon(names);
  const at = (kind: keyof Horizon): number => horizon[kind] ?? Infinity;
  if (at('delayed') <= tx.now) await promote(ledger);
  if (at('schedule') <= tx.now) await fireSchedules(ledger);
  if (at('lease') <= tx.now && wanted.reclaim) await reclaim(ledger);
  if (at('record') <= tx.now) await expireRecords(ledger);

  let expiry = Infinity;
  if (at('finished') < Infinity) {
    const recorded = (await readRecords<DefaultsRecord>(tx, [DEFAULTS], 'none')).get(DEFAULTS)?.expireAfter;
    const keepFor = recorded === undefined ? wanted.expireAfter : fromStored(recorded);
    // A little patience lets tasks expire in batches.
    expiry = at('finished') + keepFor + Math.min(keepFor, 1000);
    if (expiry <= tx.now) await expire(ledger, tx.now - keepFor);
  }
  // What was due may have more behind it, so a time that has passed brings the next round at once.
  const lease = wanted.reclaim ? at('lease') : Infinity;
  return {
    next: Math.min(at('delayed'), at('schedule'), lease, at('marker')),
    nextExpiry: Math.min(expiry, at('record')),
  };
}

async function anyUnfinished(tx: Transaction, names: string[]): Promise<boolean> {
  const statuses = UNFINISHED.filter((status) => status !== 'paused');
  return names.length > 0 && (await tx.findTasks({ names, statuses }, { limit: 1 })).length > 0;
}
