import { isFinal } from '../../task/entry.ts';
import { Groups, OrderedIds } from '../../time/ordered-ids.ts';
import type { FullRow, Marker, StoredRecord } from '../contract.ts';
import { laneKey } from '../contract.ts';

/** The memory store's rows and indexes. Rows are replaced and never changed, so a change is undone by its inverse. */
export class Tables {
  readonly tasks = new Map<number, FullRow>();
  readonly keys = new Map<string, number>();
  readonly lanes = new Groups<string, number>();
  readonly children = new Groups<number, number>();
  readonly times = {
    delayed: new OrderedIds<number>(),
    lease: new OrderedIds<number>(),
    finished: new OrderedIds<number>(),
  };
  readonly waiters = new Groups<number, number>();
  readonly needs = new Groups<number, number>();
  readonly markers = new Map<number, Marker>();
  readonly markersByHome = new Groups<string, number>();
  readonly markersByName = new Groups<string, number>();
  readonly markerOfLane = new Map<string, number>();
  readonly records = new Map<string, StoredRecord>();
  readonly recordsByKind = new Groups<string, string>();
  lastId = 0;
  waiting = 0;
  undo: (() => void)[] = [];

  putTask(id: number, row: FullRow | undefined): void {
    const old = this.tasks.get(id);
    this.undo.push(() => this.putTask(id, old));
    if (row) this.tasks.set(id, row);
    else this.tasks.delete(id);
    if (old?.uniq) this.keys.delete(old.uniq);
    if (row?.uniq) this.keys.set(row.uniq, id);
    if (old?.ready) this.lanes.set(laneKey(old), id, null);
    if (row?.ready) this.lanes.set(laneKey(row), id, id);
    const parent = (old ?? row)?.parent;
    if (parent && !(old && row)) this.children.set(parent, id, row ? id : null);
    const final = row !== undefined && isFinal(row.status);
    this.times.delayed.set(id, final ? null : (row?.due ?? null));
    this.times.finished.set(id, final ? row.due : null);
    this.times.lease.set(id, row?.lease ?? null);
    this.waiting += waits(row) - waits(old);
  }

  putLink(needed: number, waiter: number, linked: boolean): void {
    this.undo.push(() => this.putLink(needed, waiter, !linked));
    this.waiters.set(needed, waiter, linked ? 0 : null);
    this.needs.set(waiter, needed, linked ? 0 : null);
  }

  putMarker(id: number, marker: Marker | undefined): void {
    const old = this.markers.get(id);
    this.undo.push(() => this.putMarker(id, old));
    const either = (marker ?? old) as Marker;
    if (old) this.markersByHome.set(old.home, id, null);
    this.markersByName.set(either.name, id, marker?.due ?? null);
    if (marker) {
      this.markers.set(id, marker);
      this.markersByHome.set(marker.home, id, 0);
      this.markerOfLane.set(laneKey(marker), id);
    } else {
      this.markers.delete(id);
      this.markerOfLane.delete(laneKey(either));
    }
  }

  putRecord(id: string, record: StoredRecord | undefined): void {
    const old = this.records.get(id);
    const kind = (record ?? old)?.kind;
    if (kind === undefined) return;
    this.undo.push(() => this.putRecord(id, old));
    if (record) this.records.set(id, record);
    else this.records.delete(id);
    this.recordsByKind.set(kind, id, record ? (record.due ?? Number.MAX_VALUE) : null);
  }
}

function waits(row: FullRow | undefined): number {
  return row && !isFinal(row.status) && row.lease === null ? 1 : 0;
}
