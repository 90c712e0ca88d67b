import { createManager, onFile, ratio } from '../measure.js';

/** Each task depends on the one before. The time runs from the first submission to the last outcome. */
async function chain(count, named, store) {
  const manager = await createManager({ store });
  let next = 0;
  const work = (place) => {
    if (place !== next++) throw new Error(`Task ${place} ran out of turn`);
  };
  if (named) manager.use('link', (task) => work(task.payload));
  const time = async (length) => {
    next = 0;
    const [start, before] = [performance.now(), process.cpuUsage()];
    const links = Array.from({ length }, (_, place) => ({ name: 'link', dependsOn: place > 0 ? 'link' : [] }));
    if (named) await manager.addMany(links.map((link, payload) => ({ ...link, payload })));
    else await Promise.all(links.map((link, place) => manager.run(() => work(place), link)));
    await manager.idle();
    if (next !== length) throw new Error(`${next} of ${length} tasks ran`);
    const { user, system } = process.cpuUsage(before);
    return { 'µs/task': ((performance.now() - start) * 1000) / length, 'µs of CPU/task': (user + system) / length };
  };
  // Otherwise compiling would weigh on the short chain alone, and hide growth.
  await time(5000);
  const cost = await time(count);
  await manager.stop();
  return cost;
}

const benchmark = (kind, measure) => ({
  title: `cost of a task as a chain of dependencies grows tenfold: ${kind}`,
  contenders: { '100,000': () => measure(100_000), '10,000': () => measure(10_000) },
  // Quadratic time would give 10.
  targets: [ratio('100,000', '10,000', { atMost: 1.5 })],
});

export default [
  benchmark('queued', (count) => chain(count, false)),
  benchmark('named, in memory', (count) => chain(count, true)),
  benchmark('named, on SQLite', (count) => onFile((path) => chain(count, true, `sqlite:${path}`))),
];
