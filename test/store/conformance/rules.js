import { expect, it } from 'vitest';
import { DependencyError, PermanentError } from '../../../src/index.ts';
import { equals, greaterThan, runOnce } from '../../../src/rules/index.ts';
import { gaps, outcome, sleep } from '../../clock.js';
import { latch, until } from '../stores.js';

export default function rules(open, { shared }) {
  // Only a store that can be shared has several managers at once.
  const together = shared ? it : () => {};

  /** Four steps in the wrong order. */
  async function deploy(make, version, log) {
    const manager = make({ autostart: false }).addCondition('version', version).addCondition('env', 'production');
    const handler = (task) => sleep(20).then(() => log.push(task.name));
    manager.use({
      restart: handler,
      migrate: { handler, modifiers: [runOnce(['version'])] },
      seed: { handler, condition: equals('env', 'staging') },
      build: handler,
    });
    const ids = [
      await manager.add('restart', null, { dependsOn: ['migrate', 'seed'] }),
      await manager.add('seed', null, { dependsOn: ['migrate'] }),
      await manager.add('migrate', null, { dependsOn: ['build'] }),
      await manager.add('build'),
    ];
    await manager.start().idle();
    const tasks = await Promise.all(ids.map((id) => manager.getTask(id)));
    await manager.stop();
    return tasks.map((task) => task.skipReason ?? task.status);
  }

  it('runs a guarded step once for each version', async () => {
    const make = await open();
    const log = [];
    const unseeded = "its condition is false: equals('env', 'staging')";
    expect(await deploy(make, 1, log)).toEqual(['completed', unseeded, 'completed', 'completed']);
    expect((await deploy(make, 1, log))[2]).toBe('runOnce: it has already succeeded for version 1');
    await deploy(make, 2, log);
    expect(log.join(' ')).toBe('build migrate restart build restart build migrate restart');
  });

  together('runs it once among five that start together, and the others wait for it', async () => {
    const make = await open();
    const log = [];
    await Promise.all([1, 2, 3, 4, 5].map(() => deploy(make, 1, log)));
    expect(log.filter((name) => name !== 'build').join(' ')).toBe(`migrate${' restart'.repeat(5)}`);
  });

  it('leaves no runOnce record after a failure, and keeps one past expireAfter', async () => {
    const manager = (await open())({ expireAfter: 0, attempts: 1 });
    let runs = 0;
    manager.use('t', {
      modifiers: [runOnce()],
      handler: () => sleep(30).then(() => ++runs > 1 || Promise.reject(new Error('first'))),
    });
    await manager.addMany(Array(3).fill({ name: 't' }));
    await until(async () => (await manager.getTasks()).length === 0);
    await manager.add('t');
    await manager.idle();
    expect(runs).toBe(2);
  });

  it('guards a whole workflow, and a queued task that has a name', async () => {
    const manager = (await open())();
    const modifiers = [runOnce()];
    let children = 0;
    manager.use({
      child: () => sleep(50).then(() => ++children),
      flow: { modifiers, handler: (task, next) => task.stage || next([{ name: 'child' }]) },
    });
    await manager.addMany([{ name: 'flow' }, { name: 'flow' }]);
    const results = await Promise.all(
      [1, 2].map(() => manager.run(() => sleep(30).then(() => 'ran'), { name: 'queued', modifiers })),
    );
    await manager.idle();
    expect([children, results.sort()]).toEqual([1, ['ran', undefined]]);
    expect((await manager.getTaskStats()).flow).toMatchObject({ completed: 1, skipped: 1 });
  });

  it('keeps guarding a workflow whose later stage is retried', async () => {
    const manager = (await open())({ backoff: 100 });
    let children = 0;
    const handler = (task, next) => {
      if (task.stage === 0) return next([{ name: 'child' }]);
      if (children === 1 && task.attempt === 1) throw new Error('once');
    };
    manager.use({ child: () => ++children, flow: { modifiers: [runOnce()], handler } });
    await manager.addMany([{ name: 'flow' }, { name: 'flow' }]);
    await manager.idle();
    expect([children, (await manager.getTaskStats()).flow]).toMatchObject([1, { completed: 1, skipped: 1 }]);
  });

  it('lets the next task take over from a guarded workflow that failed', async () => {
    const manager = (await open())({ attempts: 1 });
    const handler = (task, next) => {
      if (task.stage === 0) return next([{ name: 'child' }]);
      return task.payload ?? Promise.reject(new Error('broken'));
    };
    manager.use({ child: () => {}, flow: { modifiers: [runOnce()], handler } });
    await expect(manager.result(await manager.add('flow'))).rejects.toThrow('broken');
    expect(await manager.result(await manager.add('flow', 'mended'))).toBe('mended');
  });

  it('shares state between managers, and lets conditions win over it', async () => {
    const make = await open();
    const [one, two] = [make(), make()];
    await one.state.set('since', new Date(5000));
    await one.state.set('deep', { list: [null, 'a\0'] });
    expect([await two.state.get('since'), await two.state.get('deep')]).toEqual([
      new Date(5000),
      { list: [null, 'a\0'] },
    ]);
    two.use('t', { condition: greaterThan('since', new Date(1000)), handler: () => 'ran' });
    expect([await two.conditionsApplyTo('t'), await two.result(await two.add('t'))]).toEqual([true, 'ran']);
    two.addCondition('since', new Date(0));
    expect([await two.conditionsApplyTo('t'), await two.result(await two.add('t'))]).toEqual([false, undefined]);
    await two.state.set('deep', undefined);
    expect(await one.state.get('deep')).toBeUndefined();
  });

  together('keeps a shared ratelimit on real starts behind slow conditions', async () => {
    const make = await open();
    const starts = [];
    let asked = 0;
    const definition = {
      condition: () => sleep(asked++ % 2 ? 0 : 60).then(() => true),
      handler: () => void starts.push(performance.now()),
    };
    const workers = [1, 2].map(() => make({ ratelimit: 40 }).use('t', definition));
    await workers[0].addMany(Array(8).fill({ name: 't' }));
    await Promise.all(workers.map((manager) => manager.idle()));
    expect(starts).toHaveLength(8);
    expect(Math.min(...gaps(starts))).toBeGreaterThanOrEqual(40);
  });

  it('makes a task wait, without a slot, for one that another manager added', async () => {
    const make = await open();
    const go = latch();
    const first = await make().add('first');
    const manager = make({ concurrency: 2 }).use({ first: () => go, second: () => 'second', free: () => 'free' });
    const id = await manager.add('second', null, { dependsOn: [first] });
    const queued = manager.run(() => 'queued', { dependsOn: ['second'] });
    expect(await manager.result(await manager.add('free'))).toBe('free');
    expect(await manager.getTask(id)).toMatchObject({ status: 'pending', waitingOn: 1, dependsOn: [first] });
    go.open();
    expect([await queued, (await manager.getTask(id)).result]).toEqual(['queued', 'second']);
  });

  it('fails a chain behind a failed task, and lets it be retried', async () => {
    const manager = (await open())();
    let broken = true;
    manager.use('t', (task) => (broken ? Promise.reject(new PermanentError('root cause')) : task.payload));
    const ids = await manager.addMany(
      [0, 1, 2].map((payload) => ({ name: 't', payload, dependsOn: payload ? 't' : [] })),
    );
    const error = await outcome(manager.result(ids[2]));
    expect(error).toBeInstanceOf(DependencyError);
    expect(error.message).toBe(`Dependency "t" (task ${ids[1]}) failed: root cause`);
    await expect(manager.result(await manager.add('t', 3, { dependsOn: [ids[0]] }))).rejects.toThrow(/root cause/);
    broken = false;
    for (const id of ids) await manager.retryTask(id);
    expect(await manager.result(ids[2])).toBe(2);
  });

  it('names what is unknown or goes round in a cycle, and adds nothing', async () => {
    const manager = (await open())();
    await expect(manager.add('a', null, { dependsOn: ['ghost'] })).rejects.toThrow(/'a' depends on 'ghost'/);
    await expect(manager.addMany([{ name: 'x' }, { name: 'y', dependsOn: ['999'] }])).rejects.toThrow(/task 999/);
    const cycle = [
      { name: 'a', dependsOn: ['b'] },
      { name: 'b', dependsOn: ['a'] },
    ];
    await expect(manager.addMany(cycle)).rejects.toThrow("cycle: 'a' -> 'b' -> 'a'");
    await expect(manager.add('a', null, { condition: () => true })).rejects.toThrow(/give them to use\(\)/);
    expect(await manager.getTasks()).toEqual([]);
  });

  it('leaves nothing blocked where a manager stops before start()', async () => {
    const make = await open();
    const manager = make({ autostart: false });
    const id = await manager.add('a', null, { dependsOn: ['ghost'] });
    expect(() => manager.start()).toThrow(/ghost/);
    await manager.stop();
    expect((await make().getTask(id)).status).toBe('cancelled');
  });
}
