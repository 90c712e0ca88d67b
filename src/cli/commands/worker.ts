import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { duration } from '../../config/checks.ts';
import { loadConfig } from '../../config/directory.ts';
import { ConfigError, messageOf, StoreError } from '../../errors.ts';
import { Manager } from '../../index.ts';
import { Inspector } from '../../inspect/inspector.ts';
import { serveMetrics } from '../operate/metrics-server.ts';
import { plural } from '../report/format.ts';
import { printable } from '../report/printable.ts';
import { redact } from '../report/redact.ts';
import { storeFrom } from '../store-option.ts';
import { UsageError } from '../usage-error.ts';

interface WorkerFlags {
  store?: string;
  config?: string;
  drainTimeout: number | string;
  metricsPort?: number;
  metricsHost: string;
}

type Handlers = Parameters<Manager['use']>[0];

/** Under npm one Ctrl-C arrives twice, from the terminal and from npm. */
const ECHO = 1000;

function log(message: string): void {
  process.stderr.write(`${printable(redact(message))}\n`);
}

async function importModule(path: string): Promise<unknown> {
  if (!/\.[cm]?ts$/.test(path)) return import(pathToFileURL(path).href);
  const { createJiti } = await import('jiti');
  return createJiti(path, { fsCache: false, interopDefault: false }).import(path);
}

async function loadHandlers(file: string): Promise<Handlers> {
  const path = resolve(file);
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) throw new UsageError(`there is no module at ${file}`);
  let loaded: { default?: { __esModule?: boolean; default?: unknown } };
  try {
    loaded = (await importModule(path)) as typeof loaded;
  } catch (cause) {
    throw new Error(`cannot load ${file}: ${(cause as Error | undefined)?.stack ?? messageOf(cause)}`, { cause });
  }
  // A module that was compiled to CommonJS has its default export one level down.
  const handlers = loaded.default?.__esModule ? loaded.default.default : loaded.default;
  if (typeof handlers !== 'object' || !handlers || Array.isArray(handlers) || Object.keys(handlers).length === 0) {
    throw new UsageError(`the default export of ${file} must map names to handlers, as in { resize: (task) => … }`);
  }
  return handlers as Handlers;
}

/** Resolves once it has drained after a signal, and rejects if the store turns out to be unusable. */
function serve(manager: Manager, timeout: number): Promise<void> {
  return new Promise((done, fail) => {
    let signalledAt: number | undefined;
    const drain = (signal: string): void => {
      if (signalledAt === undefined) {
        signalledAt = performance.now();
        log(`${signal}: waiting up to ${timeout / 1000}s for ${plural(manager.stats()[1], 'running task')}`);
        manager.stop({ timeout }).then(done, fail);
      } else if (performance.now() - signalledAt > ECHO) manager.stop({ timeout: 0 }).then(done, fail);
    };
    process.on('SIGINT', drain).on('SIGTERM', drain);
    manager.on('taskFailed', (task) => log(`Task ${task.id} (${task.name}) failed: ${messageOf(task.error)}`));
    manager.on('error', (error) => {
      if (error instanceof StoreError && error.code === 'ERR_TASKAGER_STORE_UNUSABLE') fail(error);
      else log(messageOf(error));
    });
  });
}

export async function worker(file: string, flags: WorkerFlags): Promise<void> {
  let manager: Manager | undefined;
  try {
    const timeout = duration(flags.drainTimeout, '--drain-timeout');
    const store = storeFrom(flags.store, loadConfig(flags.config, () => {}).manager);
    if (store === undefined) throw new UsageError('a worker needs a store: give --store, or set TASKAGER_STORE');
    const handlers = await loadHandlers(file);
    let inspector: Inspector;
    const { metricsPort, metricsHost } = flags;
    // Node takes an empty host for every address.
    if (metricsHost === '') throw new UsageError('--metrics-host is empty');
    const metrics =
      metricsPort === undefined ? undefined : await serveMetrics(metricsPort, metricsHost, () => inspector);
    manager = new Manager({ config: flags.config, store: store as string, autostart: true }).use(handlers);
    if (metrics) inspector = new Inspector(manager);
    const served = serve(manager, timeout);
    log(`Worker ${process.pid} runs ${Object.keys(handlers).join(', ')}`);
    if (metrics) log(`Metrics at ${metrics}`);
    await served;
    log('Stopped');
  } catch (error) {
    await manager?.stop({ timeout: 0 });
    throw error instanceof ConfigError ? new UsageError(error.message, { cause: error }) : error;
  } finally {
    // The module may have connections or timers open, and so may a handler that ignored its signal.
    setImmediate(() => process.stdout.write('', () => process.stderr.write('', () => process.exit())));
  }
}
