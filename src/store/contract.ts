import type { TaskStatus } from '../task/entry.ts';

/** In a row's `channel` and `priority`: the task takes its handler's. */
export const UNROUTED = '';
export const UNRANKED = -1;

/** A stored task, less what may be large. Times are the store's, in milliseconds since 1970. */
export interface Row {
  id: number;
  name: string;
  channel: string;
  priority: number;
  status: TaskStatus;
  /** 1 while it can be claimed. */
  ready: number;
  /** When its delay ends or, once it is finished, from when it counts as expiring. */
  due: number | null;
  /** It does not start before this. */
  earliest: number | null;
  /** Until when `holder` has it. A lease can outlast `running`: aborted work keeps its slot until it settles. */
  lease: number | null;
  holder: string | null;
  attempt: number;
  /** Known from its first claim. */
  attempts: number | null;
  /** How often its lease ran out. */
  lost: number;
  refusals: number;
  stage: number;
  /** How many dependencies or children it still waits for. */
  waits: number;
  /** 1 if another task ever waited for it. */
  needed: number;
  parent: number | null;
  /** A digest of its name and key, while the key is taken. */
  uniq: string | null;
  tag: string | null;
  /** The record of the schedule that it is a run of. */
  schedule: string | null;
  progress: number;
  created: number;
  started: number | null;
  finished: number | null;
  /** JSON, as are the columns of FullRow. */
  controls: string | null;
  errors: string | null;
}

export interface FullRow extends Row {
  payload: string | null;
  /** For a skipped task, the reason. */
  result: string | null;
  context: string | null;
  /** The ids of its dependencies or, after stage 0, of its latest children. */
  needs: string | null;
}

export type NewRow = Omit<FullRow, 'id' | keyof typeof ROW_DEFAULTS>;
export const ROW_DEFAULTS = {
  ...{ lease: null, holder: null, attempts: null, started: null, finished: null },
  ...{ attempt: 1, lost: 0, refusals: 0, stage: 0, needed: 0, progress: 0 },
  ...{ errors: null, result: null, context: null, needs: null },
};
export type Patch = Partial<FullRow> & { id: number };

export type Candidate = Pick<Row, 'id' | 'attempt' | 'lost' | 'controls'>;
export type Grant = Pick<Row, 'id' | 'channel' | 'priority' | 'attempts'>;
export type ClaimedRow = Candidate &
  Pick<FullRow, 'refusals' | 'stage' | 'parent' | 'tag' | 'payload' | 'context' | 'needs' | 'created' | 'earliest'>;

/** The ready tasks of one name, channel and priority, in the order of their ids. */
export type Lane = Pick<Row, 'name' | 'channel' | 'priority'>;
export const laneKey = ({ name, channel, priority }: Lane): string => `${priority}\0${name}\0${channel}`;

/**
 * Says that a lane may have tasks, and when to look. Every lane that has one has a marker, perhaps several. Workers
 * search markers and never tasks, so the backlog of a throttled channel costs nothing.
 */
export interface Marker extends Lane {
  id: number;
  /** The lane's channel and priority with the handler's filled in, once a worker has seen it. */
  home: string;
  urgency: number;
  due: number;
}

/** All that is not a task: settings, the state of limits, schedules, workers, the user's state. */
export interface StoredRecord {
  /** `kind:name` */
  id: string;
  kind: string;
  /** JSON. */
  data: string;
  /** When a schedule fires. Any other record may be deleted from then on. */
  due: number | null;
}

/** How many tasks of one name and channel are ready. */
export type Backlog = Pick<Row, 'name' | 'channel'> & { count: number };

export interface Filter {
  names?: readonly string[];
  statuses?: readonly TaskStatus[];
  tag?: string;
  /** `unrouted` are the names whose handlers have this channel. */
  channel?: { name: string; unrouted: readonly string[] };
  parent?: number;
}

export interface Page {
  limit: number;
  /** By id. Without it, any rows will do. */
  order?: 'asc' | 'desc';
  after?: number;
}

/** The earliest time of each kind. `marker` counts only those that are not due yet. */
export type Horizon = Record<'delayed' | 'lease' | 'finished' | 'schedule' | 'record' | 'marker', number | null>;
export const EXPIRING_RECORDS = ['channel', 'worker', 'history'];

/** `skip` passes over what another transaction has locked. */
export type Lock = 'none' | 'wait' | 'skip';

/** Reads see what others have committed, up to each call. Lists may be of any length. */
export interface Transaction {
  /** The store's clock, read when the transaction began. */
  readonly now: number;

  /** Returns the ids in order. */
  insertTasks(rows: NewRow[]): Promise<number[]>;
  getTasks(ids: number[], lock: Lock): Promise<Row[]>;
  getFullTasks(ids: number[]): Promise<FullRow[]>;
  getKeyOwners(keys: string[]): Promise<Pick<Row, 'id' | 'uniq'>[]>;
  findTasks(filter: Filter, page: Page): Promise<number[]>;
  countTasks(filter: Filter): Promise<(Pick<Row, 'name' | 'status'> & { count: number })[]>;
  /** Counts the first `limit` tasks whose ids follow `after`. `last` is a group's highest id. */
  countSlice(after: number, limit: number): Promise<(Pick<Row, 'name' | 'status'> & { count: number; last: number })[]>;
  /** In the store's own order of name and channel. */
  countReady(after: Backlog | undefined, limit: number): Promise<Backlog[]>;
  /** Locks, with `skip`, tasks whose time of this kind is `by` or earlier. */
  dueTasks(kind: 'delayed' | 'lease' | 'finished', by: number, limit: number): Promise<Row[]>;
  leasedTasks(): Promise<Pick<Row, 'id' | 'name' | 'channel' | 'holder'>[]>;
  updateTasks(patches: Patch[]): Promise<void>;
  deleteTasks(ids: number[]): Promise<void>;

  /** The first tasks of each lane. Locks nothing. */
  peek(lanes: (Lane & { limit: number })[]): Promise<Candidate[][]>;
  /** Makes those that are still ready `running`, and returns them. Waits for no lock. */
  claim(grants: Grant[], holder: string, lease: number): Promise<ClaimedRow[]>;
  /** Completes those that `holder` is running and whose end concerns nothing else, and returns their ids. */
  complete(results: Pick<FullRow, 'id' | 'result'>[], holder: string): Promise<number[]>;

  addLinks(links: { needed: number; waiter: number }[]): Promise<void>;
  getLinks(needed: number[]): Promise<{ needed: number; waiter: number }[]>;
  deleteLinks(waiters: number[]): Promise<void>;

  addMarkers(markers: Omit<Marker, 'id'>[]): Promise<void>;
  /** The lanes with due markers, the most urgent and then the longest due first. Locks nothing. */
  dueLanes(names: string[], limit: number): Promise<(Omit<Marker, 'id' | 'due'> & { markers: number })[]>;
  /** Locks with `skip`. */
  lockMarkers(homes: string[], names: string[]): Promise<Marker[]>;
  changeMarkers(changed: Pick<Marker, 'id' | 'home' | 'urgency' | 'due'>[], deleted: number[]): Promise<void>;
  /** Makes the markers of these channels, or all, due. Waits for no lock. */
  wakeMarkers(homes: string[] | undefined): Promise<void>;

  getRecords(ids: string[], lock: Lock): Promise<StoredRecord[]>;
  /** In the order of their ids. */
  listRecords(kind: string, limit: number, after?: string): Promise<StoredRecord[]>;
  /** Locks with `skip`. */
  dueRecords(kind: string, limit: number): Promise<StoredRecord[]>;
  putRecords(records: StoredRecord[], existing: 'replace' | 'keep'): Promise<void>;
  deleteRecords(ids: string[]): Promise<void>;

  horizon(names: string[]): Promise<Horizon>;
  /** Wakes the other workers at the commit, where the database can. */
  notify(): Promise<void>;
}

export type StoreWork<T> = (tx: Transaction) => Promise<T>;

export interface Store {
  /** Whether other processes can use it. */
  readonly shared: boolean;
  /** Whether it works on several transactions at once. */
  readonly parallel?: boolean;
  /** Unfinished tasks that it keeps in this process's memory and that no worker holds. */
  readonly waiting: number;
  /**
   * All or nothing. `work` is run again after a deadlock, so it may change nothing but the store, and it may await
   * nothing but `tx`. `within` is the caller's own transaction.
   */
  write<T>(work: StoreWork<T>, within?: unknown): Promise<T>;
  read<T>(work: StoreWork<T>): Promise<T>;
  /** Calls `wake` on others' notifications. Any of them may get lost. */
  listen(wake: () => void): void;
  /** The manager is stopping. After `deadline`, a local time, the store waits only briefly for anything. */
  hurry?(deadline: number): void;
  close(): Promise<void>;
}
