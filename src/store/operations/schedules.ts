import { dueOf, runEnded, type Timetable } from '../../time/timetable.ts';
import type { Row } from '../contract.ts';
import { readRecords, toRecord } from '../records.ts';
import type { Spec } from './insert.ts';
import type { Ledger } from './ledger.ts';

export interface ScheduleRecord extends Timetable {
  key?: string;
  /** What each run is. */
  spec: Spec;
}

export async function saveSchedules(ledger: Ledger, schedules: Map<string, ScheduleRecord>): Promise<void> {
  const records = [...schedules].map(([id, schedule]) => toRecord(id, schedule, dueOf(schedule)));
  if (records.length > 0) await ledger.tx.putRecords(records, 'replace');
  for (const { due } of records) if (due !== null) ledger.dueAt(due);
  for (const [id, schedule] of schedules) ledger.schedules.set(id, schedule);
}

/** Lets the schedules of these runs go on. */
export async function endRuns(ledger: Ledger, runs: Row[]): Promise<void> {
  const schedules = await readRecords<ScheduleRecord>(
    ledger.tx,
    runs.map((row) => row.schedule as string),
    'wait',
  );
  for (const { id, schedule, status, stage, started } of runs) {
    const record = schedules.get(schedule as string);
    // A workflow's `started` is that of its last stage, and says nothing of how long it waited.
    if (record?.running === id) runEnded(record, status === 'failed', stage === 0 ? started : null);
  }
  await saveSchedules(ledger, schedules);
}
