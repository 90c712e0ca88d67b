import { mkdirSync, writeFileSync } from 'node:fs';
import os from 'node:os';
import { dirname, join } from 'node:path';
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { Usage } from '../../src/channel/usage.ts';
import { Manager } from '../../src/index.ts';
import { outcome, sleep, tick, useClock } from '../clock.js';
import { folder } from '../programs.js';

const machine = vi.hoisted(() => ({ root: '', beforeReading: () => {}, readings: 0 }));

// The real reader, on a temporary /proc and /sys that the test brings up to date before each reading.
vi.mock('../../src/channel/usage.ts', async (original) => {
  const { Usage } = await original();
  class Rooted extends Usage {
    constructor() {
      super(machine.root);
    }
    memory() {
      machine.readings++;
      machine.beforeReading();
      return super.memory();
    }
    cpu(at) {
      machine.readings++;
      machine.beforeReading();
      return super.cpu(at);
    }
  }
  return { Usage: Rooted };
});

const MiB = 2 ** 20;
const GiB = 2 ** 30;

/** For each version, the files of a group at `path`. Without `memory` or `cores` it has no such limit. */
const CGROUPS = {
  v1: {
    membership: (path) => `4:memory:${path}\n2:cpu,cpuacct:${path}\n0::/\n`,
    files: (path, { memory, used = 0, cache = 0, cores, cpuMs = 0 }) => ({
      [`memory${path}/memory.limit_in_bytes`]: memory ?? '9223372036854771712',
      [`memory${path}/memory.usage_in_bytes`]: used + cache,
      [`memory${path}/memory.stat`]: `inactive_file 0\ntotal_inactive_file ${cache}`,
      [`cpu${path}/cpu.cfs_quota_us`]: cores ? cores * 100_000 : -1,
      [`cpu${path}/cpu.cfs_period_us`]: 100_000,
      [`cpu${path}/cpu.stat`]: 'nr_periods 0',
      [`cpuacct${path}/cpuacct.usage`]: Math.round(cpuMs * 1e6),
    }),
  },
  v2: {
    membership: (path) => `0::${path}\n`,
    files: (path, { memory, used = 0, cache = 0, cores, cpuMs = 0 }) => ({
      [`${path}/memory.max`]: memory ?? 'max',
      [`${path}/memory.current`]: used + cache,
      [`${path}/memory.stat`]: `active_file 7\ninactive_file ${cache}`,
      [`${path}/cpu.max`]: `${cores ? cores * 100_000 : 'max'} 100000`,
      [`${path}/cpu.stat`]: `usage_usec ${Math.round(cpuMs * 1000)}\nuser_usec 1`,
    }),
  },
};

useClock();

beforeEach(() => {
  Object.assign(machine, { beforeReading: () => {}, readings: 0 });
  vi.spyOn(os, 'totalmem').mockReturnValue(64 * GiB);
  vi.spyOn(os, 'freemem').mockReturnValue(48 * GiB);
  vi.spyOn(os, 'availableParallelism').mockReturnValue(16);
  // A tenth of the host is busy.
  vi.spyOn(os, 'cpus').mockImplementation(() => {
    const time = performance.now();
    return Array(16).fill({ times: { user: time / 10, nice: 0, sys: 0, irq: 0, idle: time * 0.9 } });
  });
});

it('reads the host where there are no cgroups', () => {
  machine.root = folder();
  expect(new Usage().memory()).toBe(25);
});

describe.each(Object.keys(CGROUPS))('under cgroup %s', (version) => {
  const { membership, files } = CGROUPS[version];
  const enter = (path) => {
    machine.root = folder({ 'proc/self/cgroup': membership(path) });
  };
  function write(path, state) {
    for (const [name, value] of Object.entries(files(path, state))) {
      const file = join(machine.root, 'sys/fs/cgroup', name);
      mkdirSync(dirname(file), { recursive: true });
      writeFileSync(file, `${value}\n`);
    }
  }

  /** A container of 512 MiB and four cores, whose use follows the tasks that `work` makes. */
  function container(options) {
    enter('/');
    const box = { used: 32 * MiB, busy: 0, running: 0, most: 0, peak: 0, starts: [] };
    let [cpuMs, countedAt] = [0, 0];
    const count = () => {
      cpuMs += Math.min(4, box.busy) * (performance.now() - countedAt);
      countedAt = performance.now();
    };
    machine.beforeReading = () => {
      count();
      write('/', { memory: 512 * MiB, used: box.used, cores: 4, cpuMs });
    };
    const take = (megabytes, cores) => {
      count();
      box.used += megabytes * MiB;
      box.busy += cores;
      box.peak = Math.max(box.peak, box.used);
    };
    const manager = new Manager({ config: false, concurrency: -1, ...options });
    const run = (tasks, { megabytes = 0, cores = 0, ms = 10_000, warmUp = 0, checkNext = false } = {}) => {
      const work = async (task) => {
        box.starts.push(performance.now());
        box.most = Math.max(box.most, ++box.running);
        if (warmUp) await sleep(warmUp);
        take(megabytes, cores);
        if (checkNext) task.checkNext();
        await sleep(ms);
        take(-megabytes, -cores);
        box.running--;
      };
      for (let index = 0; index < tasks; index++) outcome(manager.run(work));
    };
    return { manager, box, run, take };
  }

  it('takes memory as a share of a 512 MiB container on a 64 GiB host, less the file cache', () => {
    enter('/');
    write('/', { memory: 512 * MiB, used: 384 * MiB, cache: 100 * MiB });
    expect(new Usage().memory()).toBe(75);
  });

  it("finds the container's files at the top where its path is the host's", () => {
    enter('/docker/abc');
    write('/', { memory: 512 * MiB, used: 256 * MiB });
    expect(new Usage().memory()).toBe(50);
  });

  it('takes the tightest of the groups above it', () => {
    enter('/pod/app');
    write('/pod/app', { memory: GiB, used: 128 * MiB, cpuMs: 100 });
    write('/pod', { memory: 512 * MiB, used: 256 * MiB, cores: 0.5, cpuMs: 250 });
    expect(new Usage().memory()).toBe(50);
    expect(new Usage().cpu(1000)).toEqual({ used: 250, available: 500 });
  });

  it('reads the host where the group has no limit', async () => {
    enter('/');
    write('/', { used: MiB, cpuMs: 5 });
    await tick(1000);
    const { used, available } = new Usage().cpu(1000);
    expect([new Usage().memory(), used / available]).toEqual([25, 0.1]);
  });

  it('keeps a burst of tasks under maxMem, and runs them all', async () => {
    const { manager, box, run } = container({ maxMem: 80 });
    run(20, { megabytes: 100, warmUp: 200, ms: 3000 });
    await tick(60_000);
    expect(box.most).toBe(3);
    expect(box.peak).toBeLessThan(0.8 * 512 * MiB);
    expect([box.starts.length, manager.stats()]).toEqual([20, [0, 0]]);
  });

  it('keeps under maxMem where the first tasks do not show in the readings', async () => {
    const { box, run } = container({ maxMem: 80 });
    machine.beforeReading = () => write('/', { memory: 512 * MiB, used: Math.max(32 * MiB, box.used - 140 * MiB) });
    run(40, { megabytes: 50, warmUp: 200 });
    await tick(5000);
    expect(box.running).toBeGreaterThan(4);
    expect(box.peak - 140 * MiB).toBeLessThan(0.8 * 512 * MiB);
  });

  it('keeps tasks that spin a core under maxCpu, and runs them all', async () => {
    const { box, run } = container({ maxCpu: 80 });
    run(20, { cores: 1, ms: 3000 });
    await tick(60_000);
    expect([box.most, box.starts.length]).toEqual([3, 20]);
  });

  it('doubles the running tasks from one reading to the next', async () => {
    const { box, run } = container({ maxMem: 80 });
    run(40);
    const running = [];
    for (const wait of [499, 500, 500, 500, 500]) running.push(await tick(wait).then(() => box.running));
    expect(running).toEqual([1, 2, 4, 8, 16]);
  });

  it.each([{ maxMem: 80 }, { maxCpu: 80 }])('lets tasks shorter than pollRate reach concurrency: %o', async (limit) => {
    const { box, run } = container({ ...limit, concurrency: 10 });
    run(2000, { megabytes: 1, cores: 0.01, ms: 70 });
    await tick(4000);
    const before = box.starts.length;
    await tick(7000);
    expect(box.starts.length - before).toBe(1000);
  });

  it('keeps tasks shorter than pollRate under the limits too', async () => {
    const { box, run } = container({ maxMem: 80 });
    run(300, { megabytes: 100, ms: 130 });
    await tick(60_000);
    expect([box.most, box.starts.length]).toEqual([3, 300]);
  });

  it('reads again at checkNext(), and so needs no poll to ramp up', async () => {
    const { box, run } = container({ maxMem: 80, pollRate: '1m' });
    run(10, { megabytes: 100, warmUp: 10, checkNext: true });
    await tick(100);
    expect(box.starts).toEqual([0, 10, 20]);
  });

  it.each([
    ['maxMem', [448, 0], 93.75],
    ['maxCpu', [0, 3.5], 87.5],
  ])('holds even a first task back at %s, says so, and starts it when use falls', async (limit, use, percent) => {
    const { manager, box, run, take } = container({ [limit]: 80 });
    const readings = [];
    manager.on(limit, (reading) => readings.push(reading));
    take(...use);
    run(1);
    await tick(1200);
    expect(readings).toEqual([percent, percent, percent]);
    expect([box.running, manager.snapshot().channels[0].waitingFor]).toEqual([0, limit]);
    take(-use[0], -use[1]);
    await tick(1000);
    expect(box.running).toBe(1);
  });

  it('polls only while a task waits for a reading', async () => {
    const { manager, run } = container({ maxMem: 80, maxCpu: 80, concurrency: 2 });
    await tick(5000);
    expect([machine.readings, vi.getTimerCount()]).toEqual([0, 0]);
    run(3, { ms: 60_000 });
    await tick(2000);
    expect(manager.stats()).toEqual([1, 2]);
    machine.readings = 0;
    await tick(50_000);
    expect(machine.readings).toBe(0);
  });

  it('stops polling when the waiting tasks are paused or cancelled', async () => {
    const { manager, run, take } = container({ maxMem: 80, pollRate: '10s' });
    take(448, 0);
    run(2);
    await tick(1);
    manager.pause();
    await tick(60_000);
    expect(machine.readings).toBe(1);
    manager.resume();
    await tick(1);
    manager.channel().clear();
    await tick(60_000);
    expect(machine.readings).toBe(2);
  });
});
