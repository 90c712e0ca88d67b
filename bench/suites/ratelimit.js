import { createManager } from '../measure.js';

const share = '% of allowed rate';
const shortest = 'shortest gap, ms';

/** About two seconds of starts, timed inside the work, where a user would see them. */
async function accuracy(ratelimit, submit) {
  const starts = [];
  const work = async () => void starts.push(performance.now());
  await Promise.all(Array.from({ length: 2000 / ratelimit + 1 }, () => submit(work)));
  const gaps = starts.slice(1).map((start, index) => start - starts[index]);
  return { [share]: (100 * gaps.length * ratelimit) / (starts.at(-1) - starts[0]), [shortest]: Math.min(...gaps) };
}

export default [1, 5, 20, 100].map((ratelimit) => ({
  title: `starts under a ratelimit of ${ratelimit} ms`,
  contenders: {
    async taskager() {
      const manager = await createManager({ ratelimit, concurrency: 10 });
      return accuracy(ratelimit, (work) => manager.run(work));
    },
    async Bottleneck() {
      const { default: Bottleneck } = await import('bottleneck/light.js');
      const limiter = new Bottleneck({ minTime: ratelimit, maxConcurrent: 10 });
      return accuracy(ratelimit, (work) => limiter.schedule(work));
    },
    async 'p-queue'() {
      const { default: PQueue } = await import('p-queue');
      const queue = new PQueue({ interval: ratelimit, intervalCap: 1, strict: true, concurrency: 10 });
      return accuracy(ratelimit, (work) => queue.add(work));
    },
  },
  targets: [
    { text: 'shortest gap of any round', value: (figures) => figures('taskager', shortest).min, atLeast: ratelimit },
    { text: share, value: (figures) => figures('taskager', share).median, atLeast: ratelimit < 20 ? 90 : 97 },
  ],
}));
