import { setTimeout } from 'node:timers/promises';
import { createManager, median, memoryInUse, timeTasks } from '../measure.js';

const wave = 1000;

const retained = (options) => async () => {
  const manager = await createManager(options);
  let named = 0;
  async function comeAndGo(channels) {
    for (let done = 0; done < channels; done += wave) {
      await timeTasks(wave, (work) => manager.run(work, { channel: `host-${named++}` }));
    }
    // A channel is kept until its ratelimit has run out.
    await setTimeout(1500);
    return memoryInUse();
  }
  // The first waves load and compile code, which stays.
  const before = await comeAndGo(5000);
  const after = await comeAndGo(100_000);
  await manager.stop();
  return { 'KB kept': (after - before) / 1000 };
};

const contenders = {
  'ratelimit 100 ms': retained({ ratelimit: 100 }),
  'ratelimit 100 ms, limiter: false': retained({ ratelimit: 100, limiter: false }),
  'no ratelimit': retained(),
};

export default [
  {
    title: 'memory after 100,000 channels have come and gone',
    contenders,
    // 10 bytes a channel: less than any object or name that one could leave behind.
    targets: Object.keys(contenders).map((name) => median(name, { atMost: 1000 })),
  },
];
