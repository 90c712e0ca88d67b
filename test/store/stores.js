import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { Manager } from '../../src/index.ts';
import { MemoryStore } from '../../src/store/memory/memory-store.ts';
import { folder } from '../programs.js';
import { service } from '../services.js';
import { scratchOn } from './databases.js';

const onServer = (kind, server) => ({ kind, shared: true, missing: !server, create: () => scratchOn(server) });

/** Each kind's `create()` gives the `store` option for an empty store that goes when the test ends. */
export const STORES = [
  { kind: 'memory', shared: false, create: async () => new MemoryStore() },
  { kind: 'sqlite', shared: true, create: async () => `sqlite:${join(folder(), 'jobs.db')}` },
  onServer('postgres', await service('postgres')),
  onServer('mysql', await service('mysql')),
];

export const SERVERS = STORES.filter(({ kind }) => kind === 'postgres' || kind === 'mysql');

/** Makes managers on one new store. They are stopped when the test ends, which fails if one had an `error`. */
export async function fleetOn({ create }) {
  const store = await create();
  const managers = [];
  const errors = [];
  onTestFinished(async () => {
    await Promise.all(managers.map((manager) => manager.stop({ timeout: 0 })));
    if (errors.length > 0) throw errors[0];
  });
  const make = (options) => {
    const manager = new Manager({ config: false, store, pollInterval: 20, backoff: 0, ...options });
    manager.on('error', (error) => errors.push(error)).on('taskFailed', () => {});
    managers.push(manager);
    return manager;
  };
  return Object.assign(make, { store, errors });
}

export const until = (check) => vi.waitUntil(check, { timeout: 30_000, interval: 5 });
export const reaches = (manager, id, status) => until(async () => (await manager.getTask(id))?.status === status);
export const aborted = (task) =>
  new Promise((_, reject) => task.signal.addEventListener('abort', () => reject(task.signal.reason)));

/** A promise with its `open`. */
export function latch() {
  let open;
  const promise = new Promise((resolve) => {
    open = resolve;
  });
  return Object.assign(promise, { open });
}
