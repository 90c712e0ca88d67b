import { createManager, ratio, timeTasks } from '../measure.js';

async function cost(count, submit) {
  // Otherwise compiling would weigh on the small run alone, and hide growth.
  await timeTasks(20_000, submit);
  return { 'µs/task': ((await timeTasks(count, submit)) * 1e6) / count };
}

const ours = (count) => async () => {
  const manager = await createManager({ concurrency: 10 });
  return cost(count, (work) => manager.run(work));
};

const theirs = (count) => async () => {
  const { default: fastq } = await import('fastq');
  const queue = fastq.promise((work) => work(), 10);
  return cost(count, (work) => queue.push(work));
};

export default [
  {
    title: 'cost of a task as the backlog grows tenfold',
    contenders: {
      'taskager, 1,000,000': ours(1_000_000),
      'taskager, 100,000': ours(100_000),
      'fastq.promise, 1,000,000': theirs(1_000_000),
      'fastq.promise, 100,000': theirs(100_000),
    },
    targets: [ratio('taskager, 1,000,000', 'taskager, 100,000', { atMost: 1.25 })],
  },
];
