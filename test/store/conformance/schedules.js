import { expect, it } from 'vitest';
import { sleep } from '../../clock.js';
import { latch, until } from '../stores.js';

export default function schedules(open, { shared }) {
  it('makes one task for each tick, however many workers declare it', async () => {
    const make = await open();
    const workers = Array.from({ length: shared ? 5 : 1 }, () => make().use('tick', (task) => task.payload));
    const options = { interval: 40, repeat: 5, channel: 'timed', priority: 1 };
    await Promise.all(
      workers.map((manager, n) => manager.schedule('tick', n % 2 ? { a: 1, b: 2 } : { b: 2, a: 1 }, options)),
    );
    await until(async () => (await workers[0].schedules({ active: false })).length === 1);
    await Promise.all(workers.map((manager) => manager.idle()));
    await make().schedule('tick', { a: 1, b: 2 }, options);
    expect(await workers[0].schedules()).toMatchObject([{ name: 'tick', active: false }]);
    expect(await workers[0].getTasks()).toMatchObject(
      Array(5).fill({ status: 'completed', channel: 'timed', priority: 1, result: { a: 1 } }),
    );
  });

  it('lets no runs overlap, and makes one of those that were missed', async () => {
    const make = await open();
    const first = make();
    await first.schedule('tick', null, { interval: 10 });
    await until(async () => (await first.getTasks()).length === 1);
    await first.stop();
    await sleep(100);
    const second = make();
    const go = latch();
    let runs = 0;
    second.use('tick', () => (++runs === 2 ? go : undefined));
    await until(() => runs === 2);
    await sleep(100);
    expect((await second.getTasks()).map((task) => task.status)).toEqual(['completed', 'running']);
    go.open();
  });

  it('is changed by scheduling again, and asks for a key where one manager gives two timings', async () => {
    const make = await open();
    const [first, second] = [make(), make()];
    const schedule = await first.schedule('t', 1, { interval: '1h' });
    await expect(first.schedule('t', 1, { interval: '2h' })).rejects.toThrow(/Give each schedule a key/);
    expect(await first.schedule('t', 1, { interval: '1h' })).toBe(schedule);
    await second.schedule('t', 1, { interval: '5h' });
    const [listed, ...others] = await first.schedules({ name: 't' });
    expect([Math.round(listed.scheduledIn() / 3_600_000), others]).toEqual([5, []]);
    await schedule.update({ interval: '3h' });
    expect(await first.schedule('t', 1, { interval: '3h' })).toBe(schedule);
    for (const interval of ['1h', '2h']) await first.schedule('t', 1, { interval, key: 'own' });
    expect(await first.schedules({ active: true })).toHaveLength(2);
  });

  it('can be run now, given another payload, paused, updated and cancelled', async () => {
    const manager = (await open())();
    const seen = [];
    const schedule = await manager
      .use('t', (task) => void seen.push(task.payload))
      .schedule('t', 'old', { cron: '0 0 29 2 *' });
    await schedule.runNow();
    await until(() => seen.length === 1);
    await schedule.pause();
    expect([schedule.active, schedule.scheduledIn()]).toEqual([false, Infinity]);
    schedule.payload = 'new';
    await schedule.update({ interval: 10, repeat: 2 });
    await schedule.resume();
    await until(() => !schedule.active);
    await manager.idle();
    expect(seen).toEqual(['old', 'new', 'new']);
    await schedule.cancel();
    expect(await manager.schedules()).toEqual([]);
    await expect(schedule.resume()).rejects.toThrow(/cancelled/);
  });

  it('goes on after a run fails or is deleted, unless it has pauseOnFailure', async () => {
    const manager = (await open())({ attempts: 1 }).use('bad', () => Promise.reject(new Error('no')));
    const careful = await manager.schedule('bad', 'careful', { interval: 10, pauseOnFailure: true, tag: 'careful' });
    await manager.schedule('bad', 'carefree', { interval: 10, tag: 'carefree' });
    await until(async () => (await manager.getTasks({ tag: 'carefree', status: 'failed' })).length >= 3);
    expect([careful.active, (await manager.getTasks({ tag: 'careful' })).length]).toEqual([false, 1]);
    await manager.schedule('unhandled', null, { interval: 10 });
    for (const _ of [1, 2]) await until(() => manager.deleteTasks({ name: 'unhandled' }));
  });
}
