import { ConfigError } from '../../errors.ts';
import type {
  Backlog,
  Filter,
  FullRow,
  Marker,
  Page,
  Store,
  StoredRecord,
  StoreWork,
  Transaction,
} from '../contract.ts';
import { EXPIRING_RECORDS, laneKey, ROW_DEFAULTS, UNROUTED } from '../contract.ts';
import { Tables } from './tables.ts';

/** The store of a manager that was given none. Transactions run one at a time, so there is nothing to lock. */
export class MemoryStore implements Store {
  readonly shared = false;
  readonly #tables = new Tables();
  #last: Promise<unknown> = Promise.resolve();

  get waiting(): number {
    return this.#tables.waiting;
  }

  write<T>(work: StoreWork<T>, within?: unknown): Promise<T> {
    if (within) return Promise.reject(new ConfigError('transaction needs a store, and this manager has none'));
    const tables = this.#tables;
    const result = this.#last.then(async () => {
      try {
        return await work(transactionOn(tables, Date.now()));
      } catch (error) {
        for (const undo of tables.undo.toReversed()) undo();
        throw error;
      } finally {
        tables.undo = [];
      }
    });
    this.#last = result.catch(() => {});
    return result;
  }

  read<T>(work: StoreWork<T>): Promise<T> {
    return this.write(work);
  }

  listen(): void {}

  async close(): Promise<void> {
    await this.#last;
  }
}

function matches(row: FullRow, { names, statuses, tag, channel, parent }: Filter): boolean {
  if (names?.includes(row.name) === false || statuses?.includes(row.status) === false) return false;
  if ((tag !== undefined && row.tag !== tag) || (parent !== undefined && row.parent !== parent)) return false;
  return !channel || row.channel === channel.name || (row.channel === UNROUTED && channel.unrouted.includes(row.name));
}

function* idsFor({ tasks, children, lastId }: Tables, { parent }: Filter, { order, after }: Page): Iterable<number> {
  const down = order === 'desc';
  if (parent !== undefined) {
    const ids = [...(children.get(parent)?.ids() ?? [])].sort((a, b) => (down ? b - a : a - b));
    yield* ids.filter((id) => after === undefined || (down ? id < after : id > after));
  } else if (down) for (let id = Math.min((after ?? Infinity) - 1, lastId); id > 0; id--) yield id;
  else if (after === undefined) yield* tasks.keys();
  else for (let id = after + 1; id <= lastId; id++) yield id;
}

let lastMarker = 0;

function transactionOn(tables: Tables, now: number): Transaction {
  const { tasks, markers, records, times } = tables;
  const rowsOf = (ids: Iterable<number>): FullRow[] =>
    [...new Set(ids)].flatMap((id) => (tasks.has(id) ? { ...(tasks.get(id) as FullRow) } : []));
  const recordsOf = (ids: string[]): StoredRecord[] => ids.flatMap((id) => records.get(id) ?? []);
  const markersAt = (homes: string[]): Marker[] =>
    homes.flatMap((home) => [...(tables.markersByHome.get(home)?.ids() ?? [])].map((id) => markers.get(id) as Marker));
  const patch = (id: number, change: Partial<FullRow>): FullRow => {
    const row = { ...(tasks.get(id) as FullRow), ...change };
    tables.putTask(id, row);
    return row;
  };
  const leastRecord = (kinds: string[]): number | null => {
    const least = Math.min(...kinds.map((kind) => tables.recordsByKind.get(kind)?.least() ?? Number.MAX_VALUE));
    return least === Number.MAX_VALUE ? null : least;
  };

  return {
    now,
    insertTasks: async (rows) =>
      rows.map((row) => {
        const id = ++tables.lastId;
        tables.putTask(id, { id, ...ROW_DEFAULTS, ...row });
        return id;
      }),
    getTasks: async (ids) => rowsOf(ids),
    getFullTasks: async (ids) => rowsOf(ids),
    getKeyOwners: async (keys) => rowsOf(keys.flatMap((key) => tables.keys.get(key) ?? [])),
    async findTasks(filter, page) {
      const found: number[] = [];
      for (const id of idsFor(tables, filter, page)) {
        const row = tasks.get(id);
        if (row && matches(row, filter) && found.push(id) >= page.limit) break;
      }
      return found;
    },
    async countTasks(filter) {
      const counts = new Map<string, Pick<FullRow, 'name' | 'status'> & { count: number }>();
      for (const row of tasks.values()) {
        if (!matches(row, filter)) continue;
        const key = `${row.status} ${row.name}`;
        const group = counts.get(key) ?? { name: row.name, status: row.status, count: 0 };
        counts.set(key, group);
        group.count++;
      }
      return [...counts.values()];
    },
    async countSlice(after, limit) {
      const groups = new Map<string, Pick<FullRow, 'name' | 'status'> & { count: number; last: number }>();
      let left = limit;
      for (const id of idsFor(tables, {}, { limit, after: after || undefined })) {
        const row = tasks.get(id);
        if (!row) continue;
        const { name, status } = row;
        const key = `${status} ${name}`;
        groups.set(key, { name, status, count: (groups.get(key)?.count ?? 0) + 1, last: id });
        if (--left === 0) break;
      }
      return [...groups.values()];
    },
    async countReady(after, limit) {
      const keyOf = ({ name, channel }: Omit<Backlog, 'count'>): string => `${name}\0${channel}`;
      const from = after ? keyOf(after) : '';
      const backlogs = new Map<string, Backlog>();
      for (const [lane, id] of tables.markerOfLane) {
        const { name, channel } = markers.get(id) as Marker;
        const [key, count] = [keyOf({ name, channel }), tables.lanes.get(lane)?.size ?? 0];
        if (count > 0 && key > from)
          backlogs.set(key, { name, channel, count: count + (backlogs.get(key)?.count ?? 0) });
      }
      return [...backlogs.keys()]
        .sort()
        .slice(0, limit)
        .map((key) => backlogs.get(key) as Backlog);
    },
    dueTasks: async (kind, by, limit) => rowsOf(times[kind].first(limit, by)),
    leasedTasks: async () => [...times.lease.ids()].map((id) => tasks.get(id) as FullRow),
    async updateTasks(patches) {
      for (const change of patches) if (tasks.has(change.id)) patch(change.id, change);
    },
    async deleteTasks(ids) {
      for (const id of ids) tables.putTask(id, undefined);
    },

    peek: async (lanes) =>
      lanes.map((lane) =>
        (tables.lanes.get(laneKey(lane))?.first(lane.limit) ?? []).map((id) => tasks.get(id) as FullRow),
      ),
    claim: async (grants, holder, lease) =>
      grants.map(({ id, channel, priority, attempts }) =>
        patch(id, { channel, priority, attempts, holder, lease, status: 'running', ready: 0, started: now }),
      ),
    complete: async (results, holder) =>
      results.flatMap(({ id, result }) => {
        const row = tasks.get(id);
        if (row?.status !== 'running' || row.holder !== holder) return [];
        if (row.needed || row.stage || row.needs || row.schedule || row.uniq) return [];
        return patch(id, { status: 'completed', result, lease: null, progress: 100, finished: now, due: now }).id;
      }),

    async addLinks(links) {
      for (const { needed, waiter } of links) tables.putLink(needed, waiter, true);
    },
    getLinks: async (ids) =>
      ids.flatMap((needed) => [...(tables.waiters.get(needed)?.ids() ?? [])].map((waiter) => ({ needed, waiter }))),
    async deleteLinks(waiters) {
      for (const waiter of waiters) {
        for (const needed of [...(tables.needs.get(waiter)?.ids() ?? [])]) tables.putLink(needed, waiter, false);
      }
    },

    async addMarkers(added) {
      for (const marker of added) {
        const old = markers.get(tables.markerOfLane.get(laneKey(marker)) ?? 0);
        if (!old) tables.putMarker(++lastMarker, { ...marker, id: lastMarker });
        else if (old.due > marker.due) tables.putMarker(old.id, { ...old, due: marker.due });
      }
    },
    dueLanes: async (names, limit) =>
      names
        .flatMap((name) => tables.markersByName.get(name)?.first(Infinity, now) ?? [])
        .map((id) => ({ ...(markers.get(id) as Marker), markers: 1 }))
        .sort((a, b) => a.urgency - b.urgency || a.due - b.due)
        .slice(0, limit),
    lockMarkers: async (homes, names) => markersAt(homes).filter((marker) => names.includes(marker.name)),
    async changeMarkers(changed, deleted) {
      for (const { id, home, urgency, due } of changed)
        tables.putMarker(id, { ...(markers.get(id) as Marker), home, urgency, due });
      for (const id of deleted) tables.putMarker(id, undefined);
    },
    async wakeMarkers(homes) {
      for (const marker of homes ? markersAt(homes) : [...markers.values()]) {
        if (marker.due > now) tables.putMarker(marker.id, { ...marker, due: now });
      }
    },

    getRecords: async (ids) => recordsOf(ids),
    listRecords: async (kind, limit, after = '') =>
      recordsOf(
        [...(tables.recordsByKind.get(kind)?.ids() ?? [])]
          .filter((id) => id > after)
          .sort()
          .slice(0, limit),
      ),
    dueRecords: async (kind, limit) => recordsOf(tables.recordsByKind.get(kind)?.first(limit, now) ?? []),
    async putRecords(added, existing) {
      for (const record of added)
        if (existing === 'replace' || !records.has(record.id)) tables.putRecord(record.id, record);
    },
    async deleteRecords(ids) {
      for (const id of ids) tables.putRecord(id, undefined);
    },

    horizon: async (names) => ({
      delayed: times.delayed.least(),
      lease: times.lease.least(),
      finished: times.finished.least(),
      schedule: leastRecord(['schedule']),
      record: leastRecord(EXPIRING_RECORDS),
      marker: names.reduce<number | null>((least, name) => {
        const at = tables.markersByName.get(name)?.leastAbove(now) ?? null;
        return at !== null && (least === null || at < least) ? at : least;
      }, null),
    }),
    notify: async () => {},
  };
}
