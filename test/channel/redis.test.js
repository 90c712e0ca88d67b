import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import Redis from 'ioredis';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Manager } from '../../src/index.ts';
import { outcome, sleep } from '../clock.js';
import { execute, folder, launch } from '../programs.js';
import { program, service } from '../services.js';

const url = await service('redis');
const redisServer = program('redis-server');
const until = (check) => vi.waitFor(check, { timeout: 40_000, interval: 10 });
const limiterAt = (clientOptions, more) => ({ datastore: 'ioredis', id: randomUUID(), clientOptions, ...more });

function open(options) {
  const manager = new Manager({ config: false, ...options });
  const errors = [];
  manager.on('error', (error) => errors.push(error.message));
  onTestFinished(() => manager.stop({ timeout: 0 }));
  return Object.assign(manager, { errors });
}

/** Work that runs until the test ends it. */
function holders() {
  const running = [];
  const work = () => new Promise((resolve) => running.push(resolve));
  const endAll = () => {
    for (const end of running.splice(0)) end();
  };
  return { running, work, endAll };
}

/** Shows that exactly `count` slots are free in Redis: so many start, and a further one does not. */
async function expectFreeSlots(limiter, count) {
  const { running, work, endAll } = holders();
  const managers = [0, 1].map(() => open({ concurrency: count, limiter }));
  for (const manager of managers) for (let i = 0; i < count; i++) outcome(manager.run(work));
  await until(() => expect(running.length).toBeGreaterThanOrEqual(count));
  await sleep(200);
  expect(running).toHaveLength(count);
  const stopped = managers.map((manager) => manager.stop());
  endAll();
  await Promise.all(stopped);
}

/** A server of the test's own, which it may kill. With `keepsData` it writes every change to disk. */
async function privateRedis(keepsData, ...more) {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await new Promise((resolve) => probe.close(resolve));
  const disk = ['--dir', folder(), '--save', '', '--appendonly', keepsData ? 'yes' : 'no', '--appendfsync', 'always'];
  let child;
  const server = {
    url: `redis://127.0.0.1:${port}`,
    async start() {
      child = spawn(redisServer, ['--bind', '127.0.0.1', '--port', port, ...disk, ...more]);
      let log = '';
      child.stdout.on('data', (data) => (log += data));
      await until(() => expect(log).toMatch(/Ready to accept/));
    },
    signal: (name) => child.kill(name),
    async kill() {
      if (child?.kill('SIGKILL')) await once(child, 'exit');
    },
    async ask(...command) {
      const client = new Redis(server.url);
      return client.call(...command).finally(() => client.disconnect());
    },
  };
  onTestFinished(server.kill);
  return server;
}

it('names the install command where ioredis is missing', async () => {
  const { stdout } = await execute(`
    const Module = require('node:module');
    const resolve = Module._resolveFilename;
    Module._resolveFilename = (name, ...rest) => resolve.call(Module, name === 'ioredis' ? './absent' : name, ...rest);
    try { new Manager({ limiter: { datastore: 'ioredis' } }); } catch (error) { console.log(error.code, error.message); }`);
  expect(stdout).toMatch(/^ERR_TASKAGER_CONFIG .*npm install ioredis/);
});

it.each([
  [{ datastore: 'redis' }, /limiter.datastore must be "local" or "ioredis"; got 'redis'/],
  [{ resevoir: 5 }, /Did you mean "reservoir"/],
  [{ clientOptions: {} }, /needs datastore: "ioredis"/],
  [{ datastore: 'ioredis', client: {} }, /limiter.client must be an ioredis client/],
  [{ datastore: 'ioredis', expiration: 'soon' }, /limiter.expiration must be a duration/],
  [{ datastore: 'ioredis', clusterNodes: [] }, /give a Bottleneck instance/],
])('refuses the limiter %j', (limiter, message) => {
  expect(() => new Manager({ limiter })).toThrow(message);
});

describe.skipIf(!url)('limits shared through Redis', () => {
  /** Two processes that begin together, run `count` tasks each and end by themselves. Gives each task's times. */
  async function twoProcesses(options, count, ms) {
    const source = `
      const manager = new Manager(${JSON.stringify(options)});
      console.log('up');
      await require('node:events').once(process.stdin.resume(), 'end');
      const clock = () => Number(process.hrtime.bigint()) / 1e6;
      const work = async () => { const from = clock(); await new Promise((r) => setTimeout(r, ${ms})); return [from, clock()]; };
      console.log(JSON.stringify(await Promise.all(Array.from({ length: ${count} }, () => manager.run(work)))));`;
    const runs = [launch(source), launch(source)];
    await until(() => expect(runs.map(({ stdout }) => stdout)).toEqual(['up\n', 'up\n']));
    const began = Number(process.hrtime.bigint()) / 1e6;
    for (const { child } of runs) child.stdin.end();
    for (const { ended } of runs) expect(await ended).toMatchObject({ code: 0, stderr: '' });
    return { began, spans: runs.flatMap(({ stdout }) => JSON.parse(stdout.slice(3))).sort((a, b) => a[0] - b[0]) };
  }

  it('two processes keep one ratelimit', async () => {
    const { began, spans } = await twoProcesses({ ratelimit: 100, limiter: limiterAt(url) }, 12, 0);
    expect(spans).toHaveLength(24);
    // A loaded machine can make any start late, and so the next gap short, but can make none early.
    for (const [index, [from]] of spans.entries()) expect(from - began).toBeGreaterThan(100 * index - 2);
  });

  it('two processes keep one concurrency', async () => {
    const { spans } = await twoProcesses({ concurrency: 3, limiter: limiterAt(url) }, 15, 80);
    const atOnce = spans.map(([at]) => spans.filter(([from, to]) => from <= at && at < to).length);
    expect(spans).toHaveLength(30);
    expect(Math.max(...atOnce)).toBeLessThanOrEqual(3);
  });

  it('keeps the shipped concurrency for each process, and channels apart', async () => {
    const limiter = limiterAt(url);
    const { running, work, endAll } = holders();
    const wide = [open({ limiter }), open({ limiter })];
    const results = wide.flatMap((manager) => Array.from({ length: 5 }, () => manager.run(work)));
    const narrow = open({ limiter, concurrency: 1 });
    for (const channel of ['a', 'b']) results.push(narrow.run(work, { channel }));
    await until(() => expect(running).toHaveLength(12));
    endAll();
    await Promise.all(results);
  });

  it("does not let a manager without a ratelimit wipe another's", async () => {
    const limiter = limiterAt(url);
    const began = Date.now();
    await open({ limiter, ratelimit: 150 }).run(() => {});
    const other = open({ limiter });
    await Promise.all([1, 2, 3].map(() => other.run(() => {})));
    expect(Date.now() - began).toBeGreaterThan(445);
  });

  it('applies a raised concurrency to waiting tasks', async () => {
    const manager = open({ concurrency: 1, limiter: limiterAt(url) });
    const { running, work, endAll } = holders();
    for (let i = 0; i < 3; i++) manager.run(work);
    await until(() => expect(running).toHaveLength(1));
    manager.channel().update({ concurrency: 3 });
    await until(() => expect(running).toHaveLength(3));
    endAll();
    await manager.idle();
  });

  it('keeps a reservoir while the channel comes and goes', async () => {
    const manager = open({ limiter: limiterAt(url, { reservoir: 2, clearDatastore: true, timeout: 60_000 }) });
    for (let i = 0; i < 2; i++) await manager.run(() => {}).then(() => manager.idle());
    outcome(manager.run(() => {}));
    await sleep(300);
    expect(manager.snapshot().channels).toMatchObject([{ waiting: 1, waitingFor: 'limiter' }]);
  });

  it('lets throttle() through with a single slot', async () => {
    const manager = open({ concurrency: 1, ratelimit: 10, limiter: limiterAt(url) });
    const work = (task) => task.throttle().then(() => task.throttle());
    await Promise.all([manager.run(work), manager.run(work)]);
    expect(manager.errors).toEqual([]);
  });

  it.each(['manager.stop()', 'manager.channel().clear()'])(
    'gives its slot back and lets the process end at %s while it waits for a distant turn',
    async (end) => {
      const options = { concurrency: 1, ratelimit: '1h', limiter: limiterAt(url) };
      await open(options).run(() => {});
      const run = await execute(`
        const manager = new Manager(${JSON.stringify(options)});
        manager.run(() => {}).catch((error) => console.log(error.name));
        setTimeout(() => ${end}, 500);`);
      expect(run).toMatchObject({ code: 0, stdout: 'AbortError\n', stderr: '' });
      const client = new Redis(url);
      onTestFinished(() => client.disconnect());
      expect(await client.hget(`b_${options.limiter.id}:default:slots_settings`, 'running')).toBe('0');
    },
  );

  it('frees the slot of a killed process after its expiration', async () => {
    const options = { concurrency: 1, limiter: limiterAt(url, { expiration: '1s' }) };
    const run = launch(`new Manager(${JSON.stringify(options)}).run(() => new Promise(() => console.log('held')))`);
    await until(() => expect(run.stdout).toBe('held\n'));
    run.child.kill('SIGKILL');
    expect(await open(options).run(() => 'ran')).toBe('ran');
  });
});

describe.skipIf(!redisServer)('a Redis that comes and goes', () => {
  it('holds tasks while it is away at the start, and says why once', async () => {
    const server = await privateRedis(false);
    const manager = open({ limiter: limiterAt(server.url) });
    const results = Promise.all([1, 2, 3].map((n) => manager.run(() => n)));
    await until(() => expect(manager.errors).not.toEqual([]));
    await sleep(400);
    expect(manager.errors).toEqual([expect.stringMatching(/its tasks wait: .*ECONNREFUSED/)]);
    expect(manager.snapshot().channels).toMatchObject([{ waiting: 3, running: 0, waitingFor: 'limiter' }]);
    await server.start();
    expect(await results).toEqual([1, 2, 3]);
  });

  it.each([
    ['empty', false],
    ['with its data', true],
  ])('loses no task and no slot when it is killed and comes back %s', async (_, keepsData) => {
    const server = await privateRedis(keepsData);
    await server.start();
    const limiter = limiterAt(server.url);
    const managers = [0, 1].map(() => open({ concurrency: 2, ratelimit: 5, limiter }));
    const { running, work, endAll } = holders();
    const results = Promise.all(managers.flatMap((manager) => [1, 2, 3].map(() => manager.run(work))));
    await until(() => expect(running).toHaveLength(2));
    await server.kill();
    for (const { errors } of managers) await until(() => expect(errors.join()).toMatch(/ECONNREFUSED/));
    endAll();
    await sleep(300);
    expect(running).toEqual([]);

    await server.start();
    for (let round = 0; round < 2; round++) {
      await until(() => expect(running.length).toBeGreaterThanOrEqual(2));
      await sleep(200);
      expect(running).toHaveLength(2);
      endAll();
    }
    expect(await results).toHaveLength(6);
    await expectFreeSlots(limiter, 2);
  });

  it('goes on quietly when the keys are flushed under a waiting task', async () => {
    const server = await privateRedis(false);
    await server.start();
    const options = { concurrency: 1, limiter: limiterAt(server.url) };
    const { running, work, endAll } = holders();
    const [first, second] = [open(options), open(options)];
    first.run(work);
    await until(() => expect(running).toHaveLength(1));
    const waiting = second.run(() => 'ran');
    await sleep(100);
    await server.ask('flushall');
    endAll();
    expect([await waiting, await first.run(() => 'again')]).toEqual(['ran', 'again']);
    expect([first.errors, second.errors]).toEqual([[], []]);
  });

  it('says so when it is connected but silent', async () => {
    const server = await privateRedis(false);
    await server.start();
    const manager = open({ limiter: limiterAt(server.url) });
    await manager.run(() => {});
    server.signal('SIGSTOP');
    const result = manager.run(() => 'ran');
    await until(() => expect(manager.errors).toEqual([expect.stringMatching(/has not answered/)]));
    expect(manager.stats()).toEqual([1, 0]);
    server.signal('SIGCONT');
    expect(await result).toBe('ran');
  });

  it('names a missing password', async () => {
    const server = await privateRedis(false, '--requirepass', randomUUID());
    await server.start();
    const manager = open({ limiter: limiterAt(server.url) });
    outcome(manager.run(() => {}));
    await until(() => expect(manager.errors.join()).toMatch(/NOAUTH/));
    expect(manager.stats()).toEqual([1, 0]);
  });

  it.each(['manager.stop()', 'manager.channel().clear()'])('lets the process end at %s while away', async (end) => {
    const server = await privateRedis(false);
    await server.start();
    const run = launch(`
      const manager = new Manager(${JSON.stringify({ concurrency: 1, limiter: limiterAt(server.url) })});
      const away = new Promise((resolve) => manager.on('error', resolve));
      const first = manager.run(() => { console.log('running'); return away; });
      manager.run(() => {}).catch((error) => console.log(error.name));
      await first;
      await ${end};`);
    await until(() => expect(run.stdout).toBe('running\n'));
    await server.kill();
    expect(await run.ended).toMatchObject({ code: 0, stdout: 'running\nAbortError\n', stderr: '' });
  });

  it("uses two connections for all channels, and stop() closes them but not the user's", async () => {
    const server = await privateRedis(false);
    await server.start();
    const client = new Redis(server.url);
    onTestFinished(() => client.disconnect());
    const connections = async () => (await client.call('client', 'list')).trim().split('\n').length;
    for (const address of [{ client }, { clientOptions: { port: client.options.port, host: '127.0.0.1' } }]) {
      const manager = open({});
      const channels = ['a', 'b', 'c'];
      for (const channel of channels) manager.addChannel({ channel, limiter: { datastore: 'ioredis', ...address } });
      await Promise.all(channels.map((channel) => manager.run(() => {}, { channel })));
      expect(await connections()).toBe(3);
      await manager.stop();
      await until(async () => expect(await connections()).toBe(1));
    }
  });
});
