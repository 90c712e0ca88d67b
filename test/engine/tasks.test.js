import { AsyncLocalStorage } from 'node:async_hooks';
import { EventEmitter } from 'node:events';
import { describe, expect, it, vi } from 'vitest';
import { AbortError, ConfigError, Manager, StoppedError, Task } from '../../src/index.ts';
import { outcome, recorder, sleep, tick, useClock } from '../clock.js';
import { execute } from '../programs.js';

const finish = (_error, task) => task.done();

describe('tasks', () => {
  useClock();

  it('runs a Task through the flow, and holds its slot until done()', async () => {
    const manager = new Manager({ concurrency: 1, greet: 'hello' });
    manager.addProcessor({ name: 'greet', asyn: false, func: (task) => `${task.options.greet} ${task.options.who}` });
    const callback = vi.fn();
    const task = manager.queue(new Task({ channel: 'a', priority: 1, who: 'world' }, callback));
    manager.queue({ channel: 'a' }, finish);
    expect(task.status).toBe('pending');
    await tick(100);
    expect(callback.mock.calls).toEqual([[null, task]]);
    expect(task).toMatchObject({ result: 'hello world', status: 'completed', channel: 'a', priority: 1, attempt: 1 });
    expect(manager.stats()).toEqual([1, 1]);
    task.done();
    task.done();
    await tick();
    expect(manager.stats()).toEqual([0, 0]);
    expect(() => manager.queue(task)).toThrow(/queued already/);
  });

  it('orders by priority, then by arrival, and clamps', async () => {
    const manager = new Manager({ concurrency: 1 });
    const { order, work } = recorder();
    const priorities = { a: 99, b: undefined, c: '1', d: -5, e: 5, f: 3, g: 0 };
    for (const [name, priority] of Object.entries(priorities)) manager.run(work(name), { priority });
    await tick(1);
    expect(order.join('')).toBe('dgcbfae');
    for (const priority of ['high', Number.NaN, {}, '']) {
      expect(() => manager.queue({ priority })).toThrow(/priority must be a number from 0 \(first\) to 5; got/);
    }
    expect(manager.stats()).toEqual([0, 0]);
  });

  it.each(['before', 'after'])('fires done once where a callback queues a follow-up %s its done()', async (when) => {
    const manager = new Manager();
    const log = [];
    manager.on('done', () => log.push('done'));
    manager.queue({}, (_error, task) => {
      if (when === 'after') task.done();
      manager.run(() => sleep(10).then(() => log.push('follow-up')));
      task.done();
    });
    await tick(100);
    expect(log).toEqual(['follow-up', 'done']);
  });

  it('reports a throwing callback or listener as an error, and goes on', async () => {
    const manager = new Manager({ concurrency: 1 });
    const errors = [];
    manager.on('error', (error) => errors.push(error.message));
    manager.once('taskStarted', () => {
      throw new Error('listener');
    });
    manager.queue({}, () => {
      throw new Error('callback');
    });
    manager.queue({}, () => Promise.reject(new Error('async callback')));
    expect(await manager.run(() => 'next')).toBe('next');
    expect(errors).toEqual(['listener', 'callback', 'async callback']);
  });

  it('emits the events of a task in order', async () => {
    const manager = new Manager({ attempts: 2, backoff: 5 });
    const log = [];
    for (const name of ['Queued', 'Started', 'Progress', 'Retry', 'Done', 'Failed', 'Removed']) {
      manager.on(`task${name}`, (task) => log.push(`${task.name} ${name} ${task.status}`));
    }
    manager.run((task) => task.setProgress(50), { name: 'a' });
    await tick(1);
    outcome(manager.run(() => Promise.reject(new Error('no')), { name: 'b' }));
    await tick(20);
    manager.queue({}, undefined, { name: 'c' }).cancel();
    expect(log.join(', ')).toBe(
      'a Queued pending, a Started running, a Progress running, a Done completed, b Queued pending, b Started running, ' +
        'b Retry retrying, b Started running, b Failed failed, c Queued pending, c Removed cancelled',
    );
  });

  it('lets a queue listener hold, reroute and refuse', async () => {
    const manager = new Manager();
    const held = [];
    manager.on('queue', (task) => {
      task.options.seen = true;
    });
    manager.on('queue', (task, done) => held.push({ task, done }));
    const work = (task) => [task.channel, task.priority, task.options.seen];
    const results = [0, 1, 2].map(() => outcome(manager.run(work)));
    await tick(10);
    expect(manager.stats()).toEqual([3, 0]);
    held[0].task.options.channel = 'x';
    held[0].done();
    held[1].task.priority = 0;
    held[1].task.done();
    held[2].done(new Error('refused'));
    expect(await Promise.all(results)).toEqual([['x', 3, true], ['default', 0, true], new Error('refused')]);
    expect(() => {
      held[0].task.channel = 'y';
    }).toThrow(ConfigError);
  });

  it('runs nothing before start() with autostart false', async () => {
    const manager = new Manager({ autostart: false });
    const { order, work } = recorder();
    for (const channel of 'ab') manager.run(work(channel), { channel });
    await tick(100);
    expect(manager.snapshot().channels.map((channel) => channel.waitingFor)).toEqual(['paused', 'paused']);
    manager.channel('b').start();
    await tick();
    manager.start();
    await tick();
    expect(order).toEqual(['b', 'a']);
  });

  it('stop() waits for running tasks, aborts them at the timeout and cancels the rest', async () => {
    const manager = new Manager({ concurrency: 2 });
    let signal;
    const results = [
      manager.run(() => sleep(50).then(() => 'finished')),
      manager.run((task) => new Promise(() => (signal = task.signal))),
      manager.run(() => 'never'),
      manager.run(() => 'never', { delay: '1d' }),
    ].map(outcome);
    await tick();
    const stopped = manager.stop({ timeout: 100 });
    await tick(99);
    expect(signal.aborted).toBe(false);
    await tick(1);
    await stopped;
    expect(signal.aborted).toBe(true);
    expect(await Promise.all(results)).toEqual(['finished', ...Array(3).fill(expect.any(AbortError))]);
    expect([manager.stats(), vi.getTimerCount()]).toEqual([[0, 0], 0]);
    expect(() => manager.start()).toThrow(StoppedError);
    expect(() => manager.queue({})).toThrow(StoppedError);
    await expect(manager.run(() => {})).rejects.toThrow(StoppedError);
  });

  it.each(['__proto__', 'constructor'])('takes %s as a channel name', async (channel) => {
    const manager = new Manager();
    manager.addChannel({ channel, concurrency: 1 });
    expect(await manager.run((task) => task.channel, { channel })).toBe(channel);
    expect(manager.snapshot().channels).toMatchObject([{ name: channel, concurrency: 1 }]);
  });
});

describe('the process', () => {
  it('gives timers their turn among 100,000 synchronous tasks', async () => {
    const manager = new Manager({ concurrency: 1 });
    manager.addProcessor({ name: 'sync', asyn: true, func: (_task, callback) => callback(null, 1) });
    for (let i = 0; i < 100_000; i++) manager.queue({}, finish);
    const left = await new Promise((resolve) => setTimeout(() => resolve(manager.stats()[0])));
    await manager.idle();
    expect(left).toBeGreaterThan(0);
    expect(manager.stats()).toEqual([0, 0]);
  });

  it("keeps each task's AsyncLocalStorage context", async () => {
    const storage = new AsyncLocalStorage();
    const manager = new Manager({ concurrency: 3, attempts: 2, backoff: 0 });
    const bus = new EventEmitter();
    const pump = setInterval(() => bus.emit('go'), 1);
    const seen = [];
    const note = (task) => void seen.push(storage.getStore() === task.options.n);
    manager.addProcessor({ name: 'wait', asyn: true, func: (_task, callback) => bus.once('go', callback) });
    manager.addProcessor({ name: 'note', func: note });
    manager.addProcessor({ name: 'flaky', func: (task) => task.attempt > 1 || Promise.reject(new Error('once')) });
    const tasks = Array.from({ length: 100 }, (_, n) => new Task({ n }, (_error, task) => note(task) ?? task.done()));
    for (const task of tasks) storage.run(task.options.n, () => manager.queue(task));
    await manager.idle();
    clearInterval(pump);
    expect(seen).toEqual(Array(300).fill(true));
  });

  it('exits by itself when idle, whatever the ratelimit', async () => {
    const run = await execute(`
      const manager = new Manager({ ratelimit: '1h', timeout: '1h' });
      await manager.run(() => {});
      const task = manager.queue({});
      setTimeout(() => task.cancel(), 50);
      manager.on('done', () => console.log('done'));`);
    expect(run).toMatchObject({ code: 0, stdout: 'done\n', stderr: '' });
  });

  it('warns once about a forgotten done()', async () => {
    const run = await execute(
      'const manager = new Manager(); for (let i = 0; i < 9; i++) manager.queue({}, () => {});',
    );
    expect(run.code).toBe(0);
    expect(run.stderr.match(/task\.done\(\) was not called for 5 task/g)).toHaveLength(1);
  });

  it('warns, and does not crash, where nothing observes a failure or an error', async () => {
    const run = await execute(`
      const manager = new Manager();
      manager.addProcessor({ name: 'p', func: () => { throw new Error('unseen'); } });
      manager.queue({});
      manager.queue({}, () => { throw new Error('from the callback'); });`);
    expect(run.code).toBe(0);
    expect(run.stderr).toMatch(/nothing observes it: unseen[\s\S]*Warning: from the callback/);
  });

  it('frees cancelled tasks, and serves 100,000 with one signal without a warning', async () => {
    const run = await execute(`
      const manager = new Manager({ autostart: false });
      const controller = new AbortController();
      const refs = Array.from({ length: 100000 }, (_, i) =>
        new WeakRef(manager.queue({}, undefined, { signal: controller.signal, delay: i % 2 ? '1d' : 0 })));
      const listeners = () => require('node:events').getEventListeners(controller.signal, 'abort').length;
      const before = listeners();
      for (const ref of refs.slice(0, 50000)) ref.deref().cancel();
      await new Promise(setImmediate);
      gc();
      const alive = refs.filter((ref) => ref.deref()).length;
      controller.abort();
      console.log(JSON.stringify([before, alive, listeners(), manager.stats()]));`);
    expect([JSON.parse(run.stdout), run.stderr]).toEqual([[1, 50_000, 0, [0, 0]], '']);
  });
});
