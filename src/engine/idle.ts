import type { Events } from './events.ts';

/** Tells `idle()` and the `done` event when nothing is unfinished. */
export class Idle {
  readonly #events: Events;
  readonly #isIdle: () => boolean;
  readonly #onChange: (busy: boolean) => void;
  #waiters: (() => void)[] = [];
  #busy = false;
  #check: NodeJS.Immediate | undefined;

  constructor(events: Events, isIdle: () => boolean, onChange: (busy: boolean) => void) {
    this.#events = events;
    this.#isIdle = isIdle;
    this.#onChange = onChange;
  }

  /** Whether anybody is waiting to hear. */
  get wanted(): boolean {
    return this.#waiters.length > 0 || this.#events.has('done');
  }

  busy(): void {
    if (this.#busy) return;
    this.#busy = true;
    this.#onChange(true);
  }

  /** Looks a turn of the event loop later, so that a follow-up task queued by a callback or an `await` counts. */
  check(): void {
    if (this.#isIdle()) this.#check ??= setImmediate(() => this.flush());
  }

  wait(): Promise<void> {
    if (!this.#busy && this.#isIdle()) return Promise.resolve();
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  flush(): void {
    clearImmediate(this.#check);
    this.#check = undefined;
    if (!this.#isIdle()) return;
    const wasBusy = this.#busy;
    this.#busy = false;
    for (const resolve of this.#waiters.splice(0)) resolve();
    if (!wasBusy) return;
    this.#onChange(false);
    this.#events.emit('done');
  }
}
