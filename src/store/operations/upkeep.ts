import { DependencyError } from '../../errors.ts';
import { runBegan } from '../../time/timetable.ts';
import { EXPIRING_RECORDS } from '../contract.ts';
import { decode } from '../json.ts';
import { insert, type StoredControls } from './insert.ts';
import { type Ledger, ownFailure } from './ledger.ts';
import { type ScheduleRecord, saveSchedules } from './schedules.ts';

/** Rows for one transaction, so that none holds its locks for long. */
const BATCH = 1000;

/** Makes tasks ready whose delay is over. */
export async function promote(ledger: Ledger): Promise<void> {
  for (const row of ledger.know(await ledger.tx.dueTasks('delayed', ledger.tx.now, BATCH))) {
    if (row.waits === 0) ledger.place(row);
    else {
      const names = decode<StoredControls>(row.controls)?.dependsOn?.join(', ');
      const message = `It depends on ${names}, but the manager that added it was never started`;
      ledger.finish(row, 'failed', ownFailure(new DependencyError(message)));
    }
  }
}

/** Adds a task for each schedule that is due. The record is locked, so each tick is one worker's. */
export async function fireSchedules(ledger: Ledger): Promise<void> {
  const { tx } = ledger;
  const due = (await tx.dueRecords('schedule', BATCH)).map(
    ({ id, data }) => [id, JSON.parse(data) as ScheduleRecord] as const,
  );
  const tasks = await insert(
    ledger,
    due.map(([schedule, { spec }]) => ({ ...spec, schedule })),
  );
  for (const [index, [, schedule]] of due.entries()) runBegan(schedule, tasks[index]?.id as number, tx.now);
  await saveSchedules(ledger, new Map(due));
}

/** Takes back the tasks of workers that have stopped renewing their leases. That uses an attempt. */
export async function reclaim(ledger: Ledger): Promise<void> {
  for (const row of ledger.know(await ledger.tx.dueTasks('lease', ledger.tx.now, BATCH))) {
    if (row.status === 'running') {
      const message = `Worker ${workerOf(row.holder)} died or froze: its lease ran out`;
      ledger.noteError(row, { name: 'Error', message, code: 'ERR_TASKAGER_LEASE' });
      if (row.attempt >= (row.attempts ?? 1)) ledger.finish(row, 'failed');
      else ledger.set(row, { attempt: row.attempt + 1, lost: row.lost + 1 });
    }
    ledger.release(row);
    ledger.woken.add(row.channel);
  }
}

/** Deletes tasks that finished at `by` or before. One that is still needed gets another period. */
export async function expire(ledger: Ledger, by: number): Promise<void> {
  const { tx } = ledger;
  const rows = ledger.know(await tx.dueTasks('finished', by, BATCH));
  const maybeNeeded = rows.filter((row) => row.needed).map((row) => row.id);
  const needed = new Set(maybeNeeded.length > 0 ? (await tx.getLinks(maybeNeeded)).map((link) => link.needed) : []);
  const gone: number[] = [];
  for (const row of rows) {
    if (needed.has(row.id) || row.lease !== null) ledger.set(row, { due: Math.max(tx.now, by + 1000) });
    else gone.push(row.id);
  }
  if (gone.length > 0) await tx.deleteTasks(gone);
}

export async function expireRecords({ tx }: Ledger): Promise<void> {
  for (const kind of EXPIRING_RECORDS) {
    const records = await tx.dueRecords(kind, BATCH);
    if (records.length > 0) await tx.deleteRecords(records.map((record) => record.id));
  }
}

/** A holder is a `workerId` and a random suffix, so that a restarted worker cannot pass for its former self. */
export function holderFor(workerId: string): string {
  return `${workerId}#${crypto.randomUUID().slice(-12)}`;
}

export function workerOf(holder: string | null): string | null {
  return holder?.slice(0, holder.lastIndexOf('#')) ?? null;
}
