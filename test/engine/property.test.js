import { expect, it } from 'vitest';
import { Manager, PermanentError, RetryAfter } from '../../src/index.ts';
import { seeded, sleep, stall, tick, useClock } from '../clock.js';

useClock();

const WINDOW = { count: 6, per: 150 };

it.each(Array.from({ length: 60 }, (_, seed) => seed))('keeps every limit under random use, seed %i', async (seed) => {
  const random = seeded(seed);
  const maxTasks = random.pick([Infinity, 2, 5]);
  const manager = new Manager({ config: false, maxTasks, limiter: seed % 2 ? false : undefined, grace: '1h' });
  const faults = [];
  const check = (holds, fault) => holds || faults.push(`${fault} at ${performance.now()}`);
  manager.on('error', (error) => faults.push(error));

  const pooled = seed % 3 === 0;
  const channels = new Map();
  const randomLimits = () => ({ ratelimit: random.pick([0, 0, 3, 25, 60]), concurrency: random.pick([1, 2, 4]) });
  for (const channel of ['a', 'b', 'c']) {
    const settings = { ...randomLimits(), limits: random() < 0.4 ? [WINDOW] : [], loadbalance: pooled };
    manager.addChannel({ channel, ...settings });
    channels.set(channel, { ...settings, starts: [], busy: 0, paused: false, backoffUntil: 0 });
  }
  /** Tasks that went straight into a queue and have not started, in order of arrival. */
  const inLine = new Set();
  const callbacks = new Map();
  const liveKeys = new Set();
  let paused = false;

  const started = (model, cost) => {
    const at = performance.now();
    check(!paused && !model.paused, 'started while paused');
    check(at >= model.backoffUntil, 'started during a backoff');
    check(at - (model.starts.at(-1)?.at ?? -Infinity) >= model.ratelimit, 'gap too short');
    model.starts.push({ at, cost });
    const used = model.starts.filter((start) => start.at > at - WINDOW.per).reduce((sum, start) => sum + start.cost, 0);
    check(model.limits.length === 0 || used <= WINDOW.count, 'window overfull');
  };

  manager.addProcessor({
    name: 'work',
    func: async (task) => {
      const { home, cost, key, fate, takes } = task.options;
      const model = channels.get(task.channel);
      check(!callbacks.get(task), 'ran after its callback');
      if (inLine.has(task)) {
        const rivals = [...inLine].filter((other) => other.options.home === home);
        const first = rivals.reduce((best, other) => (other.priority < best.priority ? other : best));
        check(first === task, 'out of order');
        inLine.delete(task);
      }
      started(model, cost);
      check(++model.busy <= model.concurrency, 'concurrency passed');
      check([...channels.values()].reduce((sum, { busy }) => sum + busy, 0) <= maxTasks, 'maxTasks passed');
      check(!key || !liveKeys.has(key), 'one key ran twice at once');
      if (key) liveKeys.add(key);
      task.signal.addEventListener('abort', () => liveKeys.delete(key));
      try {
        if (takes) await sleep(takes);
        if (fate === 'pages') await task.throttle().then(() => started(model, cost));
        if (fate === 'fails' || (fate === 'flaky' && task.attempt === 1)) throw new Error(fate);
        if (fate === 'hopeless') throw new PermanentError(fate);
        if (fate === 'refused' && random() < 0.5) throw new RetryAfter(30);
      } finally {
        model.busy--;
        if (!task.signal.aborted) liveKeys.delete(key);
      }
    },
  });
  manager.on('taskRetry', (task) => {
    const model = channels.get(task.channel);
    if (task.error instanceof RetryAfter) model.backoffUntil = Math.max(model.backoffUntil, performance.now() + 30);
  });

  const queue = () => {
    const home = random.pick([...channels.keys()]);
    const controls = { channel: home, priority: random.int(6), cost: 1 + random.int(3), attempts: 1 + random.int(3) };
    Object.assign(controls, random.pick([{}, {}, { delay: 40 }, { timeout: 20 }, { key: `k${random.int(3)}` }]));
    const fate = random.pick(['fine', 'fine', 'fails', 'flaky', 'hopeless', 'refused', 'pages']);
    const options = { home, cost: controls.cost, key: controls.key, fate, takes: random.pick([0, 5, 50]) };
    const callback = (_error, task) => {
      callbacks.set(task, callbacks.get(task) + 1);
      inLine.delete(task);
      if (random() < 0.3) setTimeout(() => task.done(), 10);
      else task.done();
    };
    const task = manager.queue(options, callback, { ...controls, backoff: random.int(30) });
    callbacks.set(task, 0);
    if (!controls.delay && !controls.key) inLine.add(task);
  };

  for (let step = 0; step < 250; step++) {
    const [name, model] = random.pick([...channels]);
    const channel = manager.channel(name);
    const roll = random();
    if (roll < 0.45) queue();
    else if (roll < 0.75) await tick(random.int(40));
    else if (roll < 0.78) stall(random.int(200));
    else if (roll < 0.84) {
      model.paused = random() < 0.3;
      model.paused ? channel.pause() : channel.resume();
    } else if (roll < 0.87) {
      paused = random() < 0.3;
      paused ? manager.pause() : manager.resume();
    } else if (roll < 0.91) {
      const limits = randomLimits();
      // A channel without a limit of time does not note its starts, so a first ratelimit counts from the next one.
      if (model.ratelimit === 0 && model.limits.length === 0) model.starts = [];
      channel.update(limits);
      Object.assign(model, limits);
    } else if (roll < 0.93) {
      channel.backoff(50);
      model.backoffUntil = Math.max(model.backoffUntil, performance.now() + 50);
    } else if (roll < 0.94) channel.clear();
    else random.pick([...callbacks.keys()])?.cancel();
    await Promise.resolve().then(() => {});
  }
  paused = false;
  manager.resume();
  for (const [name, model] of channels) {
    model.paused = false;
    manager.channel(name).resume();
  }
  await tick(120_000);

  expect(faults).toEqual([]);
  expect([...callbacks.values()]).toEqual(Array(callbacks.size).fill(1));
  expect(manager.stats()).toEqual([0, 0]);
  for (const { waiting, running } of manager.snapshot().channels) expect([waiting, running]).toEqual([0, 0]);
  await manager.idle();
});
