import type { Options } from '../config/merge.ts';

/** Holds one of Bottleneck's slots until it is called. */
export type Permit = () => void;

/** What `Limiter` needs of Bottleneck, wherever that keeps its state. */
export interface Gate {
  /** Asks for one permit. Exactly one of the two is called, later, unless the request is withdrawn. */
  request(grant: (permit: Permit) => void, fail: (error: unknown) => void): void;
  /** Takes the open request back. A gate that cannot do so has no such method. */
  withdraw?(): void;
  update(settings: Options): void;
  close(): void;
}
