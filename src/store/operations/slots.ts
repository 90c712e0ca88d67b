import type { Row } from '../contract.ts';
import type { Shares } from '../records.ts';

/** How many more tasks a worker may claim under one limit of concurrency. */
export class Room {
  /** Slots without a task. Below 0, that many claimed tasks are waiting for one. */
  free: number;
  /** The slots that there are for this worker. */
  readonly slots: number;

  constructor(slots: number, held: number) {
    this.slots = slots;
    this.free = slots - held;
  }

  /** How many more fit, where `depth(slots)` tasks may wait ahead of their slots. */
  left(depth: (slots: number) => number): number {
    return this.slots <= 0 ? 0 : Math.max(0, this.free + depth(this.slots));
  }
}

/**
 * A limit of concurrency over all workers. A lease is a slot, so a dead worker's slots come free with its leases.
 * A worker that claims ahead holds more leases than slots; its share then says how many it runs at once.
 */
export class SharedRoom extends Room {
  readonly #holder: string;
  readonly #shares: Shares = {};

  constructor(limit: number, leases: Pick<Row, 'holder'>[], shares: Shares | undefined, holder: string) {
    const held = new Map<string, number>();
    for (const lease of leases) held.set(lease.holder as string, (held.get(lease.holder as string) ?? 0) + 1);
    const used = (other: string): number => Math.min(held.get(other) ?? 0, shares?.[other] ?? Infinity);
    const others = [...held.keys()].filter((other) => other !== holder);
    super(limit - others.reduce((sum, other) => sum + used(other), 0), held.get(holder) ?? 0);
    this.#holder = holder;
    for (const other of held.keys()) if (shares?.[other] !== undefined) this.#shares[other] = shares[other];
  }

  /** The shares to record after this worker has claimed. */
  shares(): Shares | undefined {
    const { [this.#holder]: _own, ...others } = this.#shares;
    const shares = this.free < 0 ? { ...others, [this.#holder]: this.slots } : others;
    return Object.keys(shares).length > 0 ? shares : undefined;
  }
}
