import { setTimeout } from 'node:timers/promises';
import { createManager, onFile } from '../measure.js';

const WATCHED = 10_000;

/** What a process uses while its schedules are all a day or more off. */
async function resting(count, named, store) {
  const manager = await createManager({ store });
  const work = () => {};
  if (named) manager.use('poll', work);
  for (let feed = 0; feed < count; feed++) {
    await manager.schedule(named ? 'poll' : work, feed, { interval: 86_400_000 + feed });
  }
  const active = (await manager.schedules({ active: true })).length;
  if (active !== count) throw new Error(`${active} of ${count} schedules are active`);
  // The garbage of setting up is no cost of waiting.
  globalThis.gc();
  await setTimeout(2000);
  const before = process.cpuUsage();
  await setTimeout(WATCHED);
  const { user, system } = process.cpuUsage(before);
  await manager.stop();
  return { '% of a core': (user + system) / 10 / WATCHED };
}

const benchmark = (kind, measure) => ({
  title: `CPU while no schedule is due: ${kind}`,
  contenders: { '100,000': () => measure(100_000), one: () => measure(1) },
  targets: [
    {
      text: '% of a core, 100,000 less one',
      value: (figures) => figures('100,000').median - figures('one').median,
      atMost: 0.1,
    },
  ],
});

export default [
  benchmark('functions', (count) => resting(count, false)),
  benchmark('named, in memory', (count) => resting(count, true)),
  benchmark('named, on SQLite', (count) => onFile((path) => resting(count, true, `sqlite:${path}`))),
];
