import { describe, expect, it, vi } from 'vitest';
import { DependencyError, Manager, TimeoutError } from '../../src/index.ts';
import { and, equals, greaterThan, lessThan, matches, not, or, runOnce } from '../../src/rules/index.ts';
import { gaps, outcome, recorder, sleep, tick, useClock } from '../clock.js';

useClock();

describe('dependsOn', () => {
  it('takes names in any order before start(), and ids', async () => {
    const manager = new Manager({ autostart: false, concurrency: 1 });
    const { order, work } = recorder();
    manager.run(work('c'), { name: 'c', dependsOn: ['a', 'b'], priority: 0 });
    manager.run(work('b', 10), { name: 'b', dependsOn: 'a' });
    manager.run(work('a', 10), { name: 'a' });
    manager.run(work('d'), { dependsOn: [manager.queue({}, undefined, { delay: 100 }).id] });
    manager.start();
    await tick(99);
    expect(order).toEqual(['a', 'b', 'c']);
    await tick(5);
    expect([order.at(-1), manager.stats()]).toEqual(['d', [0, 0]]);
  });

  it('means the latest task of a name, finished or not, and counts a skipped one as finished', async () => {
    const manager = new Manager();
    await outcome(manager.run(() => Promise.reject(new Error('old')), { name: 'a' }));
    expect(await outcome(manager.run(() => {}, { dependsOn: 'a' }))).toEqual(
      new DependencyError("Dependency 'a' failed: old"),
    );
    await manager.run(() => {}, { name: 'a', condition: () => false });
    expect(await manager.run(() => 'ran', { dependsOn: 'a' })).toBe('ran');
  });

  it('fails a chain of 20,000 without a deep stack', async () => {
    const manager = new Manager().on('taskFailed', () => {});
    const first = manager.queue({}, undefined, { name: 'link', delay: 10 });
    for (let i = 0; i < 20_000; i++) manager.queue({}, undefined, { name: 'link', dependsOn: 'link' });
    const last = outcome(manager.run(() => {}, { dependsOn: 'link' }));
    first.cancel();
    expect((await last).message).toBe("Dependency 'link' failed: Dependency 'link' was cancelled");
    expect(manager.stats()).toEqual([0, 0]);
  });

  it('names an unknown task and a cycle', async () => {
    expect(() => new Manager().queue({}, undefined, { name: 'a', dependsOn: 'ghost' })).toThrow(
      /'a' depends on 'ghost'/,
    );
    const manager = new Manager({ autostart: false });
    for (const [name, dependsOn] of ['ac', 'ba', 'cb']) manager.queue({}, undefined, { name, dependsOn });
    expect(() => manager.start()).toThrow("cycle: 'a' -> 'c' -> 'b' -> 'a'");
    await manager.stop();
    expect(manager.stats()).toEqual([0, 0]);
  });
});

describe('conditions', () => {
  const values = { n: 5, day: new Date(1000), tags: ['a'] };
  it.each([
    [equals('n', 5), true],
    [equals('n', '5'), false],
    [equals('tags', ['a']), true],
    [equals('constructor', undefined), true],
    [lessThan('n', 5), false],
    [lessThan('day', new Date(2000)), true],
    [greaterThan('missing', 0), false],
    [and(equals('n', 5), not(matches('tags', (tags) => tags.includes('a')))), false],
    [or(async () => false, greaterThan('n', 4)), true],
    [not(async () => false), true],
    // biome-ignore lint/suspicious/noThenProperty: as the query of a database library is
    [not(() => ({ then: (resolve) => resolve(false) })), true],
  ])('%o is %s', async (condition, expected) => {
    expect(await condition(values)).toBe(expected);
  });

  it('refuses to compare text', () => {
    expect(() => lessThan('tags', 3)(values)).toThrow(/needs 'tags' to be a number or a Date/);
  });

  it('are tried when the task is due, and a skipped task uses no start', async () => {
    const manager = new Manager({ ratelimit: 100, limiter: false }).addCondition('on', true);
    const { starts, order, work } = recorder();
    const condition = equals('on', true);
    manager.run(work('a'), { condition });
    const skipped = manager.queue({}, undefined, { condition });
    manager.run(work('b'));
    await tick(50);
    expect(await manager.conditionsApplyTo(skipped)).toBe(true);
    manager.addCondition('on', false);
    await tick(200);
    expect([skipped.status, skipped.skipReason]).toEqual(['skipped', "its condition is false: equals('on', true)"]);
    expect([order, gaps(starts)]).toEqual([['a', 'b'], [100]]);
  });
});

describe('modifiers', () => {
  const logging = (log) => ({
    shouldTaskRun: (_task, values) => void log.push(`should ${values.version}`),
    taskWillRun: (_task, _values, state) => state.set('busy', true).then(() => log.push('will')),
    taskDidRun: (task) => sleep(5).then(() => log.push(`did ${task.status} ${task.error?.name}`)),
  });

  it('surround each attempt, also one that fails or times out', async () => {
    const manager = new Manager({ attempts: 3, backoff: 0, timeout: 50 }).addCondition('version', 7);
    const log = [];
    const work = (task) => [() => Promise.reject(new RangeError('x')), () => sleep(70), () => 'ok'][task.attempt - 1]();
    const result = manager.run(work, { modifiers: [logging(log)] });
    await tick(200);
    expect(await result).toBe('ok');
    const attempts = ['failed RangeError', `retrying ${TimeoutError.name}`, 'completed undefined'];
    expect(log).toEqual(attempts.flatMap((end) => ['should 7', 'will', `did ${end}`]));
    expect(await manager.state.get('busy')).toBe(true);
  });

  it('can skip, and say which did', async () => {
    const manager = new Manager();
    const [started, taskDidRun] = [vi.fn(), vi.fn()];
    const task = manager
      .on('taskStarted', started)
      .queue({}, undefined, { modifiers: [{ name: 'freeze', shouldTaskRun: () => false, taskDidRun }] });
    await tick(5);
    expect([task.skipReason, started.mock.calls, taskDidRun.mock.calls]).toEqual([
      'shouldTaskRun of modifier freeze returned false',
      [],
      [],
    ]);
  });

  it('fail the attempt where a condition throws, and call no hook for it', async () => {
    const log = [];
    const condition = vi.fn(() => true).mockRejectedValueOnce(new Error('no answer'));
    const controls = { condition, attempts: 2, backoff: 0, modifiers: [logging(log)] };
    const result = new Manager().run((task) => task.attempt, controls);
    await tick(20);
    expect([await result, log]).toEqual([2, ['should undefined', 'will', 'did completed undefined']]);
  });

  it.each(['shouldTaskRun', 'taskWillRun'])('call no further %s once the task is cancelled', async (hook) => {
    const manager = new Manager();
    const [later, started] = [vi.fn(), vi.fn()];
    const modifiers = [{ [hook]: () => sleep(50) }, { [hook]: later }];
    const task = manager.on('taskStarted', started).queue({}, undefined, { modifiers });
    await tick(10);
    task.cancel();
    await tick(100);
    expect([task.status, later.mock.calls, started.mock.calls]).toEqual(['cancelled', [], []]);
    expect(manager.stats()).toEqual([0, 0]);
  });

  it('runOnce is not held by a task whose condition outlasted its timeout', async () => {
    const manager = new Manager();
    const controls = { name: 'a', modifiers: [runOnce()] };
    const late = outcome(manager.run(() => {}, { ...controls, timeout: 10, condition: () => sleep(50).then(() => 1) }));
    await tick(100);
    const work = vi.fn();
    manager.run(work, controls);
    await tick(100);
    expect([await late, work.mock.calls.length]).toEqual([expect.any(TimeoutError), 1]);
  });

  it('runOnce refuses a value that it could not tell from another', async () => {
    const manager = new Manager().addCondition('hosts', new Set(['a']));
    await expect(manager.run(() => {}, { name: 'a', modifiers: [runOnce(['hosts'])] })).rejects.toThrow(
      /hosts is a Set/,
    );
  });

  it('runOnce says what it lacks', async () => {
    const modifiers = [runOnce(['version'])];
    await expect(new Manager().run(() => {}, { modifiers })).rejects.toThrow(/needs a named task/);
    await expect(new Manager().run(() => {}, { modifiers, name: 'a' })).rejects.toThrow(
      /needs the condition 'version'/,
    );
  });
});
