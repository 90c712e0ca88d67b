// Limits over several worker processes. Handlers read the machine's monotonic clock, which all processes share.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fill, onScratch, SERVERS } from '../databases.js';
import { createManager, median } from '../measure.js';

const [WORKERS, CHANNELS] = [4, 20];
const now = () => Number(process.hrtime.bigint()) / 1e6;

const WORKER = `
  import { setTimeout as sleep } from 'node:timers/promises';
  import { createManager } from ${JSON.stringify(new URL('../measure.js', import.meta.url))};
  const { options, lasts } = JSON.parse(process.argv[1]);
  const now = ${now};
  const manager = await createManager(options);
  await manager.getTaskStats();
  process.once('disconnect', () => process.exit());
  process.once('message', () => manager.use('empty', async ({ channel }) => {
    const start = now();
    if (lasts) await sleep(lasts);
    process.send({ channel, start, end: now() });
  }));
  process.send('ready');
`;

/** Runs workers for as long as `during(next)` takes, and returns their runs. `next()` waits for one more. */
async function withWorkers(count, settings, during) {
  const args = ['--input-type=module', '-e', WORKER, JSON.stringify(settings)];
  const stdio = ['ignore', 'inherit', 'inherit', 'ipc'];
  const workers = Array.from({ length: count }, () => spawn(process.execPath, args, { stdio, timeout: 120_000 }));
  const exits = workers.map((worker) => once(worker, 'exit'));
  const runs = [];
  try {
    await Promise.all(workers.map((worker) => once(worker, 'message')));
    for (const worker of workers) worker.on('message', (run) => runs.push(run)).send('go');
    await during(async () => (await Promise.race(workers.map((worker) => once(worker, 'message'))))[0]);
  } finally {
    for (const worker of workers) worker.kill();
    await Promise.all(exits);
  }
  return runs;
}

/** Each channel's runs in the given seconds from the first start of all, in order. */
const channelsOn = (kind, limit, { seconds, tasks, lasts }) =>
  onScratch(kind, async (store) => {
    await fill(store, CHANNELS * tasks, (index) => ({ channel: `host-${index % CHANNELS}` }));
    const during = (next) => next().then(() => sleep(seconds * 1000 + 500));
    const runs = await withWorkers(WORKERS, { options: { store, ...limit }, lasts }, during);
    runs.sort((a, b) => a.start - b.start);
    const timed = runs.filter(({ start }) => start < runs[0].start + seconds * 1000);
    return [...new Set(timed.map((run) => run.channel))].map((name) => timed.filter((run) => run.channel === name));
  });

/** The most runs of one channel that `counts(earlier, run)` holds for, at any start. */
const peak = (channels, counts) =>
  Math.max(
    ...channels.flatMap((runs) =>
      runs.map((run, index) => runs.slice(0, index + 1).filter((earlier) => counts(earlier, run)).length),
    ),
  );

const [USED, BUSIEST, AT_ONCE] = ['% of allowed starts', 'most starts in a second', 'most at once'];

const paced = (limit) => async (kind) => {
  const channels = await channelsOn(kind, limit, { seconds: 30, tasks: 400 });
  return {
    [USED]: (100 * channels.flat().length) / (CHANNELS * 300),
    [BUSIEST]: peak(channels, (earlier, run) => run.start - earlier.start <= 1000),
  };
};

async function twoAtOnce(kind) {
  const channels = await channelsOn(kind, { concurrency: 2 }, { seconds: 10, tasks: 250, lasts: 100 });
  const busy = channels.flat().reduce((sum, run) => sum + run.end - run.start, 0);
  return {
    [AT_ONCE]: peak(channels, (earlier, run) => earlier.end > run.start),
    '% of slot time used': (100 * busy) / (CHANNELS * 2 * 10_000),
  };
}

const latency = (kind) =>
  onScratch(kind, async (store) => {
    const producer = await createManager({ store });
    const [waits, afterCommit] = [[], []];
    await withWorkers(1, { options: { store } }, async (next) => {
      for (let sample = -20; sample < 100; sample++) {
        await sleep(30 + Math.random() * 40);
        const [called, started] = [now(), next()];
        await producer.add('empty');
        const committed = now();
        const { start } = await started;
        if (sample < 0) continue;
        waits.push(start - called);
        afterCommit.push(start - committed);
      }
    });
    await producer.stop();
    waits.sort((a, b) => a - b);
    afterCommit.sort((a, b) => a - b);
    return {
      'ms, median': waits[50],
      'ms, 90th percentile': waits[90],
      'ms after the commit, median': afterCommit[50],
    };
  });

const kinds = Object.keys(SERVERS);
const onEach = (work) => Object.fromEntries(kinds.map((kind) => [kind, () => work(kind)]));
const never = (kind, unit, atMost) => ({
  text: `${kind}, ${unit}`,
  value: (figures) => figures(kind, unit).max,
  atMost,
});

export default [
  ...[{ ratelimit: 100 }, { limits: [{ count: 10, per: '1s' }] }].map((limit) => ({
    title: `four workers, 20 channels with ${JSON.stringify(limit)}, for 30 s`,
    contenders: onEach(paced(limit)),
    targets: kinds.flatMap((kind) => [never(kind, BUSIEST, 11), median(kind, { atLeast: 90 })]),
  })),
  {
    title: 'four workers, 20 channels with concurrency 2, tasks of 100 ms, for 10 s',
    contenders: onEach(twoAtOnce),
    targets: kinds.map((kind) => never(kind, AT_ONCE, 2)),
  },
  {
    title: 'from the call of add() to the start on an idle worker in another process',
    contenders: onEach(latency),
    targets: [median('PostgreSQL', { atMost: 10 })],
  },
];
