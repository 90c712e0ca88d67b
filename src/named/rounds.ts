import type { Alarm, Alarms } from '../time/alarms.ts';

/** Runs one round at a time: as soon as one is asked for, or at the time that the last one named. */
export class Rounds {
  readonly #alarms: Alarms;
  readonly #round: () => Promise<void>;
  #immediate: NodeJS.Immediate | undefined;
  #running: Promise<void> | undefined;
  #asked = false;
  #closed = false;
  /** After a failure, no round begins before the alarm. */
  #resting = false;
  #waiters: (() => void)[] = [];
  readonly #set: Partial<Record<'normal' | 'background', Alarm>> = {};

  /** `round` never rejects. */
  constructor(alarms: Alarms, round: () => Promise<void>) {
    this.#alarms = alarms;
    this.#round = round;
  }

  /** Whether another round is to follow the present one at once. */
  get asked(): boolean {
    return this.#asked;
  }

  /** Everything that happens in this turn of the event loop gets into the same round. */
  readonly ask = (): void => {
    this.#asked = true;
    if (!this.#running && !this.#resting && !this.#closed) this.#immediate ??= setImmediate(this.#begin);
  };

  /** Resolves when a round that begins after this call has ended, well or not. */
  next(): Promise<void> {
    if (this.#closed) return Promise.resolve();
    this.#resting = false;
    this.ask();
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  /** Sees to it that there is a round by then. */
  by(at: number, kind: 'normal' | 'background'): void {
    const alarm = this.#set[kind];
    if (at === Infinity || this.#closed || (alarm?.ring && alarm.at <= at)) return;
    this.#alarms.cancel(alarm);
    const ring = (): void => {
      this.#resting = false;
      this.ask();
    };
    this.#set[kind] = this.#alarms.set(at, ring, kind);
  }

  /** Forgets the times that were set. */
  reset(): void {
    for (const alarm of Object.values(this.#set)) this.#alarms.cancel(alarm);
  }

  restUntil(at: number, kind: 'normal' | 'background'): void {
    this.reset();
    this.#resting = this.#waiters.length === 0;
    this.by(at, kind);
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearImmediate(this.#immediate);
    this.reset();
    await this.#running;
    for (const resolve of this.#waiters.splice(0)) resolve();
  }

  readonly #begin = (): void => {
    const waiters = this.#waiters.splice(0);
    this.#immediate = undefined;
    this.#asked = false;
    this.#running = this.#round().then(() => {
      this.#running = undefined;
      for (const resolve of waiters) resolve();
      if (this.#asked) this.ask();
    });
  };
}
