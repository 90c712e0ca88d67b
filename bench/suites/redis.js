import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { startApi } from '../api.js';

const share = '% of allowed rate';
const refused = 'calls refused';
const redis = process.env.REDIS_URL ?? 'redis://127.0.0.1:6379';

const WORKER = `
  import { connect, taskagerClient } from ${JSON.stringify(new URL('../api.js', import.meta.url))};
  const { port, options } = JSON.parse(process.argv[1]);
  const submit = await taskagerClient(await connect(port), options);
  await Promise.all(Array.from({ length: 250 }, (_, item) => submit(item)));
`;

async function twoProcesses(limiter) {
  const api = await startApi({ limit: 50 });
  // Bottleneck counts in whole milliseconds, so this is the least margin that it can leave.
  const settings = JSON.stringify({ port: api.port, options: { ratelimit: 21, limiter } });
  const start = () =>
    spawn(process.execPath, ['--input-type=module', '-e', WORKER, settings], { stdio: 'inherit', timeout: 60_000 });
  const exits = await Promise.all([once(start(), 'exit'), once(start(), 'exit')]);
  if (exits.some(([code]) => code !== 0)) throw new Error(`A process failed. Is Redis at ${new URL(redis).host}?`);
  const seen = (await api.finish())();
  return { [share]: (100 * seen.rate) / 50, [refused]: seen.refused };
}

export default [
  {
    title: 'two processes make 250 calls each to an API that takes 50 a second',
    contenders: {
      'through Redis': () => twoProcesses({ datastore: 'ioredis', clientOptions: redis, id: `bench-${randomUUID()}` }),
      'each on its own': () => twoProcesses(undefined),
    },
    targets: [
      { text: `${refused} in any round`, value: (figures) => figures('through Redis', refused).max, atMost: 0 },
      { text: share, value: (figures) => figures('through Redis', share).median, atLeast: 90 },
    ],
  },
];
