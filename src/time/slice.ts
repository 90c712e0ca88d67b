import { now } from './alarms.ts';

const SLICE = 5;
const STEPS_PER_READING = 8;

/** Runs a loop in microtasks, which is quick, but lets timers and I/O have their turn every few milliseconds. */
export class TimeSlice {
  readonly #loop: () => void;
  readonly #resolved = Promise.resolve();
  #requested = false;
  #steps = 0;
  #began = 0;
  #spent = false;
  /** Pending for as long as the event loop has not turned. */
  #turn: NodeJS.Immediate | undefined;

  constructor(loop: () => void) {
    this.#loop = loop;
  }

  request(): void {
    if (this.#requested) return;
    this.#requested = true;
    this.#resolved.then(this.#run);
  }

  /** Whether the loop may take another step. If not, it must return, and is run again after the turn. */
  allows(): boolean {
    if (++this.#steps < STEPS_PER_READING) return true;
    this.#steps = 0;
    if (this.#turn) this.#spent = now() - this.#began > SLICE;
    else {
      this.#began = now();
      this.#turn = setImmediate(this.#turned);
    }
    return !this.#spent;
  }

  cancel(): void {
    clearImmediate(this.#turn);
  }

  readonly #run = (): void => {
    try {
      this.#loop();
    } finally {
      this.#requested = this.#spent;
    }
  };

  readonly #turned = (): void => {
    this.#turn = undefined;
    if (!this.#spent) return;
    this.#spent = false;
    this.#run();
  };
}
