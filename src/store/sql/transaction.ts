import type { Backlog, Filter, Horizon, Lock, Patch, StoredRecord, Transaction } from '../contract.ts';
import { EXPIRING_RECORDS, UNROUTED } from '../contract.ts';
import { LINKS, MARKERS, RECORDS, TASKS } from './schema.ts';
import { chunksOf, type Params, type Session, type Statement, type Update, type Values } from './session.ts';

const ROW = `id, name, channel, priority, status, ready, due, earliest, lease, holder, attempt, attempts, lost, refusals,
  stage, waits, needed, parent, uniq, tag, schedule, progress, created, started, finished, controls, errors`;
const CLAIMED = 'id attempt lost controls refusals stage parent tag payload context needs created earliest'.split(' ');
const NEW_TASK =
  'name channel priority status ready due earliest waits parent uniq tag schedule created controls payload';
const MARKER = 'name channel priority home urgency due'.split(' ');
const RECORD = 'id, kind, data, due';
/** The statuses in which `due` has each meaning. */
const DUE = { delayed: ['pending', 'retrying'], finished: ['completed', 'failed', 'skipped', 'cancelled'] };
const MOST_MARKERS = 20_000;

function conditions({ names, statuses, tag, channel, parent }: Filter, $: Params): string {
  const parts = ['1 = 1'];
  if (names) parts.push(`name ${$.among(names)}`);
  if (statuses) parts.push(`status ${$.among(statuses)}`);
  if (tag !== undefined) parts.push(`tag = ${$(tag)}`);
  if (parent !== undefined) parts.push(`parent = ${$(parent)}`);
  if (channel)
    parts.push(`(channel = ${$(channel.name)} OR channel = ${$(UNROUTED)} AND name ${$.among(channel.unrouted)})`);
  return parts.join(' AND ');
}

/** The store contract in SQL, written once for SQLite, PostgreSQL and MySQL. */
export function transactionOn(db: Session): Transaction {
  const { now } = db;
  const tasksBy = (index: string): string => db.using(TASKS, index);

  /** Sorted, so that transactions lock rows in the same order. */
  async function forEach<T, K extends string | number>(
    keys: K[],
    statement: (among: string, $: Params) => string,
  ): Promise<T[]> {
    const sorted = [...new Set(keys)].sort((a, b) => (a < b ? -1 : 1));
    const found: T[][] = [];
    for (const chunk of chunksOf(sorted)) found.push(await db.query<T>(($) => statement($.among(chunk), $)));
    return found.flat();
  }

  async function insert(
    table: string,
    columns: string[],
    rows: object[],
    mode: Parameters<Session['insert']>[3],
  ): Promise<number[]> {
    const ids: number[][] = [];
    for (const chunk of chunksOf(rows as Values[])) ids.push(await db.insert(table, columns, chunk, mode));
    return ids.flat();
  }

  /** Columns that are the same in all rows are sent once. */
  async function update<T>(table: string, rows: object[], columns: string[], rest?: Partial<Update>): Promise<T[]> {
    const changed: T[][] = [];
    const light = (rows as Values[]).map((row) => {
      const own: Values = { id: row.id };
      for (const column of columns) own[column] = row[column];
      return own;
    });
    for (const chunk of chunksOf(light)) {
      const first = chunk[0] as Values;
      const constants = { ...rest?.constants };
      const varying = columns.filter((column) => chunk.some((row) => row[column] !== first[column]));
      for (const column of columns) if (!varying.includes(column)) constants[column] = first[column];
      changed.push(await db.update<T>({ ...rest, table, rows: chunk, columns: varying, constants }));
    }
    return changed.flat();
  }

  async function remove(table: string, column: string, keys: (string | number)[]): Promise<void> {
    await forEach(keys, (among) => `${db.deleting(table, column)} WHERE ${column} ${among}`);
  }

  const byId = <T>(table: string, columns: string, ids: (string | number)[], lock: Lock): Promise<T[]> =>
    forEach(
      ids,
      (among) => `SELECT ${columns} FROM ${db.using(table, 'id')} WHERE id ${among} ORDER BY id ${db.locking(lock)}`,
    );

  return {
    now,
    insertTasks: (rows) => insert(TASKS, NEW_TASK.split(' '), rows, 'ids'),
    getTasks: (ids, lock) => byId(TASKS, ROW, ids, lock),
    getFullTasks: (ids) => byId(TASKS, `${ROW}, payload, result, context, needs`, ids, 'none'),
    getKeyOwners: (keys) =>
      forEach(keys, (among) => `SELECT id, uniq FROM ${tasksBy('uniq')} WHERE uniq ${among} ${db.latest}`),
    async findTasks(filter, { limit, order, after }) {
      const index = filter.parent !== undefined ? 'parent' : !order && filter.statuses ? 'status' : undefined;
      // Only with `due` fixed can the index go straight to a name, past the backlog of other names.
      const parts = index === 'status' && filter.names ? ['AND due IS NULL', 'AND due IS NOT NULL'] : [''];
      let ids: number[] = [];
      for (const part of parts) {
        const rows = await db.query<{ id: number }>(($) => {
          const where = `${conditions(filter, $)} ${part}`;
          const past = after === undefined ? '' : `AND id ${order === 'desc' ? '<' : '>'} ${$(after)}`;
          return `SELECT id FROM ${index ? tasksBy(index) : TASKS} WHERE ${where} ${past}
            ${order ? `ORDER BY id ${order}` : ''} LIMIT ${$(limit - ids.length)}`;
        });
        ids = ids.concat(rows.map((row) => row.id));
        if (ids.length >= limit) break;
      }
      return ids;
    },
    countTasks: (filter) =>
      db.query(
        ($) =>
          `SELECT name, status, COUNT(*) AS count FROM ${TASKS} WHERE ${conditions(filter, $)} GROUP BY name, status`,
      ),
    countSlice: (after, limit) =>
      db.query(
        ($) => `SELECT name, status, COUNT(*) AS count, MAX(id) AS last
          FROM (SELECT id, name, status FROM ${TASKS} WHERE id > ${$(after)} ORDER BY id LIMIT ${$(limit)}) AS slice
          GROUP BY name, status`,
      ),
    async countReady(after, limit) {
      const count = (where: Statement, most: number): Promise<Backlog[]> =>
        db.query(
          ($) => `SELECT name, channel, COUNT(*) AS count FROM ${tasksBy('ready')} WHERE ready = 1 AND ${where($)}
            GROUP BY name, channel ORDER BY name, channel LIMIT ${$(most)}`,
        );
      // Two ranges, since MySQL would scan the index from its start to compare a pair.
      const same = after ? await count(($) => `name = ${$(after.name)} AND channel > ${$(after.channel)}`, limit) : [];
      if (same.length === limit) return same;
      return same.concat(await count(($) => `name > ${$(after?.name ?? '')}`, limit - same.length));
    },
    dueTasks: (kind, by, limit) =>
      db.query(($) => {
        const where = kind === 'lease' ? `lease <= ${$(by)}` : `status ${$.among(DUE[kind])} AND due <= ${$(by)}`;
        const from = tasksBy(kind === 'lease' ? 'lease' : 'status');
        return `SELECT ${ROW} FROM ${from} WHERE ${where} LIMIT ${$(limit)} ${db.locking('skip')}`;
      }),
    leasedTasks: () =>
      db.query(() => `SELECT id, name, channel, holder FROM ${tasksBy('lease')} WHERE lease IS NOT NULL`),
    async updateTasks(patches) {
      const shapes = new Map<string, Patch[]>();
      for (const patch of patches) {
        const shape = Object.keys(patch).slice(1).join();
        if (!shapes.get(shape)?.push(patch)) shapes.set(shape, [patch]);
      }
      for (const [shape, rows] of shapes) await update(TASKS, rows, shape.split(','));
    },
    deleteTasks: (ids) => remove(TASKS, 'id', ids),

    peek: (lanes) =>
      db.perLane(
        lanes,
        (lane) => `SELECT id, attempt, lost, controls FROM ${tasksBy('ready')}
          WHERE ready = 1 AND name = ${lane.name} AND channel = ${lane.channel} 
          AND ${db.inOrder(lane.priority)} LIMIT ${lane.limit}`,
      ),
    claim: (grants, holder, lease) =>
      update(TASKS, grants, ['channel', 'priority', 'attempts'], {
        constants: { status: 'running', ready: 0, holder, lease, started: now },
        // Spelled so that no planner takes it for a reason to scan the index of ready tasks.
        where: () => `${TASKS}.ready + 0 = 1`,
        returning: CLAIMED,
        skipLocked: true,
      }),
    async complete(results, holder) {
      const where: Statement = ($) => `${TASKS}.holder = ${$(holder)} AND NULLIF(${TASKS}.status, 'running') IS NULL
        AND ${TASKS}.needed = 0 AND COALESCE(${TASKS}.needs, ${TASKS}.schedule, ${TASKS}.uniq) IS NULL`;
      const constants = { status: 'completed', lease: null, progress: 100, finished: now, due: now };
      const rows = await update<{ id: number }>(TASKS, results, ['result'], { constants, where, returning: ['id'] });
      return rows.map((row) => row.id);
    },

    addLinks: async (links) => void (await insert(LINKS, ['needed', 'waiter'], links, 'plain')),
    getLinks: (needed) => forEach(needed, (among) => `SELECT needed, waiter FROM ${LINKS} WHERE needed ${among}`),
    deleteLinks: (waiters) => remove(LINKS, 'waiter', waiters),

    addMarkers: async (markers) => void (await insert(MARKERS, MARKER, markers, 'plain')),
    dueLanes: (names, limit) =>
      db.query(
        ($) => `SELECT name, channel, priority, home, urgency, COUNT(*) AS markers FROM ${db.using(MARKERS, 'due')}
          WHERE name ${$.among(names)} AND due <= ${$(now)} GROUP BY urgency, name, channel, priority, home
          ORDER BY urgency, MIN(due) LIMIT ${$(limit)}`,
      ),
    lockMarkers: (homes, names) =>
      forEach(
        homes,
        (among, $) => `SELECT id, ${MARKER} FROM ${db.using(MARKERS, 'home')}
          WHERE home ${among} AND name ${$.among(names)} LIMIT ${MOST_MARKERS} ${db.locking('skip')}`,
      ),
    async changeMarkers(changed, deleted) {
      await update(MARKERS, changed, ['home', 'urgency', 'due']);
      await remove(MARKERS, 'id', deleted);
    },
    async wakeMarkers(homes) {
      const later = (from: string, $: Params): string => `SELECT id FROM ${from} due > ${$(now)} ${db.locking('skip')}`;
      const rows = await (homes
        ? forEach<Values, string>(homes, (among, $) => later(`${db.using(MARKERS, 'home')} WHERE home ${among} AND`, $))
        : db.query<Values>(($) => later(`${MARKERS} WHERE`, $)));
      await update(MARKERS, rows, [], { constants: { due: now } });
    },

    getRecords: (ids, lock) => byId(RECORDS, RECORD, ids, lock),
    // Ids begin with their kind and a colon, and a semicolon is the character after that.
    listRecords: (kind, limit, after = kind) =>
      db.query(
        ($) =>
          `SELECT ${RECORD} FROM ${RECORDS} WHERE id > ${$(after)} AND id < ${$(`${kind};`)} ORDER BY id LIMIT ${$(limit)}`,
      ),
    dueRecords: (kind, limit) =>
      db.query<StoredRecord>(
        ($) => `SELECT ${RECORD} FROM ${db.using(RECORDS, 'due')} WHERE kind = ${$(kind)} AND due <= ${$(now)}
          ORDER BY due LIMIT ${$(limit)} ${db.locking('skip')}`,
      ),
    putRecords: async (records, existing) => void (await insert(RECORDS, RECORD.split(', '), records, existing)),
    deleteRecords: (ids) => remove(RECORDS, 'id', ids),

    async horizon(names) {
      const rows = await db.query<{ what: keyof Horizon; due: number | null }>(($) => {
        const least = (what: keyof Horizon, column: string, from: string, where: string): string =>
          `SELECT '${what}' AS what, (SELECT ${column} FROM ${from} WHERE ${where} ORDER BY ${column} LIMIT 1) AS due`;
        const ofTasks = (what: keyof typeof DUE): string[] =>
          DUE[what].map((status) => least(what, 'due', tasksBy('status'), `status = '${status}' AND due >= 0`));
        const ofRecords = (what: keyof Horizon, kind: string): string =>
          least(what, 'due', db.using(RECORDS, 'due'), `kind = '${kind}' AND due >= 0`);
        // A compound select may have only so many parts.
        const lanes = names.length > 50 ? [names] : names.map((name) => [name]);
        const ofMarkers = ([name, ...more]: string[]): string => {
          const which = more.length > 0 ? $.among([name as string, ...more]) : `= ${$(name as string)}`;
          return least('marker', 'due', db.using(MARKERS, 'due'), `name ${which} AND due > ${$(now)}`);
        };
        return [
          ...ofTasks('delayed'),
          ...ofTasks('finished'),
          least('lease', 'lease', tasksBy('lease'), 'lease IS NOT NULL'),
          ofRecords('schedule', 'schedule'),
          ...EXPIRING_RECORDS.map((kind) => ofRecords('record', kind)),
          ...lanes.map(ofMarkers),
        ].join(' UNION ALL ');
      });
      const horizon: Horizon = {
        delayed: null,
        lease: null,
        finished: null,
        schedule: null,
        record: null,
        marker: null,
      };
      for (const { what, due } of rows) if (due !== null) horizon[what] = Math.min(horizon[what] ?? due, due);
      return horizon;
    },
    notify: () => db.notify(),
  };
}
