import { expect, it, vi } from 'vitest';
import { Manager } from '../../src/index.ts';

const step = (name, func, asyn) => ({ name, func, asyn });
const through = (manager, options = {}) =>
  new Promise((resolve) =>
    manager.queue(options, (...args) => {
      args.at(-1).done();
      resolve(args);
    }),
  );

it('runs processors of every form in order, and keeps the last result', async () => {
  const manager = new Manager({ returnxargs: false });
  manager.addProcessor(step('callback', (task, callback) => setImmediate(callback, null, task.result + 1), 'true'));
  manager.addProcessor(step('promise', async (task) => task.result + 1));
  manager.addProcessor(step('nothing', () => {}));
  manager.addProcessor(
    step('first', () => 1),
    'callback',
    'before',
  );
  manager.addProcessor(
    step('both', async (task, callback) => void setImmediate(callback, null, task.result * 10), true),
    'promise',
  );
  const [error, results, task] = await through(manager);
  expect([error, task.result]).toEqual([null, 30]);
  expect(results.map(({ name, result }) => `${name}:${result}`).join()).toBe(
    'first:1,callback:2,promise:3,both:30,nothing:undefined',
  );
  expect(await manager.run((own) => own.result + 1)).toBe(31);
});

it('ends at the first failure, which comes unwrapped', async () => {
  const thrown = { not: 'an Error' };
  const later = vi.fn();
  const manager = new Manager().addProcessor(step('bad', (_task, callback) => callback(thrown), true));
  const [error, task] = await through(manager.addProcessor(step('later', later)));
  expect(error).toBe(thrown);
  expect([task.failedIn, task.status, later.mock.calls]).toEqual(['bad', 'failed', []]);
  await expect(new Manager().run(() => Promise.reject())).rejects.toThrow('The task failed with undefined');
});

it('has one outcome where a processor calls back twice and then throws', async () => {
  const manager = new Manager();
  const errors = [];
  const next = vi.fn();
  manager.on('error', (error) => errors.push(error.message));
  const twice = (_task, callback) => {
    callback(null, 'first');
    callback(new Error('second'));
    throw new Error('third');
  };
  manager.addProcessor(step('twice', twice, true)).addProcessor(step('next', next));
  expect(await manager.run({})).toBe('first');
  expect([next.mock.calls.length, errors]).toEqual([1, ['third']]);
});

it('lets a task under way keep its flow', async () => {
  const manager = new Manager();
  manager.addProcessor(step('change', () => void manager.removeProcessor('second')));
  manager.addProcessor(step('second', () => 'ran'));
  expect([await manager.run({}), await manager.run({})]).toEqual(['ran', undefined]);
});

it('skips what is left after task.skip()', async () => {
  const manager = new Manager().addProcessor(step('skip', (task) => task.skip('not today')));
  const [error, task] = await through(manager.addProcessor(step('later', () => 'ran')));
  expect([error, task.status, task.skipReason, task.result]).toEqual([null, 'skipped', 'not today', undefined]);
});

it('refuses a wrong processor', () => {
  const manager = new Manager().addProcessor(step('a', () => {}));
  expect(() => manager.addProcessor(step('a', () => {}))).toThrow(/already a processor named 'a'/);
  expect(() =>
    manager.addProcessor(
      step('b', () => {}),
      'z',
    ),
  ).toThrow(/no processor named 'z'/);
  expect(() => manager.addProcessor({ name: 'b' })).toThrow(/func of processor 'b' must be a function/);
});
