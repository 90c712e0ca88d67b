import type { Row, StoredRecord, Transaction } from '../contract.ts';
import {
  type ChannelRecord,
  DEFAULTS,
  type DefaultsRecord,
  fromStored,
  type HandlerRecord,
  makeRecords,
  readRecords,
  toRecord,
} from '../records.ts';
import { Gate, isGuarded } from './gate.ts';
import { SharedRoom } from './slots.ts';

type AnyRecord = ChannelRecord & HandlerRecord & DefaultsRecord;
type Leases = Map<string, Pick<Row, 'holder'>[]>;

/** The shared limits that bear on one claim. Only records that limit something are locked, and none is waited for. */
export class Guards {
  defaults: DefaultsRecord = {};
  /** By channel. One that another worker has locked is missing. */
  readonly gates = new Map<string, Gate>();
  /** By record id, for channels and handlers that have a concurrency. */
  readonly rooms = new Map<string, SharedRoom>();
  /** The names whose concurrency another worker has locked. */
  readonly busyNames = new Set<string>();
  /** Every record that was read, locked or not. */
  records = new Map<string, AnyRecord>();
  readonly #tx: Transaction;
  readonly #holder: string;
  readonly #locked = new Set<string>();
  readonly #handlers: StoredRecord[] = [];

  constructor(tx: Transaction, holder: string) {
    this.#tx = tx;
    this.#holder = holder;
  }

  /** `watched` channels are only read. */
  async open(channels: string[], names: string[], watched: string[]): Promise<void> {
    const tx = this.#tx;
    const channelIds = channels.map((name) => `channel:${name}`);
    const handlerIds = names.map((name) => `handler:${name}`);
    const ids = [DEFAULTS, ...channelIds, ...handlerIds, ...watched.map((name) => `channel:${name}`)];
    const records = await readRecords<AnyRecord>(tx, ids, 'none');
    this.records = records;
    this.defaults = records.get(DEFAULTS) ?? {};

    const guarded = new Set([
      ...channelIds.filter((id) => isGuarded(records.get(id), this.defaults, tx.now)),
      ...handlerIds.filter((id) => fromStored(records.get(id)?.concurrency) < Infinity),
    ]);
    const missing = [...guarded].filter((id) => !records.has(id));
    if (missing.length > 0) await makeRecords(tx, missing);
    for (const [id, record] of await readRecords<AnyRecord>(tx, [...guarded], 'skip')) {
      records.set(id, record);
      this.#locked.add(id);
    }

    const limits = new Map<string, number>();
    for (const name of channels) {
      const id = `channel:${name}`;
      if (guarded.has(id) && !this.#locked.has(id)) continue;
      const gate = new Gate(name, records.get(id) ?? {}, this.defaults, tx.now, this.#holder);
      this.gates.set(name, gate);
      limits.set(id, fromStored(gate.limits.concurrency));
    }
    for (const name of names) {
      const id = `handler:${name}`;
      if (this.#locked.has(id)) limits.set(id, fromStored(records.get(id)?.concurrency));
      else if (guarded.has(id)) this.busyNames.add(name);
    }
    const finite = [...limits].filter(([, limit]) => limit < Infinity);
    const leases: Leases = finite.length > 0 ? await this.#leases() : new Map();
    for (const [id, limit] of finite) {
      this.rooms.set(id, new SharedRoom(limit, leases.get(id) ?? [], records.get(id)?.shares, this.#holder));
    }
  }

  /** Notes that this worker has claimed under the record's limit, and returns how many tasks it may run at once. */
  settle(id: string): number {
    const room = this.rooms.get(id);
    const record = this.records.get(id);
    if (!room || !record) return Infinity;
    const shares = room.shares();
    const changed = JSON.stringify(shares) !== JSON.stringify(record.shares);
    record.shares = shares;
    if (changed && id.startsWith('handler:')) this.#handlers.push(toRecord(id, record));
    return room.slots;
  }

  async close(): Promise<void> {
    const locked = [...this.gates.values()].filter((gate) => this.#locked.has(`channel:${gate.name}`));
    const changed = [...locked.flatMap((gate) => gate.close() ?? []), ...this.#handlers];
    if (changed.length > 0) await this.#tx.putRecords(changed, 'replace');
  }

  async #leases(): Promise<Leases> {
    const leases: Leases = new Map();
    for (const lease of await this.#tx.leasedTasks()) {
      for (const id of [`channel:${lease.channel}`, `handler:${lease.name}`]) {
        if (!leases.get(id)?.push(lease)) leases.set(id, [lease]);
      }
    }
    return leases;
  }
}
