// One worker process against a local server. Each clock runs from the worker's start to the last stored outcome.
import { randomUUID } from 'node:crypto';
import { expectAll, fill, inBatches, onScratch, rateOf, SERVERS, sql } from '../databases.js';
import { createManager, ratio } from '../measure.js';

const COUNT = 100_000;
const CHANNELS = 1000;

/** A worker that meets statistics from before the tasks were added gets other plans than one in service. */
async function analyze(kind, url, table) {
  await sql(url, kind === 'MariaDB' ? `ANALYZE TABLE ${table}` : `ANALYZE ${table}`);
}

const ours = (kind, options, controlsOf) => () =>
  onScratch(kind, async (store) => {
    const added = await fill(store, COUNT, controlsOf);
    await analyze(kind, store, 'taskager_tasks');
    const manager = await createManager({ store, ...options });
    const ran = await rateOf(COUNT, () => manager.use('empty', async () => {}).idle());
    expectAll((await manager.getTaskStats()).empty.completed, COUNT);
    await manager.stop();
    return { 'tasks/s': ran, 'added/s': added };
  });

const graphile = () =>
  onScratch('PostgreSQL', async (_url, schema) => {
    const { Logger, makeWorkerUtils, run } = await import('graphile-worker');
    const batching = { localQueue: { size: 2000 }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
    const worker = { connectionString: SERVERS.PostgreSQL, schema, concurrentJobs: 24, maxPoolSize: 25, ...batching };
    const options = { preset: { worker }, logger: new Logger(() => () => {}), noHandleSignals: true };
    const utils = await makeWorkerUtils(options);
    await utils.migrate();
    const add = (payloads) => utils.addJobs(payloads.map((payload) => ({ identifier: 'empty', payload })));
    const added = await rateOf(COUNT, () => inBatches(COUNT, add));
    await analyze('PostgreSQL', SERVERS.PostgreSQL, `${schema}._private_jobs`);
    let [done, runner] = [0];
    const ran = await rateOf(COUNT, async () => {
      await new Promise((resolve) => {
        runner = run({ ...options, taskList: { empty: async () => void (++done === COUNT && resolve()) } });
      });
      // It stores an outcome by deleting the job.
      const anyLeft = (client) => client.query(`SELECT 1 FROM ${schema}._private_jobs LIMIT 1`);
      while ((await utils.withPgClient(anyLeft)).rowCount > 0);
    });
    expectAll(done, COUNT);
    await (await runner).stop();
    await utils.release();
    return { 'tasks/s': ran, 'added/s': added };
  });

/** Redis keeps the persistence that it was started with, which by default does not wait for the disk. */
async function bullmq() {
  const { Queue, Worker } = await import('bullmq');
  const { default: Redis } = await import('ioredis');
  const connection = new Redis(process.env.REDIS_URL ?? 'redis://127.0.0.1:6379', { maxRetriesPerRequest: null });
  const queue = new Queue(`bench-${randomUUID()}`, { connection });
  try {
    const add = (payloads) => queue.addBulk(payloads.map((data) => ({ name: 'empty', data })));
    const added = await rateOf(COUNT, () => inBatches(COUNT, add));
    let [done, worker] = [0];
    const work = (resolve) => {
      worker = new Worker(queue.name, async () => {}, { connection, concurrency: 200 });
      worker.on('completed', () => ++done === COUNT && resolve());
    };
    const ran = await rateOf(COUNT, () => new Promise(work));
    expectAll(await queue.getCompletedCount(), COUNT);
    await worker.close();
    return { 'tasks/s': ran, 'added/s': added };
  } finally {
    await queue.obliterate({ force: true });
  }
}

const [LIMITED, GRAPHILE] = ['PostgreSQL, 1,000 limited channels', 'Graphile Worker'];

export default [
  {
    title: '100,000 empty tasks on a database server',
    contenders: {
      PostgreSQL: ours('PostgreSQL'),
      [GRAPHILE]: graphile,
      BullMQ: bullmq,
      [LIMITED]: ours('PostgreSQL', { concurrency: 5 }, (index) => ({ channel: `host-${index % CHANNELS}` })),
      MariaDB: ours('MariaDB'),
    },
    targets: [
      ratio('PostgreSQL', GRAPHILE, { atLeast: 1 }),
      ratio('PostgreSQL', 'BullMQ', { atLeast: 1.5 }),
      ratio(LIMITED, 'PostgreSQL', { atLeast: 0.5 }),
      ratio('MariaDB', 'PostgreSQL', { atLeast: 0.5 }),
    ],
  },
];
