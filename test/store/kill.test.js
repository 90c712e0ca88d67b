// Three processes add and run tasks while one after another is killed. Each keeps a log that a kill cannot lose.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { folder, launch } from '../programs.js';
import { fleetOn, STORES } from './stores.js';

const SEED = Number(process.env.SEED ?? 1);
const PROCESSES = 3;
const KILLS = 25;
/** Each batch is 100 tasks and one workflow. */
const BATCHES = 200;

/** Runs in each process. A workflow's result names the worker whose run of each stage was accepted. */
async function work(Manager, { store, workerId, logs, batches }) {
  const { openSync, writeSync } = require('node:fs');
  const { setTimeout: sleep } = require('node:timers/promises');
  const file = openSync(`${logs}/${workerId}`, 'a');
  const log = (...entry) => writeSync(file, `${JSON.stringify(entry)}\n`);
  const manager = new Manager({ config: false, store, workerId, lease: '5s', attempts: 100, pollInterval: 50 });
  manager.addChannel({ channel: 'shared', concurrency: 8 });
  manager.on('taskStarted', (task) => log('started', task.id, task.stage));
  manager.on('taskDone', (task) => log('done', task.id));

  const staged = (stages) => (task, next) => {
    const by = [...(task.context?.by ?? []), workerId];
    const sum = task.children.reduce((total, child) => total + child.result.sum, task.context?.sum ?? 0);
    const children = stages[task.stage]?.map((name) => ({ name, payload: task.payload }));
    return children ? next(children, { by, sum }) : { by, sum };
  };
  manager.use({
    leaf: (task) => sleep(task.payload % 25, { by: [workerId], sum: task.payload }),
    branch: staged([['leaf', 'leaf']]),
    root: staged([['branch', 'branch'], ['leaf']]),
  });

  for (const batch of batches) {
    const leaves = Array.from({ length: 100 }, (_, index) => ({
      name: 'leaf',
      payload: batch * 100 + index,
      channel: index === 0 ? 'shared' : `own-${index % 4}`,
      priority: index % 3,
    }));
    log('added', batch, await manager.addMany([{ name: 'root', payload: batch }, ...leaves]));
    await sleep(50);
  }
}

function seeded(seed) {
  let state = seed;
  return (below) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * below);
  };
}

const until = (check) => vi.waitUntil(check, { timeout: 180_000, interval: 100 });

for (const entry of STORES.filter(({ shared }) => shared)) {
  describe.skipIf(entry.missing)(entry.kind, () => {
    it(`loses nothing over ${KILLS} kills (SEED=${SEED})`, { timeout: 240_000 }, async () => {
      const make = await fleetOn(entry);
      const [logs, random] = [folder(), seeded(SEED)];
      const read = (kind) =>
        readdirSync(logs).flatMap((worker) =>
          readFileSync(join(logs, worker), 'utf8')
            .split('\n')
            .slice(0, -1)
            .filter((line) => line.startsWith(`["${kind}"`))
            .map((line) => [worker, ...JSON.parse(line).slice(1)]),
        );
      const everyone = [];
      const start = (place) => {
        const added = new Set(read('added').map(([, batch]) => batch));
        const batches = [...Array(BATCHES).keys()].filter((batch) => batch % PROCESSES === place && !added.has(batch));
        const settings = { store: make.store, workerId: `w${everyone.length}`, logs, batches };
        everyone.push(Object.assign(launch(`await (${work})(Manager, ${JSON.stringify(settings)})`), settings));
        return everyone.at(-1);
      };

      const alive = Array.from({ length: PROCESSES }, (_, place) => start(place));
      await until(() => new Set(read('started').map(([worker]) => worker)).size === PROCESSES);
      const killed = new Set();
      while (killed.size < KILLS) {
        await sleep(100 + random(400));
        const place = random(PROCESSES);
        killed.add(alive[place].workerId);
        alive[place].child.kill('SIGKILL');
        await alive[place].ended;
        alive[place] = start(place);
      }
      const manager = make();
      const unfinished = { status: ['pending', 'running', 'retrying', 'suspended'], limit: 1 };
      await until(() => read('added').length === BATCHES);
      await until(async () => (await manager.getTasks(unfinished)).length === 0);
      expect(everyone.map((run) => run.stderr).join('')).toBe('');
      expect(alive.map((run) => run.child.exitCode)).toEqual(Array(PROCESSES).fill(null));

      // Every acknowledged task has finished, with the right result.
      const all = await manager.getTasks();
      const tasks = new Map(all.map((task) => [task.id, task]));
      expect(all.filter((task) => task.status !== 'completed')).toEqual([]);
      for (const [, batch, ids] of read('added')) {
        const sums = [5 * batch, ...Array.from({ length: 100 }, (_, index) => batch * 100 + index)];
        expect(ids.map((id) => tasks.get(id)?.result.sum)).toEqual(sums);
      }

      // A batch whose acknowledgement was lost is there whole, and each stage made its children once.
      const count = (name, nested) => all.filter((task) => task.name === name && !!task.parentId === nested).length;
      const roots = count('root', false);
      expect([count('leaf', false), count('branch', true), count('leaf', true)]).toEqual(
        [100, 2, 5].map((each) => each * roots),
      );
      const stages = { leaf: 1, branch: 2, root: 3 };
      const miscounted = ({ name, stage, result }) => stage + 1 !== stages[name] || result.by.length !== stages[name];
      expect(all.filter(miscounted)).toEqual([]);

      // Each stage had one accepted run. Any other was in a process that was killed while it held the task.
      const runs = read('started');
      const repeats = runs.filter(([worker, id, stage]) => tasks.get(id).result.by[stage] !== worker);
      expect(runs.length - repeats.length).toBe(all.reduce((sum, task) => sum + stages[task.name], 0));
      expect(new Set(runs.map(String)).size).toBe(runs.length);
      const heldAtKill = ([worker, id]) =>
        killed.has(worker) && tasks.get(id).errors.some(({ message }) => message.startsWith(`Worker ${worker} died`));
      expect(repeats.filter((run) => !heldAtKill(run))).toEqual([]);
      expect(repeats.length).toBeGreaterThan(0);
      // An outcome that was announced was never replaced.
      expect(read('done').filter(([worker, id]) => tasks.get(id).result.by.at(-1) !== worker)).toEqual([]);
    });
  });
}
