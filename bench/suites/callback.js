import { createManager, ratio } from '../measure.js';

const count = 200_000;
const concurrency = 10;

// Every task frees its slot a microtask later. If it did so at once, fastq would run it inside push() and never queue.
function rate(prepare) {
  return new Promise((resolve) => {
    let left = count;
    const submit = prepare(() => {
      if (--left === 0) resolve({ 'tasks/s': (count * 1000) / (performance.now() - start) });
    });
    const start = performance.now();
    for (let index = 0; index < count; index++) submit({ index });
  });
}

export default [
  {
    title: '200,000 empty tasks at concurrency 10, through queue() and done()',
    contenders: {
      async taskager() {
        const manager = await createManager({ concurrency });
        return rate((finished) => {
          const callback = (_error, task) =>
            queueMicrotask(() => {
              task.done();
              finished();
            });
          return (options) => manager.queue(options, callback);
        });
      },
      async fastq() {
        const { default: fastq } = await import('fastq');
        return rate((finished) => {
          const queue = fastq((_options, done) => queueMicrotask(() => done()), concurrency);
          return (options) => queue.push(options, finished);
        });
      },
      async 'async.priorityQueue'() {
        const { priorityQueue } = await import('async').then((module) => module.default);
        return rate((finished) => {
          const queue = priorityQueue((_options, done) => queueMicrotask(() => done()), concurrency);
          return (options) => queue.push(options, 0, finished);
        });
      },
    },
    targets: [ratio('taskager', 'fastq', { atLeast: 1 })],
  },
];
