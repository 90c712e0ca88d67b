// What goes wrong between a manager and its database server.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Manager } from '../../src/index.ts';
import { execute, folder, launch } from '../programs.js';
import { sql } from './databases.js';
import { loseCommit, proxyTo } from './proxy.js';
import { aborted, fleetOn, latch, reaches, SERVERS, until } from './stores.js';

const UNAVAILABLE = { name: 'StoreError', code: 'ERR_TASKAGER_STORE_UNAVAILABLE' };
const UNUSABLE = { name: 'StoreError', code: 'ERR_TASKAGER_STORE_UNUSABLE' };
const SECRET = 'hunter2';

describe.each(SERVERS)('$kind', ({ kind, missing, create }) => {
  const postgres = kind === 'postgres';

  /** `make` goes straight to the database, and `far` through the proxy. */
  async function setUp() {
    const make = await fleetOn({ create });
    const proxy = await proxyTo(make.store);
    const errors = [];
    const far = (options) => {
      const manager = new Manager({ config: false, store: proxy.url, pollInterval: 20, ...options });
      onTestFinished(() => manager.stop({ timeout: 0 }));
      return manager.on('error', (error) => errors.push(error));
    };
    return { make, proxy, far, errors };
  }

  describe.skipIf(missing)('set-up', () => {
    it('refuses a newer format, and leaves it untouched', async () => {
      const { make, far, errors } = await setUp();
      await make().add('echo', 1);
      await sql(make.store, 'INSERT INTO taskager_format VALUES (99)');
      const tables = ['tasks', 'markers', 'records', 'format'];
      const contents = () => Promise.all(tables.map((table) => sql(make.store, `SELECT * FROM taskager_${table}`)));
      const before = await contents();
      const manager = far({ ratelimit: 5 }).use('echo', () => 1);
      const refusal = { ...UNUSABLE, message: expect.stringContaining('format 99') };
      await expect(manager.add('echo', 2)).rejects.toMatchObject(refusal);
      await expect(manager.idle()).rejects.toMatchObject(refusal);
      await manager.stop();
      expect(errors).toMatchObject([refusal]);
      expect(await contents()).toEqual(before);
    });

    it('names the command that installs a missing driver', async () => {
      const root = folder();
      cpSync(new URL('../../dist', import.meta.url), join(root, 'dist'), { recursive: true });
      const needed = Object.keys((await import('../../package.json')).dependencies);
      const { stdout } = await execute(
        `
        const { mkdirSync, symlinkSync } = require('node:fs');
        mkdirSync('node_modules');
        for (const name of ${JSON.stringify(needed)})
          symlinkSync(${JSON.stringify(join(import.meta.dirname, '../../node_modules/'))} + name, 'node_modules/' + name);
        try {
          new (require('./dist/index.cjs'))({ config: false, store: ${JSON.stringify(await create())} });
        } catch (error) {
          console.log(error.code, error.message);
        }`,
        { cwd: root, env: { NODE_PATH: '' } },
      );
      expect(stdout).toMatch(new RegExp(`^ERR_TASKAGER_CONFIG .*Run: npm install ${postgres ? 'pg' : 'mysql2'}\n$`));
    });

    it('shows no password in an error, a warning or an inspected manager', async () => {
      const { make, proxy } = await setUp();
      proxy.down();
      const at = (base, parts) => Object.assign(new URL(base), { password: `${SECRET}%2F%23`, ...parts }).href;
      const stores = [
        at(proxy.url),
        at(proxy.url, { password: '', search: `password=${SECRET}` }),
        at(make.store, { username: 'nobody' }),
        at(make.store, { pathname: 'nowhere' }),
        // The server repeats the user's name.
        at(make.store, { username: SECRET, password: SECRET }),
      ];
      const { stdout, stderr, code } = await execute(`
        const show = (value) => console.log(require('node:util').inspect(value, { depth: 8, showHidden: true }));
        for (const store of ${JSON.stringify(stores)}) {
          const manager = new Manager({ config: false, store }).use('echo', () => 1);
          await manager.add('echo').catch((error) => { console.log('rejected', error.code); show(error); });
          show([manager, manager.snapshot()]);
          await manager.stop({ timeout: 0 });
        }`);
      expect(code).toBe(0);
      expect(stdout.match(/(?<=rejected ).*/g)).toEqual(
        [UNAVAILABLE, UNAVAILABLE, UNUSABLE, UNUSABLE, UNUSABLE].map((error) => error.code),
      );
      expect(stderr).toContain('is not available');
      expect(stdout + stderr).not.toContain(SECRET);
    });

    // Several of these parse, with the user as the host and the password as the port and the path.
    it.each(['/', '#', '?', '1/', '1#', '1?', '1@127.0.0.1:1/'])(
      'refuses a password with a bare "%s" unseen',
      (part) => {
        let error;
        try {
          new Manager({ config: false, store: `${kind}://localhost:${part}${SECRET}@127.0.0.1:1/db` });
        } catch (thrown) {
          error = thrown;
        }
        expect(error).toMatchObject({ code: 'ERR_TASKAGER_CONFIG', message: expect.stringContaining('%2F') });
        expect(inspect(error)).not.toContain(SECRET);
      },
    );
  });

  describe.skipIf(missing)('an outage', () => {
    it('at the start makes add() reject and workers wait', async () => {
      const { make, proxy, far, errors } = await setUp();
      proxy.down();
      const worker = far().use('echo', (task) => task.payload);
      const message = expect.stringContaining(`at ${new URL(proxy.url).host}`);
      await expect(far().add('echo', 0)).rejects.toMatchObject({ ...UNAVAILABLE, message });
      await until(() => proxy.turnedAway > 5);
      proxy.up();
      expect(await worker.result(await make().add('echo', 1))).toBe(1);
      expect(await worker.getTasks()).toHaveLength(1);
      expect(errors).toMatchObject([UNAVAILABLE]);
    });

    it('midway keeps outcomes until it is over, and runs nothing twice', async () => {
      const { make, proxy, far, errors } = await setUp();
      const [gate, started, done, direct] = [latch(), [], [], make()];
      const worker = far().on('taskDone', (task) => done.push(task.payload));
      worker.use('slow', (task) => started.push(task.payload) && gate.then(() => task.payload));
      const ids = await direct.addMany([1, 2, 3].map((payload) => ({ name: 'slow', payload })));
      await until(() => started.length === 3);
      proxy.down();
      gate.open();
      await expect(worker.add('slow', 0)).rejects.toMatchObject(UNAVAILABLE);
      ids.push(await direct.add('slow', 4));
      await until(() => proxy.turnedAway > 5);
      expect(done).toEqual([]);
      proxy.up();
      expect(await Promise.all(ids.map((id) => direct.result(id)))).toEqual([1, 2, 3, 4]);
      await worker.idle();
      expect([started, done.toSorted()]).toEqual([
        [1, 2, 3, 4],
        [1, 2, 3, 4],
      ]);
      expect(errors).toMatchObject([UNAVAILABLE]);
    });

    it('that only cuts idle connections reaches no caller', async () => {
      const { proxy, far } = await setUp();
      const manager = far();
      for (let round = 0; round < 5; round++) {
        await Promise.all([1, 2, 3, 4].map(() => manager.getTaskStats()));
        proxy.cut();
        await manager.add('echo', round);
      }
      expect(await manager.getTasks()).toHaveLength(5);
    });

    it.each(['down', 'silent'])('lets stop() and the process end while the network is %s', async (state) => {
      const { proxy } = await setUp();
      const run = launch(`
        const manager = new Manager({ config: false, store: ${JSON.stringify(proxy.url)} });
        manager.on('error', (error) => console.error(error.message));
        const finish = new Promise((resolve) => process.stdin.on('end', resolve).resume());
        const running = new Promise((resolve) => manager.use('slow', () => { resolve(); return finish; }));
        // The network must not go while one of these calls is still under way, or that call rejects.
        await Promise.all([manager.add('slow'), manager.getTaskStats(), manager.getTaskStats(), running]);
        console.log('started');
        await finish;
        await manager.stop({ timeout: 200 });
        console.log('stopped');`);
      await until(() => run.stdout);
      if (state === 'down') proxy.down();
      else proxy.state = state;
      run.child.stdin.end();
      expect(await run.ended).toMatchObject({ code: 0, stdout: 'started\nstopped\n' });
      expect(run.stderr).toMatch(state === 'down' ? /^.* is not available: .*\n$/ : /^.*no answer within 3 s.*\n$/);
    });

    it('gives up on a server that does not answer', async () => {
      const { proxy, far } = await setUp();
      const manager = far();
      await manager.getTaskStats();
      vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
      onTestFinished(() => vi.useRealTimers());
      const sent = latch();
      Object.assign(proxy, { state: 'silent', watch: sent.open });
      const adding = manager.add('echo', 1);
      await sent;
      vi.advanceTimersByTime(30_000);
      await expect(adding).rejects.toMatchObject({ ...UNAVAILABLE, message: expect.stringContaining('no answer') });
      vi.useRealTimers();
      proxy.up();
      await manager.add('echo', 2);
      expect((await manager.getTasks()).map((task) => task.payload)).toEqual([2]);
    });
  });

  describe.skipIf(missing)('a commit whose answer is lost', () => {
    it('makes add() say so, and its key makes a second try safe', async () => {
      const { proxy, far } = await setUp();
      const manager = far();
      loseCommit(proxy, /INSERT INTO taskager_tasks/);
      const add = () => manager.add('echo', 1, { key: 'k' });
      await expect(add()).rejects.toMatchObject({
        ...UNAVAILABLE,
        message: expect.stringContaining('may have happened'),
      });
      const stored = await manager.getTasks();
      expect(stored).toMatchObject([{ id: await add() }]);
    });

    it('hands back what it claimed, without waiting for the lease or using an attempt', async () => {
      const { make, proxy, far } = await setUp();
      const id = await make().add('echo', 1);
      const lost = loseCommit(proxy, /UPDATE taskager_tasks/);
      const attempts = [];
      far({ lease: '1h' }).use('echo', (task) => attempts.push(task.attempt));
      await lost;
      await reaches(make(), id, 'completed');
      expect(attempts).toEqual([1]);
    });

    it('announces a failure once', async () => {
      const { proxy, far } = await setUp();
      const failed = [];
      const worker = far().on('taskFailed', (task) => failed.push(task.error.message));
      worker.use('broken', () => {
        loseCommit(proxy, /UPDATE taskager_tasks/);
        throw new Error('no');
      });
      await worker.add('broken', 1, { attempts: 1 });
      await worker.idle();
      expect(failed).toEqual(['no']);
    });

    it.each([0, 1])('records and announces the outcome of stage %i once', async (stage) => {
      const { proxy, far } = await setUp();
      const [runs, done] = [[], []];
      let lost;
      const worker = far({ lease: '1h' }).on('taskDone', (task) => done.push(task.name));
      worker.use({
        child: () => runs.push('child'),
        parent(task, next) {
          runs.push(task.stage);
          if (task.stage === stage) lost = loseCommit(proxy, /UPDATE taskager_tasks/);
          return task.stage === 0 ? next([{ name: 'child' }]) : 'end';
        },
      });
      expect(await worker.result(await worker.add('parent'))).toBe('end');
      await lost;
      await worker.idle();
      expect(await worker.getTasks()).toHaveLength(2);
      expect([runs, done]).toEqual([
        [0, 'child', 1],
        ['child', 'parent'],
      ]);
    });
  });

  describe.skipIf(missing)('other workers', () => {
    it('go on when one freezes inside a transaction', async () => {
      const { make, proxy } = await setUp();
      const manager = make({ concurrency: 1 });
      const id = await manager.add('who');
      const frozen = latch();
      proxy.watch = (text) => {
        if (!/UPDATE taskager_tasks/.test(text)) return;
        proxy.watch = () => {};
        frozen.open(run.child.kill('SIGSTOP'));
      };
      const run = launch(`
        const manager = new Manager({ config: false, store: ${JSON.stringify(proxy.url)}, lease: '3s' });
        manager.on('error', () => {}).use('who', (task) => { console.log(task.id); return 'frozen'; });`);
      await frozen;
      const other = make().use('who', () => 'other');
      expect(await manager.result(id)).toBe('other');
      await other.stop();
      run.child.kill('SIGCONT');
      const next = await manager.add('who');
      expect(await manager.result(next)).toBe('frozen');
      await until(() => run.stdout);
      expect(run).toMatchObject({ stdout: `${next}\n`, stderr: '' });
    });

    it('and producers, eight of each on a nearly empty table, pass no deadlock on', { timeout: 180_000 }, async () => {
      const make = await fleetOn({ create });
      const runs = [];
      for (let worker = 0; worker < 8; worker++) {
        const manager = make({ expireAfter: 0 }).use('echo', (task) => void runs.push(task.id));
        manager.addChannel({ channel: 'limited', concurrency: 2 });
      }
      const produce = async (producer) => {
        const ids = [];
        for (let step = 0; step < 15; step++) {
          // Keys that are taken in opposite orders are the surest way to a deadlock.
          const keys = (producer + step) % 2 ? ['a', 'b', undefined] : [undefined, 'b', 'a'];
          const channel = step % 2 ? 'limited' : 'free';
          ids.push(...(await producers[producer].addMany(keys.map((key) => ({ name: 'echo', key, channel })))));
          await until(() => ids.every((id) => runs.includes(id)));
        }
        return ids;
      };
      const producers = Array.from({ length: 8 }, () => make());
      const ids = (await Promise.all([...producers.keys()].map(produce))).flat();
      expect(runs.toSorted()).toEqual([...new Set(ids)].sort());
      expect(make.errors).toEqual([]);
    });
  });

  if (!postgres) return;

  describe.skipIf(missing)('notifications', () => {
    it('wake a worker that does not poll, also after its connections were cut', async () => {
      const { make, proxy, far } = await setUp();
      const ran = [];
      let listening = 0;
      proxy.watch = (text) => {
        if (text.includes('LISTEN')) listening++;
      };
      const [worker, producer] = [far({ pollInterval: '1h', lease: '3h' }), make()];
      worker.use('echo', (task) => ran.push(task.payload));
      for (const round of [1, 2]) {
        await until(() => listening === round);
        await worker.idle();
        await producer.add('echo', round);
        await until(() => ran.includes(round));
        await worker.idle();
        proxy.cut();
      }
      // This one is added while nothing listens.
      await producer.add('echo', 3);
      await until(() => ran.includes(3));
    });

    it('that never arrive leave add, pause and cancel to polling', async () => {
      const { make, proxy, far } = await setUp();
      let dropped = 0;
      proxy.watch = (text, link) => {
        // A notification's message begins with an A.
        if (text.includes('LISTEN')) link.answer = (data) => (data[0] === 0x41 ? dropped++ : link.pass(data));
      };
      const [signals, producer] = [[], make()];
      const worker = far({ lease: '1h' }).use('hang', (task) => signals.push(task.signal) && aborted(task));
      await worker.idle();
      const id = await producer.add('hang');
      await until(() => signals[0]);
      await producer.pauseTask(id);
      await until(() => signals[0].aborted);
      await producer.resumeTask(id);
      await until(() => signals[1]);
      await producer.cancelTask(id);
      await until(() => signals[1].aborted);
      expect(dropped).toBeGreaterThan(0);
    });
  });
});
