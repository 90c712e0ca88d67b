import Heap from 'js-priority-queue';

/** Monotonic milliseconds: limits must not move when someone sets the wall clock. */
export function now(): number {
  return performance.now();
}

/** For what follows the wall clock: timers stand still while a machine sleeps, and ignore a clock that is set. */
export const LONGEST_SLEEP = 3_600_000;

export interface Alarm {
  readonly at: number;
  readonly order: number;
  readonly kind: AlarmKind;
  ring: (() => void) | undefined;
}

/** A `background` alarm keeps no process alive. A `sharp` one spends CPU to beat the timers' 1 ms steps. */
export type AlarmKind = 'normal' | 'background' | 'sharp';

/** Node fires a longer timer at once. */
const LONGEST_TIMER = 2 ** 31 - 1;
const comparator = (a: Alarm, b: Alarm): number => a.at - b.at || a.order - b.order;

/** Any number of due times on one timer. An alarm never rings early. */
export class Alarms {
  #heap = new Heap<Alarm>({ comparator });
  #order = 0;
  #cancelled = 0;
  #foreground = 0;
  #timer: NodeJS.Timeout | undefined;
  #immediate: NodeJS.Immediate | undefined;
  #armedFor = Infinity;
  #ringing = false;
  #lastSpin = -1;

  set(at: number, ring: () => void, kind: AlarmKind = 'normal'): Alarm {
    const alarm: Alarm = { at, order: this.#order++, kind, ring };
    this.#heap.queue(alarm);
    if (kind !== 'background' && this.#foreground++ === 0) this.#timer?.ref();
    if (at < this.#armedFor && !this.#ringing) this.#arm();
    return alarm;
  }

  cancel(alarm: Alarm | undefined): void {
    if (!alarm?.ring) return;
    this.#retire(alarm);
    // The heap cannot remove from its middle, so it is rebuilt once most of it is dead.
    if (++this.#cancelled > 64 && this.#cancelled * 2 > this.#heap.length) this.#compact();
  }

  clear(): void {
    while (this.#heap.length > 0) this.#heap.dequeue().ring = undefined;
    this.#cancelled = this.#foreground = 0;
    this.#disarm();
  }

  #retire(alarm: Alarm): void {
    alarm.ring = undefined;
    if (alarm.kind !== 'background' && --this.#foreground === 0) this.#timer?.unref();
  }

  #compact(): void {
    const initialValues: Alarm[] = [];
    while (this.#heap.length > 0) {
      const alarm = this.#heap.dequeue();
      if (alarm.ring) initialValues.push(alarm);
    }
    this.#heap = new Heap<Alarm>({ comparator, initialValues });
    this.#cancelled = 0;
  }

  #first(): Alarm | undefined {
    while (this.#heap.length > 0) {
      const alarm = this.#heap.peek();
      if (alarm.ring) return alarm;
      this.#heap.dequeue();
      this.#cancelled--;
    }
    return undefined;
  }

  #disarm(): void {
    clearTimeout(this.#timer);
    clearImmediate(this.#immediate);
    this.#timer = this.#immediate = undefined;
    this.#armedFor = Infinity;
  }

  #arm(): void {
    this.#disarm();
    const first = this.#first();
    if (!first) return;
    this.#armedFor = first.at;
    const time = now();
    const wait = first.at - time;
    // A clock that stands still between two spins is a test's: only a timer moves it.
    if (first.kind === 'sharp' && wait < 1 && time !== this.#lastSpin) {
      this.#lastSpin = time;
      this.#immediate = setImmediate(this.#ring);
      return;
    }
    const whole = first.kind === 'sharp' ? Math.floor(wait) : Math.ceil(wait);
    this.#timer = setTimeout(this.#ring, Math.min(Math.max(whole, 1), LONGEST_TIMER));
    if (this.#foreground === 0) this.#timer.unref();
  }

  readonly #ring = (): void => {
    const time = now();
    // Alarms set while ringing wait for the next turn, so none can hold the event loop.
    const last = this.#order;
    this.#ringing = true;
    try {
      for (let alarm = this.#first(); alarm && alarm.at <= time && alarm.order < last; alarm = this.#first()) {
        const ring = alarm.ring as () => void;
        this.#heap.dequeue();
        this.#retire(alarm);
        ring();
      }
    } finally {
      this.#ringing = false;
      this.#arm();
    }
  };
}
