import { expect, it } from 'vitest';
import { DependencyError, PermanentError } from '../../../src/index.ts';
import { outcome } from '../../clock.js';
import { aborted, latch, reaches, until } from '../stores.js';

const results = (task) => task.children.map((child) => child.result);
const parentOf = (children) => (task, next) => (task.stage === 0 ? next(children) : results(task));

export default function workflows(open) {
  it('nests, and holds no slot while suspended', async () => {
    const manager = (await open())({ concurrency: 1 });
    manager.use('fib', (task, next) => {
      if (task.payload < 2) return task.payload;
      if (task.stage === 1) return results(task)[0] + results(task)[1];
      return next([1, 2].map((less) => ({ name: 'fib', payload: task.payload - less })));
    });
    const id = await manager.add('fib', 8);
    expect(await manager.result(id)).toBe(21);
    expect((await manager.getChildTasks(id)).map((child) => [child.payload, child.result, child.parentId])).toEqual([
      [7, 13, id],
      [6, 8, id],
    ]);
  });

  it('gives each stage its own children in order, the context, and all its attempts', async () => {
    const manager = (await open())();
    const seen = [];
    manager.use('echo', (task) => task.payload);
    manager.use('flow', (task, next) => {
      if (task.attempt < 3) throw new Error('again');
      seen.push([task.stage, task.context, results(task)]);
      if (task.stage === 0)
        return next(
          [
            { name: 'echo', payload: 'late', delay: 30 },
            { name: 'echo', payload: 'soon' },
          ],
          { n: 1 },
        );
      return task.stage === 1 ? next([]) : 'end';
    });
    expect(await manager.result(await manager.add('flow'))).toBe('end');
    expect(seen).toEqual([
      [0, undefined, []],
      [1, { n: 1 }, ['late', 'soon']],
      [2, undefined, []],
    ]);
  });

  it('waits for a child that joins another task by its key', async () => {
    const manager = (await open())();
    const go = latch();
    manager.use({
      shared: (task) => go.then(() => task.payload),
      parent: parentOf([1, 2].map(() => ({ name: 'shared', key: 'k' }))),
    });
    await manager.add('shared', 'first', { key: 'k' });
    const id = await manager.add('parent');
    await reaches(manager, id, 'suspended');
    go.open();
    expect(await manager.result(id)).toEqual(['first', 'first']);
  });

  it.each(['root', 'leaf'])(
    'fails all ancestors of a failed child, and goes on when the %s is retried',
    async (which) => {
      const manager = (await open())();
      let broken = true;
      let fineRuns = 0;
      manager.use({
        root: parentOf([{ name: 'middle' }]),
        middle: parentOf([{ name: 'fine' }, { name: 'leaf' }]),
        fine: () => ++fineRuns,
        leaf: () => (broken ? Promise.reject(new PermanentError('broken leaf')) : 'mended'),
      });
      const id = await manager.add('root');
      const error = await outcome(manager.result(id));
      expect(error).toBeInstanceOf(DependencyError);
      expect(error.message).toMatch(/^Child "middle" \(task \d+\) failed: broken leaf$/);
      broken = false;
      expect(await manager.retryTask((await manager.getTasks({ name: which }))[0].id)).toBe(true);
      expect(await manager.result(id)).toEqual([[1, 'mended']]);
    },
  );

  it.each(['cancelled', 'deleted'])('fails the parent of a child that is %s', async (how) => {
    const manager = (await open())().use('parent', parentOf([{ name: 'nobody' }]));
    const id = await manager.add('parent');
    await reaches(manager, id, 'suspended');
    const [child] = await manager.getChildTasks(id);
    await (how === 'deleted' ? manager.deleteTasks({ parentId: id }) : manager.cancelTask(child.id));
    await expect(manager.result(id)).rejects.toThrow(`Child "nobody" (task ${child.id}) was ${how}`);
  });

  it('cancels all descendants of a cancelled parent, running ones too', async () => {
    const manager = (await open())();
    manager.use({
      root: parentOf([{ name: 'middle' }, { name: 'nobody' }]),
      middle: parentOf([{ name: 'leaf' }]),
      leaf: aborted,
    });
    const id = await manager.add('root');
    await until(async () => (await manager.getTasks({ name: 'leaf', status: 'running' })).length === 1);
    await manager.cancelTask(id);
    await manager.idle();
    expect((await manager.getTasks()).map((task) => task.status)).toEqual(Array(4).fill('cancelled'));
  });

  it('keeps a paused parent paused when its children complete', async () => {
    const manager = (await open())().use('parent', parentOf([{ name: 'child' }]));
    const id = await manager.add('parent');
    await reaches(manager, id, 'suspended');
    await manager.pauseTask(id);
    await manager.use('child', () => 1).idle();
    expect((await manager.getTask(id)).status).toBe('paused');
    await manager.resumeTask(id);
    expect(await manager.result(id)).toEqual([1]);
  });

  it('takes 6,000 children', async () => {
    const children = Array.from({ length: 6000 }, (_, payload) => ({ name: 'echo', payload }));
    const manager = (await open())().use({ parent: parentOf(children), echo: (task) => task.payload });
    expect(await manager.result(await manager.add('parent'))).toEqual(children.map((child) => child.payload));
  });
}
