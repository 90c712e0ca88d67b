import { expect, it } from 'vitest';
import { AbortError, Manager } from '../../src/index.ts';
import { outcome, sleep, tick, useClock } from '../clock.js';

useClock();

async function collect(iterable, ms = 1000) {
  const values = [];
  const loop = outcome(
    (async () => {
      for await (const value of iterable) values.push(value);
      return values;
    })(),
  );
  await tick(ms);
  return loop;
}
const after = (ms) => sleep(ms).then(() => ms);

function counting() {
  const state = { read: 0, closed: false };
  state.source = (function* () {
    try {
      for (;;) yield state.read++;
    } finally {
      state.closed = true;
    }
  })();
  return state;
}

it('yields as results come, or in order', async () => {
  expect(await collect(new Manager().map([30, 10, 20], after))).toEqual([10, 20, 30]);
  expect(await collect(new Manager().map(new Set([30, 10, 20]), after, { ordered: true }))).toEqual([30, 10, 20]);
});

it('takes controls for each item', async () => {
  const results = new Manager().map(
    'ab',
    (_item, task) => task.channel,
    (channel) => ({ channel }),
    { ordered: true },
  );
  expect(await collect(results)).toEqual(['a', 'b']);
});

it('yields a result while an async source is still waiting', async () => {
  const source = (async function* () {
    yield 1;
    await new Promise(() => {});
  })();
  for await (const value of new Manager().map(source, (n) => n * 2)) {
    expect(value).toBe(2);
    break;
  }
  expect.assertions(1);
});

it.each([false, true])('reads ahead by a bounded amount, ordered: %s', async (ordered) => {
  const state = counting();
  const manager = new Manager();
  const results = manager.map(state.source, (n) => (n === 0 ? sleep(100) : n), { ordered });
  const first = results.next();
  await tick(500);
  await first;
  expect(state.read).toBeLessThanOrEqual(1001);
  await results.return();
  expect(state.closed).toBe(true);
});

it('throws the first failure and cancels the rest', async () => {
  const state = counting();
  const manager = new Manager({ concurrency: 2 });
  const started = [];
  const work = async (n) => {
    started.push(n);
    await sleep(10 + n);
    if (n === 1) throw new Error('one');
  };
  expect(await collect(manager.map(state.source, work))).toEqual(new Error('one'));
  expect(started.length).toBeLessThanOrEqual(4);
  expect([state.closed, manager.stats()]).toEqual([true, [0, 0]]);
});

it('yields every outcome with settled', async () => {
  const work = (n) => (n ? n : Promise.reject(new Error('zero')));
  expect(await collect(new Manager().map([0, 1], work, { settled: true, ordered: true }))).toEqual([
    { item: 0, status: 'rejected', reason: new Error('zero') },
    { item: 1, status: 'fulfilled', value: 1 },
  ]);
});

it("throws the source's own error, and ends an endless source on a signal or stop()", async () => {
  const broken = (function* () {
    yield 1;
    throw new Error('source');
  })();
  expect(await collect(new Manager().map(broken, after))).toEqual(new Error('source'));

  const controller = new AbortController();
  setTimeout(() => controller.abort(), 50);
  const controls = { signal: controller.signal, settled: true };
  expect(await collect(new Manager().map(counting().source, () => sleep(10), controls))).toBeInstanceOf(AbortError);

  const manager = new Manager();
  setTimeout(() => manager.stop(), 50);
  const stopped = await collect(manager.map(counting().source, () => sleep(10), { settled: true }));
  expect(stopped.code).toBe('ERR_TASKAGER_STOPPED');
  expect(() => new Manager().map(5, after)).toThrow(/must be an iterable or an async iterable; got 5/);
});

it.each(['return', 'throw'])('cancels the rest at once on %s() while a result is awaited', async (method) => {
  const manager = new Manager({ ratelimit: '1h', limiter: false });
  const results = manager.map([1, 2, 3], (item) => item);
  await results.next();
  const awaited = results.next();
  await results[method](new Error('destroyed')).catch(() => {});
  expect([await awaited, manager.stats()]).toEqual([{ done: true, value: undefined }, [0, 0]]);
});
