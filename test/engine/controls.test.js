import { describe, expect, it, vi } from 'vitest';
import { AbortError, ConfigError, Manager, PermanentError, RetryAfter, TimeoutError } from '../../src/index.ts';
import { gaps, outcome, recorder, sleep, stall, tick, useClock } from '../clock.js';

useClock();

describe('timeout and grace', () => {
  it('aborts the signal, skips later processors and gives one outcome at once', async () => {
    const manager = new Manager();
    const later = vi.fn();
    manager.addProcessor({ name: 'slow', func: () => sleep(200) }).addProcessor({ name: 'later', func: later });
    const callback = vi.fn((_error, task) => task.done());
    const task = manager.queue({}, callback, { timeout: 50 });
    await tick(50);
    expect(callback.mock.calls).toEqual([[expect.any(TimeoutError), task]]);
    expect([task.signal.reason, task.failedIn]).toEqual([task.error, 'slow']);
    await tick(500);
    expect([later.mock.calls.length, callback.mock.calls.length]).toEqual([0, 1]);
  });

  it.each([
    ['until it settles', 150, {}, 150],
    ['for the timeout again at most', 9000, {}, 200],
    ['for its grace at most', 9000, { grace: 500 }, 600],
  ])('work that ignores its signal keeps the slot %s', async (_, takes, controls, next) => {
    const manager = new Manager({ concurrency: 1 });
    const { starts, work } = recorder();
    outcome(manager.run(work('deaf', takes), { timeout: 100, ...controls }));
    manager.run(work('next'));
    await tick(1000);
    expect(starts).toEqual([0, next]);
  });

  it('delays the retry until timed-out work has settled, and gives it a fresh signal', async () => {
    const manager = new Manager();
    const seen = [];
    const work = (task) => {
      seen.push([performance.now(), task.signal.aborted]);
      return task.attempt === 1 ? sleep(150) : 'second';
    };
    const result = manager.run(work, { timeout: 100, attempts: 2, backoff: 0 });
    await tick(200);
    expect([await result, seen.join(' ')]).toEqual(['second', '0,false 150,false']);
  });

  it('catches work that blocks past its timeout', async () => {
    const manager = new Manager({ timeout: 10 });
    const after = vi.fn();
    expect(await outcome(manager.run(() => stall(20)))).toBeInstanceOf(TimeoutError);
    expect(await outcome(manager.run((task) => after(stall(20), task.checkTimeout())))).toBeInstanceOf(TimeoutError);
    expect(after).not.toHaveBeenCalled();
  });
});

describe('retries', () => {
  const attemptsOf = async (controls, error = new Error('no')) => {
    const starts = [];
    const work = () => {
      starts.push(performance.now());
      throw error;
    };
    const result = outcome(new Manager().run(work, controls));
    await tick(100_000);
    expect(await result).toBe(error);
    return starts;
  };

  it('backs off by a factor up to the maximum', async () => {
    const backoff = { delay: 100, factor: 3, max: 1000, jitter: false };
    expect(gaps(await attemptsOf({ attempts: 5, backoff }))).toEqual([100, 300, 900, 1000]);
  });

  it('doubles from a second with jitter by default', async () => {
    vi.spyOn(Math, 'random').mockReturnValue(0.5);
    expect(gaps(await attemptsOf({ attempts: 4 }))).toEqual([750, 1500, 3000]);
  });

  it('makes none for a PermanentError', async () => {
    expect(await attemptsOf({ attempts: 5 }, new PermanentError('no'))).toHaveLength(1);
  });

  it('spares an attempt for RetryAfter only ten times', async () => {
    expect(gaps(await attemptsOf({ attempts: 2 }, new RetryAfter(100)))).toEqual(Array(11).fill(100));
  });
});

describe('delay', () => {
  it('takes a duration of any length or a Date, and holds no slot', async () => {
    const manager = new Manager({ concurrency: 1 });
    const { starts, work } = recorder();
    manager.run(work(), { delay: '2mm' });
    manager.run(work(), { delay: new Date(Date.now() + 500) });
    manager.run(work(), { delay: new Date(0) });
    await tick(61 * 86_400_000);
    expect(starts).toEqual([0, 500, 60 * 86_400_000]);
  });
});

describe('key', () => {
  it('shares one outcome, across a retry, and is free afterwards', async () => {
    const manager = new Manager({ attempts: 2, backoff: 10 });
    const work = vi.fn(async (task) => (task.attempt === 1 ? Promise.reject(new Error('once')) : 'shared'));
    const first = manager.run(work, { key: 'k' });
    await tick(5);
    const results = [first, manager.run(work, { key: 'k' }), manager.run(() => 'other', { key: 'k', name: 'other' })];
    await tick(20);
    expect([await Promise.all(results), work.mock.calls.length]).toEqual([['shared', 'shared', 'other'], 2]);
    expect(await manager.run(() => 'again', { key: 'k' })).toBe('again');
  });

  it('detaches a cancelled joiner alone', async () => {
    const manager = new Manager();
    const controller = new AbortController();
    const results = [{}, { signal: controller.signal }, {}].map((controls) =>
      outcome(manager.run(() => sleep(10).then(() => 'ok'), { key: 'k', ...controls })),
    );
    await tick(1);
    expect(manager.stats()).toEqual([2, 1]);
    controller.abort();
    await tick(10);
    expect(await Promise.all(results)).toEqual(['ok', expect.any(AbortError), 'ok']);
  });
});

describe('cancelling', () => {
  it('clear() rejects the waiting and leaves the running', async () => {
    const manager = new Manager({ concurrency: 1 });
    const results = Promise.allSettled(Array.from({ length: 10 }, () => manager.run(() => sleep(10))));
    await tick();
    expect(manager.channel().clear()).toBe(9);
    await tick(10);
    expect((await results).map(({ status }) => status)).toEqual(['fulfilled', ...Array(9).fill('rejected')]);
  });

  it('aborts a running task with the reason, and does not retry it', async () => {
    const manager = new Manager({ attempts: 3 });
    const controller = new AbortController();
    const work = vi.fn((task) => new Promise((_, reject) => task.signal.addEventListener('abort', reject)));
    const result = outcome(manager.run(work, { signal: controller.signal }));
    await tick();
    controller.abort('enough');
    await tick(10_000);
    expect(await result).toMatchObject({ code: 'ERR_TASKAGER_ABORT', cause: 'enough' });
    expect([work.mock.calls.length, manager.stats()]).toEqual([1, [0, 0]]);
  });

  it('answers an aborted signal through the callback, after queue() has returned', async () => {
    const callback = vi.fn();
    const task = new Manager().queue({}, callback, { signal: AbortSignal.abort() });
    expect(callback).not.toHaveBeenCalled();
    await tick();
    expect(callback.mock.calls).toEqual([[expect.any(AbortError), task]]);
  });
});

it.each([
  [{ attempts: 0 }, /attempts must be a whole number from 1.*; got 0/],
  [{ timeout: 'soon' }, /timeout must be a duration.*; got 'soon'/],
  [{ backoff: { factor: 0.5 } }, /backoff\.factor must be a number from 1; got 0\.5/],
  [{ delay: new Date('x') }, /delay must be a duration or a valid Date/],
  [{ cost: -1 }, /cost must be a number from 0; got -1/],
  [{ signal: {} }, /signal must be an AbortSignal; got \{\}/],
  [{ atempts: 3 }, /Unknown control 'atempts'\. Did you mean "attempts"\?/],
])('names what is wrong with %o', async (controls, message) => {
  const error = await outcome(new Manager().run(() => {}, controls));
  expect(error).toBeInstanceOf(ConfigError);
  expect(error.message).toMatch(message);
});

it('reads a Retry-After header as it came', () => {
  const waits = [2, '2', '2m', new Date(Date.now() + 5000).toUTCString(), new Date(0), null];
  expect(waits.map((wait) => new RetryAfter(wait).delay)).toEqual([2, 2000, 120_000, 5000, 0, 1000]);
  expect(() => new RetryAfter('soon')).toThrow(ConfigError);
});
