import type { Entry, FinalStatus } from '../task/entry.ts';

/** Measures attempts. The engine has none until somebody inspects it, and reads no clock for it until then. */
export interface Meter {
  /** The task is due in `wait` ms. */
  due(entry: Entry, wait: number): void;
  began(entry: Entry): void;
  concluded(entry: Entry, outcome: FinalStatus | 'retried'): void;
}
