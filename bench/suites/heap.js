import { createManager, median, memoryInUse } from '../measure.js';

const count = 1_000_000;
const work = async () => {};

async function weigh(submit, waiting) {
  const before = await memoryInUse();
  for (let index = 0; index < count; index++) submit(index);
  const after = await memoryInUse();
  // Asking also keeps the queue alive through the collection.
  if (waiting() !== count) throw new Error(`${waiting()} of ${count} tasks are waiting`);
  return { 'bytes/task': (after - before) / count };
}

const ours = (submit) => async () => {
  const manager = await createManager({ autostart: false });
  return weigh(
    (index) => submit(manager, index),
    () => manager.stats()[0],
  );
};
const callback = (_error, task) => task.done();

export default [
  {
    title: 'memory held by each of 1,000,000 waiting tasks',
    contenders: {
      'taskager run()': ours((manager) => manager.run(work)),
      'taskager queue()': ours((manager, index) => manager.queue({ index }, callback)),
      async 'fastq.promise'() {
        const { default: fastq } = await import('fastq');
        const queue = fastq.promise((task) => task(), 10);
        queue.pause();
        return weigh(
          () => queue.push(work),
          () => queue.length(),
        );
      },
      async 'p-queue'() {
        const { default: PQueue } = await import('p-queue');
        const queue = new PQueue({ concurrency: 10, autoStart: false });
        return weigh(
          () => queue.add(work),
          () => queue.size,
        );
      },
    },
    targets: [400, 350].flatMap((atMost) => [
      median('taskager run()', { atMost }),
      median('taskager queue()', { atMost }),
    ]),
  },
];
