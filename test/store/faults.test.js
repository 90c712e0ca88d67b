// Tasks are added and run while workers are killed and frozen, connections are cut and the server crashes.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Manager } from '../../src/index.ts';
import { folder, launch } from '../programs.js';
import { canStart, startServer } from './own-server.js';
import { proxyTo } from './proxy.js';

const COUNT = 50_000;
const BATCH = 250;
const WORKERS = 3;

/** Runs in each process. A result names the run that made it, and the log survives a kill. */
async function work(Manager, { store, workerId, logs }) {
  const { openSync, writeSync } = require('node:fs');
  const { setTimeout: sleep } = require('node:timers/promises');
  const file = openSync(`${logs}/${workerId}`, 'a');
  const log = (...entry) => writeSync(file, `${JSON.stringify(entry)}\n`);
  const manager = new Manager({ config: false, store, workerId, lease: '4s', attempts: 100, pollInterval: 50 });
  let runs = 0;
  const start = (task) => {
    const run = `${workerId}/${runs++}`;
    log('started', task.id, task.attempt, run);
    return { payload: task.payload, run };
  };
  manager.addChannel({ channel: 'shared', concurrency: 8 });
  manager.on('error', (error) => error.code === 'ERR_TASKAGER_STORE_UNAVAILABLE' || console.error(error));
  manager.on('taskDone', (task) => log('done', task.id, task.result.run));
  manager.use({
    echo: start,
    // Its first run stops its own process, and has an outcome ready on waking.
    async trap(task) {
      const result = start(task);
      if (task.attempt > 1) return result;
      await sleep(1);
      log('trapped', task.id, workerId);
      process.kill(process.pid, task.payload);
      return result;
    },
  });
}

const until = (check) => vi.waitUntil(check, { timeout: 180_000, interval: 100 });

describe.each(['postgres', 'mysql'])('%s', (kind) => {
  const options = { skip: !canStart(kind), timeout: 480_000 };

  it('loses none of 50,000 tasks and accepts no stale outcome', options, async () => {
    const server = await startServer(kind);
    const [proxy, logs] = [await proxyTo(server.url), folder()];
    const read = (what) =>
      readdirSync(logs).flatMap((worker) =>
        readFileSync(join(logs, worker), 'utf8')
          .split('\n')
          .slice(0, -1)
          .filter((line) => line.startsWith(`["${what}"`))
          .map((line) => JSON.parse(line).slice(1)),
      );
    const workers = [];
    const hire = () => {
      const settings = { store: proxy.url, workerId: workers.length.toString(), logs };
      workers.push(launch(`await (${work})(Manager, ${JSON.stringify(settings)})`));
    };
    const [producer, observer] = [proxy.url, server.url].map((store) => new Manager({ config: false, store }));
    onTestFinished(() => Promise.all([producer, observer].map((manager) => manager.stop({ timeout: 0 }))));

    const acknowledged = new Map();
    let refusals = 0;
    async function produce(count) {
      for (const end = acknowledged.size + count; acknowledged.size < end; ) {
        const payloads = Array.from({ length: BATCH }, (_, index) => acknowledged.size + index);
        const channel = (payload) => (payload % 100 === 0 ? 'shared' : `own-${payload % 4}`);
        const tasks = payloads.map((payload) => ({ name: 'echo', payload, channel: channel(payload) }));
        const refused = (error) => {
          expect(error.code).toBe('ERR_TASKAGER_STORE_UNAVAILABLE');
          refusals++;
        };
        const ids = await until(() => producer.addMany(tasks).catch(refused));
        for (const [index, id] of ids.entries()) acknowledged.set(id, payloads[index]);
      }
    }

    /** Returns the worker that the signal met while it ran a task, once another has finished that task. */
    async function trap(signal) {
      const id = await observer.add('trap', signal, { priority: 0, channel: 'traps' });
      const [, worker] = await until(() => read('trapped').find(([trapped]) => trapped === id));
      await observer.result(id);
      return workers[worker];
    }
    /** Waits until the producer is in the middle of its work. */
    async function batches(count) {
      const target = Math.min(acknowledged.size + count * BATCH, goal);
      await vi.waitUntil(() => acknowledged.size >= target, { timeout: 180_000, interval: 7 });
    }
    const faults = {
      async cut() {
        for (let cuts = 0; cuts < 10; cuts++) await batches(1).then(proxy.cut);
      },
      kill: () => trap('SIGKILL').then(hire),
      freeze: async () => (await trap('SIGSTOP')).child.kill('SIGCONT'),
      async crash() {
        await batches(3);
        const before = refusals;
        await server.crash();
        await until(() => refusals > before || acknowledged.size === goal);
        await server.start();
      },
    };

    for (let count = 0; count < WORKERS; count++) hire();
    await until(() => readdirSync(logs).length === WORKERS);
    const plan = ['kill', 'cut', 'freeze', 'crash', 'cut', 'kill', 'crash', 'freeze'];
    let goal = 0;
    for (const fault of plan) {
      goal += COUNT / plan.length;
      await Promise.all([produce(COUNT / plan.length), faults[fault]()]);
    }
    const unfinished = { status: ['pending', 'running', 'retrying'], limit: 1 };
    await until(async () => (await observer.getTasks(unfinished)).length === 0);
    expect(workers.map((run) => run.stderr).join('')).toBe('');
    expect(workers.filter(({ child }) => child.exitCode === null && !child.signalCode)).toHaveLength(WORKERS);
    expect(refusals).toBeGreaterThan(0);

    // Every acknowledged task has finished with its own result, and a batch that was not acknowledged is whole.
    const all = await observer.getTasks();
    const tasks = new Map(all.map((task) => [task.id, task]));
    expect(acknowledged.size).toBe(COUNT);
    expect(all.filter((task) => task.status !== 'completed')).toEqual([]);
    expect([...acknowledged].filter(([id, payload]) => tasks.get(id)?.result.payload !== payload)).toEqual([]);
    expect(all.filter((task) => task.name === 'echo').length % BATCH).toBe(0);

    // The stored outcome is that of the last attempt, which only one worker ran.
    const runs = read('started');
    const stale = ([id, attempt, run]) => (tasks.get(id).result.run === run) !== (tasks.get(id).attempt === attempt);
    expect(runs.filter(stale)).toEqual([]);
    expect(runs.filter(([id, , run]) => tasks.get(id).result.run === run)).toHaveLength(all.length);
    const traps = all.filter((task) => task.name === 'trap');
    expect(traps.map((task) => task.errors[0].code)).toEqual(Array(4).fill('ERR_TASKAGER_LEASE'));

    // An outcome was announced once at most, and only if it is the stored one.
    const done = read('done');
    expect(done.filter(([id, run]) => tasks.get(id).result.run !== run)).toEqual([]);
    expect(new Set(done.map(([id]) => id)).size).toBe(done.length);
  });
});
