import type Bottleneck from 'bottleneck';
import type { Options } from '../config/merge.ts';
import type { SharedLimiter } from '../config/options.ts';
import type { Gate, Permit } from './gate.ts';

/** Bottleneck announces no refill. It makes them at its heartbeat, every 250 ms. */
const REFILL_POLL = 50;

/** A Bottleneck that other code owns, and so is neither changed nor stopped. */
export class SharedGate implements Gate {
  readonly #limiter: SharedLimiter;

  constructor(limiter: SharedLimiter) {
    this.#limiter = limiter;
  }

  request(grant: (permit: Permit) => void, fail: (error: unknown) => void): void {
    let granted = false;
    const job = (): Promise<void> => {
      granted = true;
      return new Promise(grant);
    };
    this.#limiter.schedule(job).then(undefined, (error: unknown) => granted || fail(error));
  }

  update(_settings: Options): void {}

  close(): void {}
}

let Light: typeof Bottleneck | undefined;

export class LocalGate extends SharedGate {
  protected readonly instance: Bottleneck;
  readonly #given: boolean;

  constructor(given: Options | undefined, settings: Options) {
    Light ??= require('bottleneck/light') as typeof Bottleneck;
    const instance = new Light({ ...given, ...settings });
    super(instance);
    this.instance = instance;
    this.#given = given !== undefined;
  }

  override update(settings: Options): void {
    this.instance.updateSettings(settings);
  }

  override close(): void {
    const { instance } = this;
    // Without a job to drop or a heartbeat to stop there is nothing to release.
    if (!this.#given && instance.empty() && instance.counts().RUNNING === 0) return;
    instance.stop().catch(() => {});
    void instance.disconnect(false);
  }
}

/**
 * Waits for a refill outside Bottleneck. A job queued inside cannot be taken back: after its task was cancelled it
 * would keep the process alive until the refill, and then spend a unit of it.
 */
export class ReservoirGate extends LocalGate {
  #request: object | undefined;
  #timer: NodeJS.Timeout | undefined;

  override request(grant: (permit: Permit) => void, fail: (error: unknown) => void): void {
    const request = {};
    this.#request = request;
    const open = (): boolean => this.#request === request;
    const look = async (): Promise<void> => {
      const level = await this.instance.currentReservoir();
      if (!open()) return;
      if (level !== null && level < 1) this.#timer = setTimeout(look, REFILL_POLL);
      else {
        super.request(
          (permit) => (open() ? grant(permit) : permit()),
          (error) => open() && fail(error),
        );
      }
    };
    void look();
  }

  withdraw(): void {
    this.#request = undefined;
    clearTimeout(this.#timer);
  }

  override close(): void {
    this.withdraw();
    super.close();
  }
}
