// Both sides use better-sqlite3 from the checkout, on a file in WAL mode with synchronous = NORMAL.
import { expectAll, fill, inBatches, rateOf } from '../databases.js';
import { createManager, memoryInUse, onFile, ratio } from '../measure.js';

const COUNT = 100_000;

async function ours(path) {
  const store = `sqlite:${path}`;
  const added = await fill(store, COUNT);
  const manager = await createManager({ store });
  const ran = await rateOf(COUNT, () => manager.use('empty', async () => {}).idle());
  expectAll((await manager.getTaskStats()).empty.completed, COUNT);
  await manager.stop();
  return { 'tasks/s': ran, 'added/s': added };
}

async function plainjob(path) {
  const { default: Database } = await import('better-sqlite3');
  const { better, defineQueue, defineWorker, JobStatus } = await import('plainjob');
  const logger = { debug() {}, info() {}, warn: console.warn, error: console.error };
  const queue = defineQueue({ connection: better(new Database(path)), logger });
  const added = await rateOf(COUNT, () => inBatches(COUNT, (payloads) => queue.addMany('empty', payloads)));
  // One worker: its calls are synchronous, so more in one process would only take turns.
  let left = COUNT;
  const worker = defineWorker('empty', async () => {}, { queue, logger, onCompleted: () => --left || worker.stop() });
  const ran = await rateOf(COUNT, () => worker.start());
  expectAll(queue.countJobs({ status: JobStatus.Done }), COUNT);
  queue.close();
  return { 'tasks/s': ran, 'added/s': added };
}

/** The rate of the first 90,000 tasks, and the memory that the worker then holds. */
const backlog = (count) => () =>
  onFile(async (path) => {
    const store = `sqlite:${path}`;
    await fill(store, count);
    const manager = await createManager({ store });
    const timed = COUNT * 0.9;
    let done = 0;
    const work = (resolve) => manager.use('empty', async () => {}).on('taskDone', () => ++done === timed && resolve());
    const rate = await rateOf(timed, () => new Promise(work));
    const figures = { 'tasks/s': rate, 'MB resident': process.memoryUsage.rss() / 1e6 };
    manager.pause();
    figures['MB of heap'] = (await memoryInUse()) / 1e6;
    await manager.stop();
    return figures;
  });

const growth = (unit) => ({
  text: `${unit}, 1,000,000 ÷ 100,000`,
  value: (figures) => figures('1,000,000', unit).median / figures('100,000', unit).median,
  atMost: 1.2,
});

export default [
  {
    title: '100,000 empty tasks on SQLite, from the first claim to the last stored outcome',
    contenders: { taskager: () => onFile(ours), plainjob: () => onFile(plainjob) },
    targets: [ratio('taskager', 'plainjob', { atLeast: 2 }), ratio('taskager', 'plainjob', { atLeast: 4 })],
  },
  {
    title: 'rate and memory on SQLite as the backlog grows tenfold',
    contenders: { '1,000,000': backlog(1_000_000), '100,000': backlog(COUNT) },
    targets: [ratio('1,000,000', '100,000', { atLeast: 0.8 }), growth('MB of heap'), growth('MB resident')],
  },
];
