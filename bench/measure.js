// What suites measure with.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';

/** Loaded on demand, so that a peer's process holds none of our code. */
export async function createManager(options) {
  const { Manager } = await import('../dist/index.mjs');
  return new Manager({ config: false, ...options });
}

/**
 * Seconds from the first submission to the last outcome. `submit(work, index)` hands over one task and returns its
 * promise. The figure is refused unless every task ran.
 */
export async function timeTasks(count, submit) {
  let ran = 0;
  const work = async () => {
    ran++;
  };
  const promises = new Array(count);
  const start = performance.now();
  for (let index = 0; index < count; index++) promises[index] = submit(work, index);
  await Promise.all(promises);
  const seconds = (performance.now() - start) / 1000;
  if (ran !== count) throw new Error(`${ran} of ${count} tasks ran`);
  return seconds;
}

/** Gives `work` the path for a database, which goes afterwards. */
export async function onFile(work) {
  const folder = mkdtempSync(join(tmpdir(), 'taskager-bench-'));
  try {
    return await work(join(folder, 'jobs.db'));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Bytes in use after collection, with typed arrays, which live outside the heap. */
export async function memoryInUse() {
  for (let pass = 0; pass < 3; pass++) {
    await setImmediate();
    globalThis.gc();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** A target on one contender's median over another's. */
export const ratio = (ours, theirs, bound) => ({
  text: `${ours} ÷ ${theirs}`,
  value: (figures) => figures(ours).median / figures(theirs).median,
  ...bound,
});

/** A target on one contender's median. */
export const median = (name, bound) => ({ text: name, value: (figures) => figures(name).median, ...bound });
