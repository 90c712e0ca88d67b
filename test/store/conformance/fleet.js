import { expect, it } from 'vitest';
import { RetryAfter, StoppedError } from '../../../src/index.ts';
import { gaps, outcome, sleep } from '../../clock.js';
import { launch } from '../../programs.js';
import { aborted, latch, reaches, until } from '../stores.js';

const many = (count, item) => Array.from({ length: count }, (_, n) => ({ name: 't', payload: n, ...item }));
const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const idle = (managers) => Promise.all(managers.map((manager) => manager.idle()));
const worker = (store, options, body) =>
  launch(
    `const manager = new Manager({ store: ${JSON.stringify(store)}, pollInterval: 20, ...${JSON.stringify(options)} }); ${body}`,
  );

function gauge() {
  const state = { busy: 0, most: 0, starts: [], workers: new Set() };
  state.handler = (who, ms) => async () => {
    state.starts.push(performance.now());
    state.workers.add(who);
    state.most = Math.max(state.most, ++state.busy);
    if (ms !== undefined) await sleep(ms);
    state.busy--;
  };
  return state;
}

/** What holds between managers that share nothing but the store. */
export default function fleet(open) {
  it('runs each task once over several workers, while several add', async () => {
    const make = await open();
    const seen = [];
    const workers = times(4, () => make().use('t', (task) => void seen.push(task.payload)));
    const adding = times(4, async (producer) => {
      const manager = make();
      for (let n = 0; n < 50; n++)
        await manager.addMany(times(10, (i) => ({ name: 't', payload: `${producer} ${n} ${i}`, channel: `c${i}` })));
    });
    await Promise.all(adding);
    await idle(workers);
    expect([seen.length, new Set(seen).size]).toEqual([2000, 2000]);
  });

  it('gives producers that race for one key one task', async () => {
    const make = await open();
    const all = await Promise.all(times(6, () => make().addMany(times(30, (n) => ({ name: 't', key: `k${n}` })))));
    for (const ids of all) expect(ids).toEqual(all[0]);
  });

  it("keeps the limits of the handler's channel for a producer that knows neither", async () => {
    const make = await open();
    const producer = make();
    const ids = await producer.addMany(many(12));
    expect(await producer.getTask(ids[0])).toMatchObject({ channel: null, priority: null });
    const state = gauge();
    for (const who of [1, 2, 3]) {
      const manager = make();
      manager.addChannel({ channel: 'api', ratelimit: 60 });
      manager.use('t', { channel: 'api', handler: state.handler(who, 400), concurrency: 50 });
    }
    await Promise.all(ids.map((id) => producer.result(id)));
    expect(Math.min(...gaps(state.starts))).toBeGreaterThanOrEqual(60);
    expect(await producer.getTasks({ channel: 'api' })).toHaveLength(12);
  });

  it.each([
    ['slow', 60, 30],
    ['quick', 0, 600],
  ])("shares a channel's and a name's concurrency, for %s tasks", async (_, ms, count) => {
    const make = await open();
    const [channel, name] = [gauge(), gauge()];
    const workers = times(3, (who) => {
      const manager = make();
      manager.addChannel({ channel: 'two', concurrency: 2 });
      return manager.use({ t: channel.handler(who, ms), capped: { concurrency: 3, handler: name.handler(who, ms) } });
    });
    await workers[0].addMany([
      ...many(count, { channel: 'two' }),
      ...times(count, (n) => ({ name: 'capped', channel: `c${n % 5}` })),
    ]);
    await idle(workers);
    expect([channel.most, channel.starts.length, name.most, name.starts.length]).toEqual([2, count, 3, count]);
  });

  it('gives each worker the shipped concurrency of its own', async () => {
    const make = await open();
    const workers = times(3, () => make().use('t', aborted));
    await workers[0].addMany(many(40));
    await until(() => workers.every((manager) => manager.stats()[1] === 5));
    expect((await workers[0].getTaskStats()).t).toMatchObject({ running: 15, pending: 25 });
  });

  it('shares rolling windows, with cost', async () => {
    const make = await open();
    const state = gauge();
    const workers = times(3, (who) =>
      make({ limits: [{ count: 10, per: 200 }] }).use('t', { cost: 2, handler: state.handler(who, 250) }),
    );
    await workers[0].addMany(many(25));
    await idle(workers);
    expect(Math.min(...state.starts.slice(5).map((at, index) => at - state.starts[index]))).toBeGreaterThanOrEqual(200);
  });

  it('counts throttle() as a start for all workers, also on another channel', async () => {
    const make = await open();
    const starts = [];
    const handler = async (task) => {
      if (task.channel === 'api') starts.push(performance.now());
      await task.throttle('api');
      starts.push(performance.now());
    };
    const producer = make();
    producer.addChannel({ channel: 'api', ratelimit: 25 });
    await producer.addMany([...many(10, { channel: 'api' }), ...many(5, { channel: 'other' })]);
    await idle(times(3, () => make().use('t', handler)));
    expect(starts).toHaveLength(25);
    expect(Math.min(...gaps(starts))).toBeGreaterThanOrEqual(25);
  });

  it('makes no burst when a worker starts a claimed task late', async () => {
    const make = await open();
    const state = gauge();
    const limiter = new (class {
      schedule = (job) => sleep(700).then(job);
    })();
    const late = make({ ratelimit: 50, limiter }).use('t', state.handler('late'));
    await late.addMany(many(14));
    await until(() => late.stats()[0] > 0);
    await idle([late, make().use('t', state.handler('prompt'))]);
    expect([state.starts.length, state.workers.size]).toEqual([14, 2]);
    expect(Math.min(...gaps(state.starts))).toBeGreaterThanOrEqual(50);
  });

  it.each([{ ratelimit: 10 }, { concurrency: 1 }])(
    'lets in a worker with other names on a busy channel with %o',
    async (limit) => {
      const make = await open();
      const busy = make(limit).use('t', () => sleep(5));
      await busy.addMany(many(20_000));
      const other = make().use('rare', () => 'ran');
      await until(async () => (await busy.getTasks({ status: 'completed', limit: 1 })).length > 0);
      expect(await other.result(await other.add('rare'))).toBe('ran');
    },
  );

  it('takes the latest setting, and no shipped default over one', async () => {
    const make = await open();
    const first = make();
    first.addChannel({ ratelimit: '1h' });
    const ids = await first.use('t', () => {}).addMany(many(3));
    await first.result(ids[0]);
    const second = make().use('t', () => {});
    await second.result(await second.add('t', null, { channel: 'free' }));
    expect((await second.getTaskStats()).t.pending).toBe(2);
    await second.stop();
    make().channel().update({ ratelimit: 1 });
    await first.idle();
  });

  it('pauses, resumes and backs a channel off for all workers', async () => {
    const make = await open();
    const [admin, one] = [make(), make()];
    const starts = [];
    const handler = (task) =>
      task.channel === 'api' && starts.push(performance.now()) === 1 ? Promise.reject(new RetryAfter(300)) : 1;
    one.use('t', handler).channel('api').pause();
    const id = await one.add('t', null, { channel: 'api' });
    const two = make().use('t', handler);
    await two.result(await two.add('t'));
    expect(starts).toEqual([]);
    admin.channel('api').resume();
    await admin.result(id);
    expect(gaps(starts)[0]).toBeGreaterThanOrEqual(300);
    await two.stop();
    expect(await admin.result(await admin.add('t', null, { channel: 'api' }))).toBe(1);
  });

  it('starts a task beside 100,000 that wait on a throttled channel', async () => {
    const make = await open();
    const manager = make().use('t', (task) => task.channel);
    manager.addChannel({ channel: 'slow', ratelimit: '1h' });
    await manager.result((await manager.addMany(many(100_000, { channel: 'slow', priority: 0 })))[0]);
    expect(await manager.result(await manager.add('t', null, { channel: 'other', priority: 5 }))).toBe('other');
    expect(manager.stats()).toEqual([0, 0]);
  });

  it('aborts a running task that another process cancels', async () => {
    const make = await open();
    const reason = latch();
    make().use('t', (task) => aborted(task).catch(reason.open));
    const admin = make();
    const id = await admin.add('t');
    await reaches(admin, id, 'running');
    await admin.cancelTask(id);
    expect((await reason).message).toMatch(/cancelled/);
    expect((await admin.getTask(id)).status).toBe('cancelled');
  });

  it('hands tasks back at stop() without using an attempt, and keeps keys over a restart', async () => {
    const make = await open();
    const first = make({ workerId: 'first' }).use('t', (task) => (task.payload < 300 ? 1 : aborted(task)));
    const ids = await first.addMany(times(1000, (n) => ({ name: 't', payload: n, key: `k${n}` })));
    const waiting = outcome(first.result(ids[999]));
    await reaches(first, ids[304], 'running');
    await first.stop({ timeout: 10 });
    expect(await waiting).toBeInstanceOf(StoppedError);
    const second = make();
    expect((await second.getTaskStats()).t).toMatchObject({ completed: 300, pending: 700, running: 0, retrying: 0 });
    expect(await second.getTask(ids[300])).toMatchObject({ attempt: 1, errors: [], workerId: 'first' });
    expect(await second.add('t', null, { key: 'k999' })).toBe(ids[999]);
  });

  it('lets a running task add another while its manager drains', async () => {
    const make = await open();
    const go = latch();
    const manager = make().use('t', () => go.then(() => manager.add('follow-up')));
    await reaches(manager, await manager.add('t'), 'running');
    await until(() => manager.stats()[1] === 1);
    const stopped = manager.stop();
    go.open();
    await stopped;
    await expect(manager.add('late')).rejects.toThrow(StoppedError);
    expect((await make().getTasks()).map((task) => task.status)).toEqual(['completed', 'pending']);
  });

  it('runs a task once that lasts five leases, with two workers up', async () => {
    const make = await open();
    const state = gauge();
    const workers = times(2, (who) => make({ lease: 600 }).use('t', state.handler(who, 3000)));
    await workers[0].result(await workers[0].add('t'));
    expect(state.starts).toHaveLength(1);
  });

  it('refuses the outcome of a worker that froze past its lease', async () => {
    const make = await open();
    const manager = make({ concurrency: 1 });
    const id = await manager.add('t');
    const frozen = worker(
      make.store,
      { lease: 300 },
      `
      manager.on('taskDone', () => console.log('accepted'));
      manager.use('t', () => { require('node:fs').writeSync(1, 'frozen\\n'); process.kill(process.pid, 'SIGSTOP'); return 'stale'; });
      await manager.idle(); await manager.stop();`,
    );
    await until(() => frozen.stdout);
    expect(await manager.use('t', () => 'fresh').result(id)).toBe('fresh');
    frozen.child.kill('SIGCONT');
    expect(await frozen.ended).toMatchObject({ code: 0, stdout: 'frozen\n' });
    expect(await manager.getTask(id)).toMatchObject({
      result: 'fresh',
      attempt: 2,
      errors: [{ code: 'ERR_TASKAGER_LEASE' }],
    });
  });

  it('fails a task that kills its process after three attempts, and frees its slot for the next', async () => {
    const make = await open();
    const manager = make({ concurrency: 1 });
    const [poison, next] = await manager.addMany(many(2));
    const body = `manager.use('t', (task) => task.payload || process.kill(process.pid, 'SIGKILL'));
      await manager.idle(); await manager.stop();`;
    const ends = [];
    while (ends.at(-1) !== null) ends.push((await worker(make.store, { lease: 300 }, body).ended).signal);
    expect(ends).toEqual(['SIGKILL', 'SIGKILL', 'SIGKILL', null]);
    await expect(manager.result(poison)).rejects.toThrow(/lease ran out/);
    expect(await manager.result(next)).toBe(1);
  });

  it("follows the store's clock where workers' clocks are minutes apart", async () => {
    const make = await open();
    const manager = make({ ratelimit: 50 });
    const ids = await manager.addMany(many(16, { delay: 1500 }));
    const body = (skew) => `const real = Date.now; Date.now = () => real() + ${skew};
      manager.use('t', async () => { const at = Number(process.hrtime.bigint()) / 1e6; await new Promise((r) => setTimeout(r, 600)); return at; });
      await manager.idle(); await manager.stop();`;
    await Promise.all([-300_000, 300_000].map((skew) => worker(make.store, { lease: 5000 }, body(skew)).ended));
    const tasks = await manager.getTasks();
    expect(tasks.filter((task) => task.attempt === 1 && task.startedAt >= task.createdAt + 1500)).toHaveLength(
      ids.length,
    );
    expect(Math.min(...gaps(tasks.map((task) => task.result).sort((a, b) => a - b)))).toBeGreaterThanOrEqual(50);
  });

  it('sets itself up once when ten processes start together, and lets producers exit', async () => {
    const make = await open();
    const runs = await Promise.all(
      times(10, () => worker(make.store, { ratelimit: 5 }, "console.log(await manager.add('t'))").ended),
    );
    expect(runs.map(({ code, stderr }) => [code, stderr])).toEqual(Array(10).fill([0, '']));
    expect(new Set(runs.map((run) => run.stdout)).size).toBe(10);
  });
}
