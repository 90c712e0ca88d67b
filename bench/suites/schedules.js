import { setTimeout } from 'node:timers/promises';
import { createManager, onFile } from '../measure.js';

const BATCH = 1000;

/** What a process uses while its schedules are all a day or more off. */
async function resting(count, named, store) {
  const manager = await createManager({ store });
  const work = () => {};
  if (named) manager.use('poll', work);
  const declare = (feed) => manager.schedule(named ? 'poll' : work, feed, { interval: 86_400_000 + feed });
  for (let from = 0; from < count; from += BATCH) {
    await Promise.all(Array.from({ length: Math.min(BATCH, count) }, (_, index) => declare(from + index)));
  }
  const active = (await manager.schedules({ active: true })).length;
  if (active !== count) throw new Error(`${active} of ${count} schedules are active`);
  globalThis.gc();
  const shares = [];
  while (shares.length < 7) {
    const before = process.cpuUsage();
    await setTimeout(2000);
    const { user, system } = process.cpuUsage(before);
    shares.push((user + system) / 20_000);
  }
  await manager.stop();
  // The median leaves out work that is done once, such as collecting the garbage of setting up.
  return { '% of a core': shares.toSorted((a, b) => a - b)[3], '% at worst': Math.max(...shares) };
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
