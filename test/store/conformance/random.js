import { expect, it } from 'vitest';
import { ConfigError } from '../../../src/index.ts';
import { seeded, sleep } from '../../clock.js';

const FINAL = ['completed', 'failed', 'skipped', 'cancelled'];

export default function random(open, { shared }) {
  it.each([1, 2, 3, 4])('leaves no task stuck and keeps its limits under random use, seed %i', async (seed) => {
    const random = seeded(seed);
    const make = await open();
    const faults = [];
    const busy = { ids: new Set(), narrow: 0, capped: 0 };
    const handler = async (task, next) => {
      const { id, name, channel, payload } = task;
      if (busy.ids.has(id)) faults.push(`${id} ran twice at once`);
      busy.ids.add(id);
      const counted = [channel, name].filter((each) => each === 'narrow' || each === 'capped');
      for (const each of counted) if (++busy[each] > 2) faults.push(`too many of ${each}`);
      await sleep(payload.takes);
      for (const each of counted) busy[each]--;
      busy.ids.delete(id);
      if (task.children.some((child) => child.status !== 'completed')) faults.push(`${id} resumed early`);
      if (task.attempt <= payload.failures) throw new Error('planned');
      return task.stage < payload.stages ? next([spec(0), spec(0)]) : id;
    };
    const spec = (stages) => ({
      name: random.pick(['plain', 'plain', 'capped']),
      payload: { takes: random.pick([0, 0, 15]), failures: random.pick([0, 0, 0, 1, 9]), stages },
      channel: random.pick([undefined, 'narrow', 'paced', 'other']),
      priority: random.int(6),
      delay: random.pick([0, 0, 0, 20]),
    });
    const worker = () => {
      const manager = make({ maxTasks: random.pick([3, Infinity]) });
      manager.addChannel({ channel: 'narrow', concurrency: 2 });
      manager.addChannel({ channel: 'paced', ratelimit: 3 });
      return manager.use({ plain: handler, capped: { handler, concurrency: 2 } });
    };
    const workers = Array.from({ length: shared ? 3 : 1 }, worker);
    const ids = [];
    // A key that is taken, or a dependency that was deleted, is refused, and that is all.
    const refusable = (call) => call.catch((error) => expect(error).toBeInstanceOf(ConfigError));

    for (let step = 0; step < 150; step++) {
      const index = random.int(workers.length);
      const manager = workers[index];
      const id = random.pick(ids.slice(-12));
      const roll = random();
      if (roll < 0.45 || !id) {
        const { name, payload, ...controls } = spec(random.pick([0, 0, 0, 1, 2]));
        const extra = random.pick([{}, {}, { key: `k${random.int(3)}` }, { dependsOn: id }, { tag: 'doomed' }]);
        await refusable(manager.add(name, payload, { ...controls, ...extra }).then((added) => ids.push(added)));
      } else if (roll < 0.8) {
        await refusable(manager[random.pick(['pauseTask', 'resumeTask', 'cancelTask', 'retryTask'])](id));
      } else if (roll < 0.87) manager.channel(random.pick(['narrow', 'paced']))[random.pick(['pause', 'resume'])]();
      else if (roll < 0.9) await manager.deleteTasks({ tag: 'doomed', status: FINAL.concat('pending', 'suspended') });
      else if (roll < 0.93 && shared) {
        await manager.stop();
        workers[index] = worker();
      } else await sleep(10);
    }
    for (const manager of workers) {
      for (const channel of ['narrow', 'paced']) manager.channel(channel).resume();
      for (const { id } of await manager.getTasks({ status: 'paused' })) await manager.resumeTask(id);
    }
    await Promise.all(workers.map((manager) => manager.idle()));

    expect(faults).toEqual([]);
    expect((await workers[0].getTasks()).filter((task) => !FINAL.includes(task.status))).toEqual([]);
    expect(workers.map((manager) => manager.stats())).toEqual(workers.map(() => [0, 0]));
  });
}
