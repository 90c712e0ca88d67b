import { afterEach, beforeEach, vi } from 'vitest';

const FAKED = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'setImmediate', 'clearImmediate'];
let blocked = 0;

/** Gives each test of the suite a clock that moves only by `tick()` and `stall()`. */
export function useClock(start = '2027-01-01T00:00:00Z') {
  beforeEach(() => {
    vi.useFakeTimers({ toFake: [...FAKED, 'Date'], now: new Date(start), loopLimit: 1e7 });
    const origin = Date.now();
    blocked = 0;
    vi.spyOn(performance, 'now').mockImplementation(() => Date.now() - origin + blocked);
  });
  afterEach(() => {
    vi.useRealTimers();
    vi.restoreAllMocks();
  });
}

export const tick = (ms = 0) => vi.advanceTimersByTimeAsync(ms);
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Time passes and no timer fires, as when the event loop is blocked. */
export function stall(ms) {
  blocked += ms;
}

export const gaps = (times) => times.slice(1).map((time, index) => time - times[index]);
export const offsets = (times) => times.map((time) => time - times[0]);

/** Work that notes when it starts. */
export function recorder() {
  const starts = [];
  const order = [];
  const work =
    (name, ms = 0) =>
    async () => {
      starts.push(performance.now());
      order.push(name);
      if (ms) await sleep(ms);
      return name;
    };
  return { starts, order, work };
}

/** A seeded generator of numbers from 0 to below 1. */
export function seeded(seed) {
  let state = seed * 2654435761 + 1;
  const random = () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state / 2 ** 32;
  };
  random.int = (below) => Math.floor(random() * below);
  random.pick = (items) => items[random.int(items.length)];
  return random;
}

/** The reason of a promise that must reject, or its value. */
export const outcome = (promise) => promise.catch((error) => error);
