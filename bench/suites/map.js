import { createManager, memoryInUse } from '../measure.js';

const ITEMS = 5_000_000;
const growth = 'MB more than at item 100,000';

async function walk(ordered) {
  const manager = await createManager({ concurrency: 10 });
  function* items() {
    for (let item = 0; item < ITEMS; item++) yield item;
  }
  const readings = [];
  let count = 0;
  let sum = 0;
  for await (const result of manager.map(items(), async (item) => item, { ordered })) {
    sum += result;
    if (++count % 500_000 === 100_000) readings.push(await memoryInUse());
  }
  if (sum !== (ITEMS * (ITEMS - 1)) / 2) throw new Error(`${count} results add up to ${sum}`);
  return { [growth]: (Math.max(...readings) - readings[0]) / 1e6, 'most MB in use': Math.max(...readings) / 1e6 };
}

export default [
  {
    title: 'map() over a generator of 5,000,000 items',
    contenders: { 'as they finish': () => walk(false), ordered: () => walk(true) },
    targets: ['as they finish', 'ordered'].map((name) => ({
      text: `${name}, ${growth}`,
      value: (figures) => figures(name).max,
      atMost: 1,
    })),
  },
];
