import { isPlain, merge, type Options } from '../config/merge.ts';
import type { Engine } from '../engine/engine.ts';
import { type FullRow, UNRANKED, UNROUTED } from '../store/contract.ts';
import { decode, type ErrorInfo, revive } from '../store/json.ts';
import type { StoredControls } from '../store/operations/insert.ts';
import { succeeded } from '../store/operations/ledger.ts';
import { workerOf } from '../store/operations/upkeep.ts';
import { fromStored, type HandlerRecord } from '../store/records.ts';
import type { CheckedControls } from '../task/controls.ts';
import { Entry, isFinal } from '../task/entry.ts';
import type { Named, TaskInfo } from '../task/stored.ts';

/** `handler` is the record that an unrouted task takes its channel and priority from. */
export function infoOf(row: FullRow, handler?: HandlerRecord): TaskInfo {
  const { status } = row;
  const controls = decode<StoredControls>(row.controls);
  const errors = decode<ErrorInfo[]>(row.errors) ?? [];
  const troubled = status === 'failed' || status === 'cancelled' || status === 'retrying';
  return {
    id: String(row.id),
    name: row.name,
    payload: decode(row.payload),
    status,
    channel: row.channel === UNROUTED ? (handler?.channel ?? null) : row.channel,
    priority: row.priority === UNRANKED ? (handler?.priority ?? null) : row.priority,
    tag: row.tag,
    key: controls?.key ?? null,
    attempt: row.attempt,
    attempts: controls?.attempts === undefined ? row.attempts : fromStored(controls.attempts),
    stage: row.stage,
    parentId: row.parent === null ? null : String(row.parent),
    progress: row.progress,
    result: status === 'completed' ? decode(row.result) : undefined,
    error: troubled ? (errors.at(-1) ?? null) : null,
    errors,
    skipReason: status === 'skipped' ? (decode<string>(row.result) ?? null) : null,
    dependsOn: controls?.dependsOn ?? [],
    waitingOn: isFinal(status) ? 0 : row.waits,
    workerId: workerOf(row.holder),
    createdAt: row.created,
    runAt: isFinal(status) || row.waits > 0 ? null : row.due,
    startedAt: row.started,
    finishedAt: row.finished,
  };
}

export function errorOf(info: TaskInfo): Error | undefined {
  return info.error && !succeeded(info.status) ? revive(info.error) : undefined;
}

/** The entry of a named task. One that this process has not claimed serves only to show it to listeners. */
export class NamedEntry extends Entry implements Named {
  id = '';
  readonly payload: unknown;
  parentId: string | undefined;
  stage = 0;
  children: readonly TaskInfo[] = NO_CHILDREN;
  carried: unknown;
  /** Cancels it in the store. */
  onCancel: (() => void) | undefined;

  constructor(engine: Engine, payload: unknown, controls: CheckedControls, defaults: Options | undefined) {
    const own = isPlain(payload) ? payload : undefined;
    super(defaults ? merge(defaults, own) : own, controls, undefined, undefined);
    this.engine = engine;
    this.payload = payload;
  }

  static showing(engine: Engine, info: TaskInfo): NamedEntry {
    const controls = { name: info.name, tag: info.tag ?? undefined, attempts: info.attempts ?? undefined };
    const entry = new NamedEntry(engine, info.payload, controls, undefined);
    const { id, status, stage, attempt, result, progress } = info;
    Object.assign(entry, { id, status, stage, parentId: info.parentId ?? undefined });
    entry.channel = info.channel ?? entry.channel;
    entry.priority = info.priority ?? (engine.settings.options.priority as number);
    Object.assign(entry.detail, { attempt, result, progress, error: errorOf(info), failedIn: info.error?.failedIn });
    entry.detail.skipReason = info.skipReason ?? undefined;
    return entry;
  }

  override get named(): Named {
    return this;
  }

  cancel(_reason: unknown): boolean {
    if (isFinal(this.status) || !this.onCancel) return false;
    this.onCancel();
    return true;
  }
}

const NO_CHILDREN: readonly TaskInfo[] = Object.freeze([]);
