import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, it, vi } from 'vitest';
import { AbortError, ConfigError, PermanentError, RetryAfter, TimeoutError } from '../../../src/index.ts';
import { gaps, outcome, sleep } from '../../clock.js';
import { aborted, latch, reaches, until } from '../stores.js';

const many = (count, item) => Array.from({ length: count }, (_, n) => ({ payload: n, ...item }));

export default function tasks(open) {
  it('runs handlers given in each form, and keeps their results', async () => {
    const manager = (await open())();
    manager.use('a', (task) => task.payload + 1).use('b', { handler: async (task) => task.payload + 2 });
    manager.use({ c: () => null, d: { handler: () => {} } });
    const ids = await manager.addMany([...'abcd'].map((name) => ({ name, payload: 10 })));
    expect(await Promise.all(ids.map((id) => manager.result(id)))).toEqual([11, 12, null, undefined]);
    expect(await manager.result(ids[0])).toBe(11);
    expect(await manager.getTask(ids[0])).toMatchObject({
      status: 'completed',
      channel: 'default',
      priority: 3,
      attempts: 3,
    });
    expect(() => manager.use('a', () => {})).toThrow(/already a handler/);
  });

  it("runs the flow first, with the payload over the handler's and the channel's options", async () => {
    const manager = (await open())({ deep: { a: 1 } });
    manager.addChannel({ channel: 'own', options: { deep: { b: 2 } } });
    manager.addProcessor({ name: 'see', func: (task) => task.options });
    manager.use('flow', {
      channel: 'own',
      options: { deep: { c: 3 } },
      handler: (task) => [task.result, task.payload],
    });
    manager.use('bare', { flow: false, handler: (task) => task.result === undefined });
    const payload = { deep: { d: 4 }, channel: 'mine', priority: 'mine' };
    expect(await manager.result(await manager.add('flow', payload))).toEqual([
      { deep: { a: 1, b: 2, c: 3, d: 4 }, channel: 'own', priority: 3 },
      payload,
    ]);
    expect(await manager.result(await manager.add('bare'))).toBe(true);
  });

  it("orders by priority and then arrival, across names, with the handler's priority as the default", async () => {
    const manager = (await open())({ autostart: false, concurrency: 1 });
    const order = [];
    const handler = (task) => void order.push(task.payload);
    const items = [['x', 5], ['y'], ['x'], ['y', 0], ['x', 1], ['y', 99], ['x', 0], ['y', 3]];
    await manager.addMany(items.map(([name, priority], payload) => ({ name, payload, priority })));
    await manager
      .use({ x: handler, y: { handler, priority: 1 } })
      .start()
      .idle();
    expect(order).toEqual([3, 6, 1, 4, 2, 7, 0, 5]);
  });

  it('does not let an urgent task wait behind those claimed ahead', async () => {
    const manager = (await open())({ concurrency: 1 });
    const [blocked, go] = [latch(), latch()];
    const order = [];
    manager.use('t', (task) => {
      order.push(task.payload);
      if (task.payload !== 600) return undefined;
      blocked.open();
      return go;
    });
    await manager.addMany(many(3000, { name: 't' }));
    await blocked;
    const id = await manager.add('t', 'urgent', { priority: 0 });
    await until(
      async () => manager.snapshot().channels[0].waiting === 0 || (await manager.getTask(id)).status === 'running',
    );
    go.open();
    await manager.idle();
    expect(order[601]).toBe('urgent');
    expect(new Set(order).size).toBe(3001);
    expect(order).toHaveLength(3001);
  });

  it('retries three times by default, and keeps each error', async () => {
    const manager = (await open())();
    const events = [];
    for (const name of ['taskQueued', 'taskRetry', 'taskFailed'])
      manager.on(name, (task) => events.push(`${name} ${task.id}`));
    manager.use('bad', (task) => Promise.reject(Object.assign(new TypeError(`try ${task.attempt}`), { code: 'E1' })));
    const id = await manager.add('bad');
    await manager.idle();
    expect(await outcome(manager.result(id))).toMatchObject({ name: 'TypeError', message: 'try 3', code: 'E1' });
    const { errors, attempt, status } = await manager.getTask(id);
    expect([status, attempt, errors.map((error) => error.message)]).toEqual(['failed', 3, ['try 1', 'try 2', 'try 3']]);
    expect(events).toEqual(['taskQueued', 'taskRetry', 'taskRetry', 'taskFailed'].map((name) => `${name} ${id}`));
  });

  it('follows PermanentError, RetryAfter and timeouts', async () => {
    const manager = (await open())();
    const starts = [];
    manager.use('never', () => Promise.reject(new PermanentError('no')));
    manager.use('slow', { timeout: 20, attempts: 2, handler: aborted });
    manager.use('refused', {
      attempts: 1,
      channel: 'api',
      handler: (task) => (starts.push(performance.now()) < 3 ? Promise.reject(new RetryAfter(80)) : task.attempt),
    });
    const ids = await manager.addMany(['never', 'slow', 'refused'].map((name) => ({ name })));
    const results = await Promise.all(ids.map((id) => outcome(manager.result(id))));
    expect(results).toEqual([expect.any(PermanentError), expect.any(TimeoutError), 1]);
    expect((await manager.getTasks()).map((task) => task.attempt)).toEqual([1, 2, 1]);
    expect(Math.min(...gaps(starts))).toBeGreaterThanOrEqual(80);
  });

  it('fails a timed-out task at once, and keeps its slot until the work settles', async () => {
    const manager = (await open())({ concurrency: 1 });
    const go = latch();
    manager.use('deaf', { timeout: 10, grace: '1m', attempts: 1, handler: () => go }).use('next', () => 'ran');
    const [deaf, next] = await manager.addMany([{ name: 'deaf' }, { name: 'next' }]);
    expect(await outcome(manager.result(deaf))).toBeInstanceOf(TimeoutError);
    expect((await manager.getTask(next)).status).toBe('pending');
    go.open();
    expect(await manager.result(next)).toBe('ran');
  });

  it('waits for a delay and for a backoff', async () => {
    const manager = (await open())();
    manager.use('t', { backoff: 100, handler: (task) => task.attempt > 1 || Promise.reject(new Error('once')) });
    const id = await manager.add('t', null, { delay: 150 });
    const far = await manager.add('t', null, { delay: new Date('2100-01-01') });
    await manager.result(id);
    const { createdAt, errors, startedAt } = await manager.getTask(id);
    expect(errors[0].at - createdAt).toBeGreaterThanOrEqual(150);
    expect(startedAt - errors[0].at).toBeGreaterThanOrEqual(100);
    expect(await manager.getTask(far)).toMatchObject({ status: 'pending', runAt: Date.parse('2100-01-01') });
  });

  it('caps a name across channels, and lets other names pass', async () => {
    const manager = (await open())();
    let [busy, most] = [0, 0];
    const go = latch();
    const handler = async () => {
      most = Math.max(most, ++busy);
      await go.then(() => sleep(1));
      busy--;
    };
    manager.use({ capped: { handler, concurrency: 2 }, free: () => 'passed' });
    await manager.addMany(many(200, { name: 'capped' }).map((item) => ({ ...item, channel: `c${item.payload % 7}` })));
    await until(() => busy === 2);
    expect(await manager.result(await manager.add('free', null, { channel: 'c6' }))).toBe('passed');
    go.open();
    await manager.idle();
    expect([most, (await manager.getTaskStats()).capped.completed]).toEqual([2, 200]);
  });

  it('shares a channel and its ratelimit with tasks that have no name', async () => {
    const manager = (await open())({ ratelimit: 30 });
    const starts = [];
    const work = () => void starts.push(performance.now());
    manager.use('t', work);
    await Promise.all([manager.addMany(many(6, { name: 't' })), ...many(6).map(() => manager.run(work))]);
    await manager.idle();
    expect(starts).toHaveLength(12);
    expect(Math.min(...gaps(starts))).toBeGreaterThanOrEqual(30);
  });

  it('keeps maxTasks, by priority, without a throttled channel taking its slots', async () => {
    const manager = (await open())({ maxTasks: 2, autostart: false });
    manager.addChannel({ channel: 'slow', ratelimit: '1h', limiter: false });
    let [busy, most] = [0, 0];
    const order = [];
    manager.use('t', async (task) => {
      most = Math.max(most, ++busy);
      order.push(task.channel);
      await sleep(60);
      busy--;
    });
    await manager.addMany(many(50, { name: 't', channel: 'slow', priority: 0 }));
    const ids = await manager.addMany([
      ...many(2, { name: 't', channel: 'low', priority: 5 }),
      ...many(4, { name: 't', channel: 'high' }),
    ]);
    manager.start();
    await Promise.all(ids.map((id) => manager.result(id)));
    expect([most, order.join()]).toEqual([2, 'slow,high,high,high,high,low,low']);
  });

  it("balances a pool's load", async () => {
    const manager = (await open())({ ratelimit: '1h', loadbalance: true });
    for (const channel of 'abc') manager.addChannel({ channel, options: { proxy: channel } });
    manager.use('t', (task) => task.channel + task.options.proxy);
    const ids = await manager.addMany(many(5, { name: 't', channel: 'a' }));
    expect((await Promise.all(ids.slice(0, 3).map((id) => manager.result(id)))).sort()).toEqual(['aa', 'bb', 'cc']);
    expect((await manager.getTaskStats()).t).toMatchObject({ completed: 3, pending: 2 });
  });

  it('fails a task whose cost can never fit', async () => {
    const manager = (await open())({ limits: [{ count: 5, per: '1h' }] }).use('t', () => 'ran');
    const ids = await manager.addMany([6, 5].map((cost) => ({ name: 't', cost })));
    expect(await Promise.all(ids.map((id) => outcome(manager.result(id))))).toEqual([expect.any(ConfigError), 'ran']);
  });

  it('joins by name and key, within a batch too', async () => {
    const manager = (await open())();
    const first = await manager.add('t', 1, { key: 'k' });
    const long = 'x'.repeat(5000);
    const ids = await manager.addMany(
      [
        ['t', 'k'],
        ['u', 'k'],
        ['t', long],
        ['t', long],
      ].map(([name, key]) => ({ name, key })),
    );
    expect([ids[0], new Set(ids).size, ids[2]]).toEqual([first, 3, ids[3]]);
    expect(await manager.use('t', (task) => task.payload).result(ids[0])).toBe(1);
  });

  it.each(['completed', 'failed', 'cancelled', 'deleted'])('frees the key of a task that was %s', async (how) => {
    const manager = (await open())();
    const id = await manager.add('t', null, { key: 'k' });
    if (how === 'cancelled') await manager.cancelTask(id);
    else if (how === 'deleted') await manager.deleteTasks({ name: 't' });
    else await manager.use('t', () => how === 'completed' || Promise.reject(new Error('no'))).idle();
    expect(await manager.add('t', null, { key: 'k' })).not.toBe(id);
  });

  it('gives back NUL, quotes and broken surrogates whole, within a batch', async () => {
    const manager = (await open())();
    const odd = 'a\0b\'"\\ ? $1 \u{1f600} \ud800';
    manager.use('t', (task) =>
      task.payload.fails ? Promise.reject(new PermanentError(odd)) : { [odd]: task.payload.odd },
    );
    const ids = await manager.addMany(
      [{ odd }, { fails: true }, { odd: 1 }].map((payload) => ({ name: 't', payload })),
    );
    await manager.idle();
    const [good, bad, plain] = await Promise.all(ids.map((id) => manager.getTask(id)));
    expect([good.payload, good.result, bad.error.message, plain.result]).toEqual([
      { odd },
      { [odd]: odd },
      odd,
      { [odd]: 1 },
    ]);
  });

  it('refuses what is not JSON or too large, with the reason, and adds nothing of the batch', async () => {
    const manager = (await open())({ maxPayload: 100 });
    const cycle = {};
    cycle.self = cycle;
    const refusals = [
      [{ a: [1n] }, /payload\.a\[0\] is a bigint/],
      [{ when: new Date() }, /payload\.when is a Date/],
      [Number.NaN, /payload is NaN/],
      [cycle, /circular|larger/],
      ['é'.repeat(60), /larger than 100 bytes/],
    ];
    for (const [payload, message] of refusals) await expect(manager.add('t', payload)).rejects.toThrow(message);
    await expect(manager.addMany([{ name: 't' }, { name: 't', payload: () => {} }])).rejects.toThrow(
      /item 1 .* a function/,
    );
    await expect(manager.add('a\0b')).rejects.toThrow(/without NUL/);
    expect(await manager.getTasks()).toEqual([]);
    const handler = vi.fn(() => new Map());
    await expect(manager.use('t', handler).result(await manager.add('t'))).rejects.toThrow(/result is a Map/);
    expect(handler).toHaveBeenCalledOnce();
  });

  it('carries payloads and results at the limit, many at once', async () => {
    const manager = (await open())().use('t', (task) => task.payload);
    const payload = 'é'.repeat(500_000);
    const ids = await manager.addMany(many(20, { name: 't', payload }));
    await manager.idle();
    expect((await manager.getTask(ids[19])).result === payload).toBe(true);
  });

  it('shows progress, and cancels through a signal or task.cancel()', async () => {
    const manager = (await open())();
    const controller = new AbortController();
    manager.use('wait', (task) => task.setProgress(40) ?? aborted(task)).use('quit', (task) => task.cancel());
    const id = await manager.add('wait', null, { signal: controller.signal });
    await until(async () => (await manager.getTask(id)).progress === 40);
    controller.abort();
    expect(await outcome(manager.result(id))).toBeInstanceOf(AbortError);
    expect(await outcome(manager.result(await manager.add('quit')))).toBeInstanceOf(AbortError);
    await manager.idle();
    expect(manager.stats()).toEqual([0, 0]);
  });

  it('passes added tasks through queue listeners', async () => {
    const manager = (await open())().use('t', (task) => task.channel);
    manager.on('queue', (task, done) => {
      task.channel = `for-${task.payload}`;
      done(task.payload === 'nobody' ? new Error('refused') : undefined);
    });
    expect(await manager.result(await manager.add('t', 'ann'))).toBe('for-ann');
    await expect(manager.add('t', 'nobody')).rejects.toThrow('refused');
  });

  it("gives no task the async context of another's caller", async () => {
    const storage = new AsyncLocalStorage();
    const manager = (await open())();
    const id = await storage.run('caller', () => manager.use('t', () => storage.getStore() ?? 'none').add('t'));
    expect(await manager.result(id)).toBe('none');
  });

  it('fires done once, after tasks that handlers add, and not for paused ones or other names', async () => {
    const manager = (await open())({ autostart: false });
    const done = vi.fn();
    manager
      .on('done', done)
      .use('t', async (task) => void (task.payload < 3 && (await manager.add('t', task.payload + 1, { delay: 20 }))));
    await manager.addMany([{ name: 'other' }, { name: 't', payload: 0 }]);
    await manager.pauseTask(await manager.add('t', 9));
    await manager.start().idle();
    expect([done.mock.calls.length, (await manager.getTaskStats()).t.completed]).toEqual([1, 4]);
  });

  it('announces each of many quick tasks once, with a key or without', async () => {
    const manager = (await open())();
    const done = [];
    manager.on('taskDone', (task) => done.push(task.result));
    await manager.addMany(
      many(8000, { name: 't' }).map((item) => ({ ...item, key: item.payload % 3 ? undefined : `k${item.payload}` })),
    );
    await manager.use('t', (task) => task.payload).idle();
    expect([done.length, new Set(done).size, (await manager.getTaskStats()).t.completed]).toEqual([8000, 8000, 8000]);
  });

  it('holds a bounded number in memory, whatever the concurrency', async () => {
    const manager = (await open())({ concurrency: -1 });
    const go = latch();
    await manager.addMany(many(10_500, { name: 't' }));
    manager.use('t', () => go);
    await until(() => manager.stats()[1] === 10_000);
    expect((await manager.getTaskStats()).t).toMatchObject({ running: 10_000, pending: 500 });
    go.open();
    await manager.idle();
  });

  it('deletes finished tasks after expireAfter, but not those that an unfinished one needs', async () => {
    const manager = (await open())({ expireAfter: 30 });
    const go = latch();
    manager.use({ quick: () => 'kept', slow: () => go });
    manager.use('parent', (task, next) =>
      task.stage ? task.children[0].result : next([{ name: 'quick' }, { name: 'slow' }]),
    );
    const parent = await manager.add('parent');
    const result = manager.result(parent);
    await until(async () => (await manager.getTasks({ name: 'quick', status: 'completed' })).length === 1);
    await reaches(manager, await manager.add('quick'), undefined);
    go.open();
    expect(await result).toBe('kept');
    await until(async () => (await manager.getTasks()).length === 0);
    await expect(manager.result(parent)).rejects.toThrow(/no task '\d+'/);
  });
}
