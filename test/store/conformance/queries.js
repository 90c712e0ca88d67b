import { expect, it } from 'vitest';
import { AbortError } from '../../../src/index.ts';
import { outcome } from '../../clock.js';
import { aborted, latch, reaches, until } from '../stores.js';

export default function queries(open) {
  it('filters by AND, pages, counts and deletes', async () => {
    const manager = (await open())({ autostart: false }).use('a', { channel: 'home', handler: () => {} });
    const items = Array.from({ length: 12 }, (_, n) => ({ name: 'ab'[n % 2], payload: n, tag: `t${n % 3}` }));
    const ids = await manager.addMany(items.map((item) => (item.payload > 8 ? { ...item, channel: 'away' } : item)));
    await manager.cancelTask(ids[0]);
    const found = async (query) => (await manager.getTasks(query)).map((task) => task.payload);
    expect(await found({ name: 'a', tag: 't0' })).toEqual([0, 6]);
    expect(await found({ channel: 'home', status: 'pending' })).toEqual([2, 4, 6, 8]);
    expect(await found({ channel: 'away', name: undefined })).toEqual([9, 10, 11]);
    expect(await found({ name: 'b', limit: 2, after: ids[3] })).toEqual([5, 7]);
    expect(await manager.getTaskStats({ tag: 't0' })).toMatchObject({
      a: { pending: 1, cancelled: 1, failed: 0 },
      b: { pending: 2 },
    });
    expect(await manager.deleteTasks({ name: 'a', status: ['pending', 'failed'] })).toBe(5);
    expect(await found({ name: 'a' })).toEqual([0]);
    expect([await manager.getTask(ids[2]), await manager.getTask('nonsense')]).toEqual([undefined, undefined]);
  });

  it('refuses a filter that would match more than was meant', async () => {
    const manager = (await open())();
    await manager.add('t');
    await expect(manager.getTasks({ status: 'done' })).rejects.toThrow(/status must be one or more of pending, /);
    await expect(manager.getTaskStats({ nmae: 't' })).rejects.toThrow(/Unknown filter 'nmae'/);
    await expect(manager.deleteTasks({ tag: undefined })).rejects.toThrow(/tag is undefined/);
    await expect(manager.deleteTasks()).rejects.toThrow(/plain object/);
    expect(await manager.getTasks()).toHaveLength(1);
  });

  it('tells case, accents and trailing spaces apart, and takes any text as text', async () => {
    const manager = (await open())({ concurrency: 1 });
    const words = [
      'e',
      'E',
      'é',
      'e\u0301',
      'e ',
      '%',
      "'; DROP TABLE x; --",
      '\\',
      '?',
      '__proto__',
      '😀',
      '😁',
      '0',
      'NULL',
      'ü'.repeat(127),
    ];
    const ids = await manager.addMany(words.map((word) => ({ name: word, tag: word, channel: word, key: word })));
    for (const [index, word] of words.entries()) {
      for (const filter of ['name', 'tag', 'channel']) {
        expect(await manager.getTasks({ [filter]: word })).toMatchObject([
          { id: ids[index], name: word, tag: word, key: word },
        ]);
      }
      manager.use(word, (task) => task.name + task.channel);
    }
    expect(await Promise.all(ids.map((id) => manager.result(id)))).toEqual(words.map((word) => word + word));
    expect(Object.keys(await manager.getTaskStats())).toHaveLength(words.length);
  });

  it('pauses a running task without using an attempt, and never runs it twice at once', async () => {
    const manager = (await open())();
    const go = latch();
    const log = [];
    manager.use('t', {
      attempts: 1,
      handler: async (task) => {
        if (log.push('start') > 1) return task.attempt;
        await outcome(aborted(task));
        log.push('aborted');
        await go;
        return log.push('settled');
      },
    });
    const id = await manager.add('t');
    await until(() => log.length === 1);
    expect([await manager.pauseTask(id), await manager.pauseTask(id)]).toEqual([true, false]);
    await until(() => log.length === 2);
    expect(await manager.resumeTask(id)).toBe(true);
    await reaches(manager, id, 'pending');
    go.open();
    expect([await manager.result(id), log.join()]).toEqual([1, 'start,aborted,settled,start']);
  });

  it('keeps the delay of a task through a pause', async () => {
    const manager = (await open())().use('t', () => {});
    const id = await manager.add('t', null, { delay: '1h' });
    const { runAt } = await manager.getTask(id);
    await manager.pauseTask(id);
    await manager.resumeTask(id);
    expect(await manager.getTask(id)).toMatchObject({ status: 'pending', runAt });
  });

  it('retries what failed or was cancelled, unless its key was taken meanwhile', async () => {
    const manager = (await open())();
    const removed = [];
    manager.on('taskRemoved', (task) => removed.push(task.payload));
    const id = await manager.add('t', 'first', { key: 'k' });
    const waiting = outcome(manager.result(id));
    expect([await manager.cancelTask(id), await manager.cancelTask(id)]).toEqual([true, false]);
    expect([await waiting, removed]).toEqual([expect.any(AbortError), ['first']]);
    const second = await manager.add('t', 'second', { key: 'k' });
    await expect(manager.retryTask(id)).rejects.toThrow(`task ${second} has its key`);
    await manager.use('t', (task) => task.payload).idle();
    expect([await manager.retryTask(second), await manager.retryTask(id), await manager.result(id)]).toEqual([
      false,
      true,
      'first',
    ]);
  });

  it('clear() spares a task that is added right after it, and starts none of the others', async () => {
    const manager = (await open())();
    const ran = [];
    await manager.addMany(Array(50).fill({ name: 't', payload: 'old', channel: 'c' }));
    manager.use('t', (task) => void ran.push(task.payload));
    manager.channel('c').clear();
    await manager.result(await manager.add('t', 'new', { channel: 'c' }));
    expect([ran, (await manager.getTaskStats()).t.cancelled]).toEqual([['new'], 50]);
  });

  it("clear() cancels a channel's stored tasks that wait", async () => {
    const manager = (await open())({ concurrency: 1 });
    const go = latch();
    const ids = await manager.use('t', () => go).addMany(Array(10).fill({ name: 't' }));
    await reaches(manager, ids[0], 'running');
    manager.channel().clear();
    await reaches(manager, ids[9], 'cancelled');
    go.open();
    await manager.idle();
    expect((await manager.getTaskStats()).t).toMatchObject({ completed: 1, cancelled: 9 });
  });
}
