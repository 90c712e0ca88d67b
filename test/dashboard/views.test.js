import { describe, expect, test } from 'vitest';
import { STORES } from '../store/stores.js';
import { call, dashboard, managed, post, read, serve } from './harness.js';

const many = (length, make) => Array.from({ length }, (_, index) => make(index));

describe.each(STORES.filter(({ missing }) => !missing))('$kind', ({ shared, create }) => {
  async function open() {
    const manager = managed(shared ? { store: await create() } : {});
    return { manager, url: `${await serve(dashboard(manager))}/?` };
  }

  test('tasks page both ways, newest first, with payloads cut short', async () => {
    const { manager, url } = await open();
    const ids = await manager.addMany(many(240, (n) => ({ name: n % 2 ? 'a' : 'b', payload: 'x'.repeat(5000) })));
    const page = (more = '') => read(`${url}view=tasks&name=a${more}`);
    const first = await page();
    const second = await page(`&before=${first.older}`);
    const third = await page(`&before=${second.older}`);
    const listed = [first, second, third].flatMap(({ rows }) => rows.map(({ id }) => id));
    expect(listed).toEqual(ids.filter((_, n) => n % 2).reverse());
    expect([first.newer, third.older, first.counts.pending]).toEqual([null, null, 120]);
    expect(await page(`&after=${third.newer}`)).toEqual(second);
    expect(await page(`&after=${second.newer}`)).toEqual(first);
    expect(first.rows[0].payload).toHaveLength(200);
  });

  test('channels are searched, filtered and paged on the server, and show a pause at once', async () => {
    const { manager, url } = await open();
    await manager.addMany(many(1200, (n) => ({ name: 'a', channel: `Host-${n}` })));
    const all = await read(`${url}view=channels&from=9999`);
    expect([all.total, all.from, all.rows.length, all.reasons]).toEqual([1200, 1150, 50, { handler: 1200 }]);
    await post(`${url}on=channel&action=pause&name=Host-777`);
    const found = await read(`${url}view=channels&search=host-77&waitingFor=paused`);
    expect([found.found, found.rows.map(({ name }) => name)]).toEqual([11, ['Host-777']]);
  });

  test('an action on a filter touches what was counted, and nothing else', async () => {
    const { manager, url } = await open();
    const ids = await manager.addMany(many(6, (n) => ({ name: 'a', tag: n < 4 ? 'in' : 'out' })));
    await manager.cancelTask(ids[0]);
    const statuses = async () => (await manager.getTasks()).map(({ status }) => status).join(' ');
    for (const [action, count, after] of [
      ['pause', 3, 'cancelled paused paused paused'],
      ['retry&status=paused', 0, 'cancelled paused paused paused'],
      ['retry', 1, 'pending paused paused paused'],
      ['resume', 3, 'pending pending pending pending'],
      ['cancel', 4, 'cancelled cancelled cancelled cancelled'],
    ]) {
      expect(await read(`${url}view=count&tag=in&action=${action}`)).toEqual({ count });
      expect(JSON.parse((await post(`${url}on=tasks&tag=in&action=${action}`)).text)).toEqual({ count });
      expect(await statuses()).toBe(`${after} pending pending`);
    }
    for (const wrong of ['action=cancel&tga=in', 'action=cancel&tag=', 'action=delete', 'action=constructor']) {
      expect((await post(`${url}on=tasks&${wrong}`)).status).toBe(400);
    }
    expect(await statuses()).toMatch(/pending pending$/);
  });

  test('the tree of a wide workflow is bounded, and holds the task and its ancestors', async () => {
    const { manager, url } = await open();
    manager.use('split', (task, next) => next(many(task.payload, () => ({ name: 'split-again' }))));
    manager.use('split-again', (_task, next) => next([{ name: 'leaf' }]));
    const root = await manager.add('split', 60);
    await expect.poll(() => manager.getTasks({ name: 'leaf' }), { timeout: 30_000 }).toHaveLength(60);
    const leaf = (await manager.getTasks({ name: 'leaf' })).at(-1);
    const { tree, why } = await read(`${url}view=task&id=${leaf.id}`);
    expect([tree.id, tree.more, tree.children.length]).toEqual([root, true, 21]);
    expect(tree.children.at(-1)).toMatchObject({ id: leaf.parentId, children: [{ id: leaf.id }] });
    expect(why).toMatch(/handler for "leaf"/);
  });

  test('of several schedules with one name, the chosen one is paused', async () => {
    const { manager, url } = await open();
    for (const hours of [1, 2, 3]) await manager.schedule('report', hours, { interval: `${hours}h` });
    const { rows } = await read(`${url}view=schedules`);
    const { id } = rows.find(({ timing }) => timing.interval === 7_200_000);
    await post(`${url}on=schedule&action=pause&id=${encodeURIComponent(id)}`);
    expect((await manager.schedules({ active: false })).map(({ payload }) => payload)).toEqual([2]);
  });

  test('bad input is named, and a stopped manager is an outage', async () => {
    const { manager, url } = await open();
    for (const [query, message] of [
      ['view=tasks&status=lost', /status must be/],
      ['view=tasks&before=x', /before must be/],
      ['view=channels&from=-1', /from must be/],
      ['view=history&span=1e30', /span must be/],
      ['view=__proto__', /view must be/],
      ['asset=../package.json', /asset must be/],
    ]) {
      expect(await call(url + query)).toMatchObject({ status: 400, text: expect.stringMatching(message) });
    }
    expect(await read(`${url}view=task&id=nothing`)).toBe(null);
    await manager.stop();
    expect((await call(`${url}view=summary`)).status).toBe(503);
  });
});
