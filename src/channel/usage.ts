import { readFileSync } from 'node:fs';
import type * as Os from 'node:os';
import { posix } from 'node:path';

/** CPU time used, and CPU time that there was to use, both counted from any fixed moment. */
export interface CpuTimes {
  used: number;
  available: number;
}

/** Reads how much of the machine is in use or, under a cgroup v1 or v2 limit, how much of the container. */
export class Usage {
  readonly #root: string;
  readonly #os = require('node:os') as typeof Os;
  readonly #groups: string[][];

  /** `root` is where /proc and /sys are. */
  constructor(root = '/') {
    this.#root = root;
    this.#groups = (this.#read('proc/self/cgroup') ?? '').split('\n').map((line) => line.split(':'));
  }

  /** In percent. */
  memory(): number {
    const total = this.#os.totalmem();
    let highest: number | undefined;
    for (const directory of this.#directories('memory')) {
      const read = (file: string): string | undefined => this.#read(`${directory}/${file}`);
      const limit = Number(read('memory.max') ?? read('memory.limit_in_bytes'));
      if (!(limit < total)) continue;
      // The kernel gives inactive file cache up before it kills anything.
      const stat = read('memory.stat');
      const cache = field(stat, 'total_inactive_file') ?? field(stat, 'inactive_file') ?? 0;
      const used = Number(read('memory.current') ?? read('memory.usage_in_bytes')) - cache;
      highest = Math.max(highest ?? 0, used / limit || 0);
    }
    return 100 * (highest ?? 1 - this.#os.freemem() / total);
  }

  /** `at` is the time of the reading in milliseconds. */
  cpu(at: number): CpuTimes {
    const cpus = this.#os.cpus();
    const accounting = this.#directories('cpuacct');
    let tightest: CpuTimes | undefined;
    let cores = cpus.length || Infinity;
    for (const [depth, directory] of this.#directories('cpu').entries()) {
      const read = (file: string): string | undefined => this.#read(`${directory}/${file}`);
      const [quota, period] = read('cpu.max')?.split(' ') ?? [read('cpu.cfs_quota_us'), read('cpu.cfs_period_us')];
      const byQuota = Number(quota) > 0 ? Number(quota) / Number(period) : Infinity;
      const allowed = Math.min(byQuota, this.#os.availableParallelism());
      const micros =
        field(read('cpu.stat'), 'usage_usec') ?? Number(this.#read(`${accounting[depth]}/cpuacct.usage`)) / 1000;
      if (allowed >= cores || Number.isNaN(micros)) continue;
      cores = allowed;
      tightest = { used: micros / 1000, available: at * cores };
    }
    if (tightest) return tightest;
    const used = cpus.reduce((sum, { times }) => sum + times.user + times.nice + times.sys + times.irq, 0);
    return { used, available: cpus.reduce((sum, { times }) => sum + times.idle, used) };
  }

  /** This process's cgroup and each one above it. Inside a container only the topmost may exist. */
  #directories(controller: string): string[] {
    const v1 = this.#groups.find((group) => group[1]?.split(',').includes(controller));
    const group = v1 ?? this.#groups.find(([id]) => id === '0');
    if (!group) return [];
    const parts = group.slice(2).join(':').split('/').filter(Boolean);
    const mount = posix.join('sys/fs/cgroup', v1 ? controller : '');
    return Array.from({ length: parts.length + 1 }, (_, up) => posix.join(mount, ...parts.slice(0, parts.length - up)));
  }

  #read(path: string): string | undefined {
    try {
      return readFileSync(posix.join(this.#root, path), 'utf8').trim();
    } catch {
      return undefined;
    }
  }
}

function field(text: string | undefined, name: string): number | undefined {
  const line = text?.split('\n').find((candidate) => candidate.startsWith(`${name} `));
  return line === undefined ? undefined : Number(line.slice(name.length));
}
