import type { StoredRecord, Transaction } from '../contract.ts';
import {
  type ChannelRecord,
  DEFAULTS,
  type DefaultsRecord,
  type HandlerRecord,
  lockRecords,
  readRecords,
  type SharedLimits,
  toRecord,
} from '../records.ts';
import { Gate } from './gate.ts';

export interface ChannelChange {
  /** Forget what was set before. */
  reset?: boolean;
  settings?: SharedLimits;
  paused?: boolean;
  backoffUntil?: number;
  /** Ends this worker's turn with the starts that it made. */
  starts?: [at: number, cost: number][];
}

export interface SettingChanges {
  defaults: DefaultsRecord | undefined;
  handlers: Map<string, HandlerRecord>;
  channels: Map<string, ChannelChange>;
}

/**
 * Records what the user has set and what this worker has used, and wakes the channels for which that, or a freed
 * slot, changes anything. Each is woken under its record's lock: a claim that found it full has then either
 * committed its markers, or has yet to count. Returns whether other workers have reason to look.
 */
export async function applySettings(
  tx: Transaction,
  { defaults, handlers, channels }: SettingChanges,
  freed: Set<string>,
  holder: string,
): Promise<boolean> {
  const written: StoredRecord[] = [];
  const given = new Map<string, object>([...handlers].map(([name, handler]) => [`handler:${name}`, handler]));
  if (defaults) given.set(DEFAULTS, defaults);
  for (const [id, before] of await lockRecords<object>(tx, [...given.keys()])) {
    const record = toRecord(id, { ...before, ...given.get(id) });
    if (record.data !== JSON.stringify(before)) written.push(record);
  }
  let news = written.length > 0;
  if (news) await tx.putRecords(written.splice(0), 'replace');
  const everything = news;

  const idOf = (name: string): string => `channel:${name}`;
  const woken = [...new Set([...freed, ...channels.keys()])];
  const records = await readRecords<ChannelRecord>(tx, woken.map(idOf), 'wait');
  const missing = [...channels.keys()].map(idOf).filter((id) => !records.has(id));
  for (const [id, record] of await lockRecords<ChannelRecord>(tx, missing)) records.set(id, record);
  const shared = await readRecords<DefaultsRecord>(tx, channels.size > 0 ? [DEFAULTS] : [], 'none');

  for (const [name, change] of channels) {
    const record = records.get(idOf(name)) as ChannelRecord;
    const gate = new Gate(name, record, shared.get(DEFAULTS) ?? {}, tx.now, holder);
    if (change.starts) gate.report(change.starts);
    if (change.reset) record.settings = record.paused = undefined;
    if (change.settings) record.settings = { ...record.settings, ...change.settings };
    if (change.paused !== undefined) record.paused = change.paused || undefined;
    if (change.backoffUntil) record.backoffUntil = Math.max(record.backoffUntil ?? 0, change.backoffUntil);
    const changed = gate.close();
    if (changed) written.push(changed);
    if (changed && Object.keys(change).some((key) => key !== 'starts')) news = true;
  }
  if (written.length > 0) await tx.putRecords(written, 'replace');
  if (everything || woken.length > 0) await tx.wakeMarkers(everything ? undefined : woken);
  return news;
}
