import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism, cpus, freemem, totalmem } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { createManager } from '../measure.js';

const peak = 'peak use, % of the limit';
const together = 'most children at once';

/**
 * Offers `count` children that each run `source`, and watches the machine with its own readings. These are the
 * host's, so run it outside a container with a limit. A minute ends it, since a busy machine may admit no child.
 */
async function watch({ options, limit, count, source, read, every }) {
  const manager = await createManager({ concurrency: -1, ...options });
  let [running, most, highest, finished] = [0, 0, 0, 0];
  const work = async () => {
    most = Math.max(most, ++running);
    const [code] = await once(spawn(process.execPath, ['-e', source], { stdio: 'inherit' }), 'exit');
    running--;
    if (code === 0) finished++;
  };
  setInterval(() => {
    highest = Math.max(highest, read());
  }, every);
  await Promise.race([Promise.allSettled(Array.from({ length: count }, () => manager.run(work))), sleep(60_000)]);
  await manager.stop();
  return { [peak]: (100 * highest) / limit, [together]: most, '% finished': (100 * finished) / count };
}

/** The limit is 800 MB above what is in use now, and use counts from there. */
function memory(limited) {
  const used = () => totalmem() - freemem();
  const before = used();
  return watch({
    options: limited ? { maxMem: (100 * (before + 800e6)) / totalmem() } : {},
    limit: 800e6,
    count: 16,
    source: 'const held = Buffer.alloc(100e6, 1); setTimeout(() => held.length, 3000)',
    read: () => used() - before,
    every: 20,
  });
}

function cpu(limited) {
  const times = () => cpus().map((core) => core.times);
  const sum = (list, pick) => list.reduce((total, core) => total + pick(core), 0);
  let last = times();
  const read = () => {
    const [before, after] = [last, times()];
    last = after;
    const spent = (pick) => sum(after, pick) - sum(before, pick);
    const busy = spent(({ user, nice, sys, irq }) => user + nice + sys + irq);
    return (100 * busy) / (busy + spent(({ idle }) => idle));
  };
  return watch({
    options: limited ? { maxCpu: 75 } : {},
    limit: 75,
    count: 3 * availableParallelism(),
    source: 'for (const end = Date.now() + 2000; Date.now() < end; );',
    read,
    every: 500,
  });
}

const targets = (name) => [
  { text: peak, value: (figures) => figures(name, peak).max, atMost: 100 },
  { text: '% finished', value: (figures) => figures(name, '% finished').min, atLeast: 100 },
];

export default [
  {
    title: '16 child processes that each take 100 MB, with 800 MB to spare',
    contenders: { maxMem: () => memory(true), 'no limit': () => memory(false) },
    targets: targets('maxMem'),
  },
  {
    title: 'three child processes a core that each spin for 2 s, under maxCpu: 75',
    contenders: { maxCpu: () => cpu(true), 'no limit': () => cpu(false) },
    targets: targets('maxCpu'),
  },
];
