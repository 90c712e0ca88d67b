// Schedules in real processes, against the built package.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { seeded } from '../clock.js';
import { execute, launch } from '../programs.js';
import { fleetOn, STORES } from '../store/stores.js';

const SEED = Number(process.env.SEED ?? 1);
const until = (check) => vi.waitUntil(check, { timeout: 120_000, interval: 100 });
const secondOf = (time) => Math.floor(time / 1000);

/** A worker that declares the every-second schedule at boot, and prints the id of each run that it begins. */
function ticker(store, { skew = 0, repeat = 'endlessly' } = {}) {
  return launch(`
    const real = Date.now;
    Date.now = () => real() + ${skew};
    const manager = new Manager({ config: false, store: ${JSON.stringify(store)}, lease: '3s', pollInterval: 100 });
    process.once('SIGTERM', () => manager.stop());
    manager.use('tick', { attempts: 100, handler: (task) => console.log('run', task.id) });
    const schedule = await manager.schedule('tick', null, { cron: '* * * * * *', repeat: ${JSON.stringify(repeat)} });
    console.log('declared', schedule.scheduledIn());`);
}

const printed = (runs, word) =>
  runs.flatMap((run) => [...run.stdout.matchAll(new RegExp(`^${word} (.*)\n`, 'gm'))].map(([, value]) => value));

/** No second has two runs, and no run was made before the last had finished. */
function expectOnePerTick(tasks) {
  expect(new Set(tasks.map((task) => secondOf(task.createdAt))).size).toBe(tasks.length);
  expect(tasks.slice(1).filter((task, index) => task.createdAt < tasks[index].finishedAt)).toEqual([]);
  expect(tasks.filter((task) => task.status !== 'completed')).toEqual([]);
}

for (const entry of STORES.filter(({ shared }) => shared)) {
  describe.skipIf(entry.missing)(entry.kind, { timeout: 240_000 }, () => {
    const ticks = entry.kind === 'sqlite' ? 30 : 10;

    it(`makes one run per tick in five processes that are restarted at random (SEED=${SEED})`, async () => {
      const make = await fleetOn(entry);
      const [manager, random] = [make(), seeded(SEED)];
      const alive = Array.from({ length: 5 }, () => ticker(make.store, { repeat: ticks }));
      const everyone = [...alive];
      await until(() => printed(alive, 'declared').length === 5);
      while ((await manager.schedules({ active: true })).length > 0) {
        await sleep(300 + random.int(900));
        const place = random.int(5);
        await until(() => printed([alive[place]], 'declared').length > 0);
        alive[place].child.kill(random.pick(['SIGKILL', 'SIGTERM']));
        await alive[place].ended;
        alive[place] = ticker(make.store, { repeat: ticks });
        everyone.push(alive[place]);
      }
      await until(async () => (await manager.getTasks({ status: 'completed' })).length >= ticks);
      await until(() => printed(alive, 'declared').length === 5);

      const tasks = await manager.getTasks();
      expect([tasks.length, (await manager.schedules()).length]).toEqual([ticks, 1]);
      expectOnePerTick(tasks);
      // A loaded machine, or the lease of a killed worker, can make one run of several ticks. It cannot be the rule.
      const prompt = tasks
        .slice(1)
        .filter((task, at) => secondOf(task.createdAt) === secondOf(tasks[at].createdAt) + 1);
      expect(prompt.length).toBeGreaterThanOrEqual(ticks / 2);
      // A run is begun again only where its worker was killed.
      const begun = () => printed(everyone, 'run');
      await until(() => new Set(begun()).size === ticks);
      expect(tasks.filter(({ id, attempt }) => begun().filter((each) => each === id).length > attempt)).toEqual([]);
      expect(everyone.length).toBeGreaterThan(5);
      expect(everyone.map((run) => run.stderr).join('')).toBe('');
    });

    it("follows the store's clock where the workers' are five minutes off", async () => {
      const make = await fleetOn(entry);
      const manager = make();
      const began = Date.now();
      // Alone, a worker that trusted its own clock would be five minutes late, or leave the next one waiting as long.
      const runs = [];
      for (const skew of [300_000, -300_000]) {
        const run = ticker(make.store, { skew });
        runs.push(run);
        await until(() => printed([run], 'run').length >= 3);
        run.child.kill('SIGTERM');
        await run.ended;
      }
      const tasks = await manager.getTasks({ status: 'completed' });
      expectOnePerTick(tasks);
      expect(tasks.filter(({ createdAt }) => createdAt < began - 60_000 || createdAt > Date.now() + 60_000)).toEqual(
        [],
      );
      expect(printed(runs, 'declared').map((wait) => Number(wait) <= 1000)).toEqual([true, true]);
      expect(runs.map((run) => [run.code, run.stderr])).toEqual(Array(2).fill([0, '']));
    });
  });
}

/** Runs in a process. Time moves from one tick to the next, so only the schedule says when that is. */
async function newYork(Manager) {
  let time;
  Date.now = () => time;
  for (const start of ['2027-03-13T00:00Z', '2027-11-06T00:00Z']) {
    for (const cron of ['30 2 * * *', '30 1 * * *']) {
      time = Date.parse(start);
      const manager = new Manager({ config: false });
      const runs = [];
      const note = () => runs.push(new Date(time).toISOString().slice(5, 16));
      const schedule = await manager.schedule(note, null, { cron, timezone: 'America/New_York', repeat: 3 });
      while (schedule.active) {
        time += schedule.scheduledIn();
        // The timer is a real one. This rings it, and is the tick's run since the tick is due.
        await schedule.runNow();
        for (const before = runs.length; runs.length === before; ) await new Promise((go) => setTimeout(go, 1));
      }
      console.log(runs.join(' '));
      await manager.stop();
    }
  }
}

it.each(['UTC', 'America/New_York', 'Europe/London', 'Australia/Lord_Howe', 'Pacific/Kiritimati'])(
  'runs 02:30 and 01:30 in New York once a day over both clock changes, on a host in %s',
  async (TZ) => {
    const run = await execute(`await (${newYork})(Manager)`, { env: { TZ } });
    expect([run.stderr, ...run.stdout.trim().split('\n')]).toEqual([
      '',
      '03-13T07:30 03-14T07:30 03-15T06:30',
      '03-13T06:30 03-14T06:30 03-15T05:30',
      '11-06T06:30 11-07T07:30 11-08T07:30',
      '11-06T05:30 11-07T05:30 11-08T06:30',
    ]);
  },
);
