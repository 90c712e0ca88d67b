import { createManager, ratio, timeTasks } from '../measure.js';

const concurrency = 10;
const rate = async (submit, count = 200_000) => ({ 'tasks/s': count / (await timeTasks(count, submit)) });

/** Contenders that know priorities. `priorityOf(index)` gives 0 (first) to 5; without it they get no options. */
const contenders = (priorityOf) => ({
  async taskager() {
    const manager = await createManager({ concurrency });
    return rate((work, index) => manager.run(work, priorityOf && { priority: priorityOf(index) }));
  },
  async 'p-queue'() {
    const { default: PQueue } = await import('p-queue');
    const queue = new PQueue({ concurrency });
    return rate((work, index) => queue.add(work, priorityOf && { priority: 5 - priorityOf(index) }));
  },
  async 'async.priorityQueue'() {
    const { priorityQueue } = await import('async').then((module) => module.default);
    const queue = priorityQueue((work, done) => work().then(() => done(), done), concurrency);
    return rate((work, index) => queue.pushAsync(work, priorityOf?.(index) ?? 0));
  },
  // It waits on timers between jobs, so the full count would take minutes.
  async 'Bottleneck (1,000 tasks)'() {
    const { default: Bottleneck } = await import('bottleneck/light.js');
    const limiter = new Bottleneck({ maxConcurrent: concurrency });
    return rate((work, index) => limiter.schedule({ priority: priorityOf?.(index) ?? 5 }, work), 1000);
  },
});

export default [
  {
    title: '200,000 empty tasks at concurrency 10, a promise each',
    contenders: {
      ...contenders(),
      async 'fastq.promise'() {
        const { default: fastq } = await import('fastq');
        const queue = fastq.promise((work) => work(), concurrency);
        return rate((work) => queue.push(work));
      },
      async 'p-limit'() {
        const { default: pLimit } = await import('p-limit');
        const limit = pLimit(concurrency);
        return rate((work) => limit(work));
      },
    },
    targets: [
      ratio('taskager', 'fastq.promise', { atLeast: 1 }),
      ratio('taskager', 'fastq.promise', { atLeast: 1.25 }),
      ratio('taskager', 'p-queue', { atLeast: 3 }),
    ],
  },
  {
    title: 'the same over six priorities',
    contenders: contenders((index) => index % 6),
    targets: [ratio('taskager', 'p-queue', { atLeast: 3 })],
  },
];
