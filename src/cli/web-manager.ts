import { resolve } from 'node:path';
import { http, links, robots } from '../../processors/index.ts';
import { isHtml } from '../../processors/response.ts';
import { loadConfig } from '../config/directory.ts';
import { ConfigError, Manager, type Processor } from '../index.ts';
import { politeDefaults, type RequestFlags } from './flags.ts';
import { storeFrom } from './store-option.ts';
import { ownWorkerId } from './stored/worker-id.ts';
import { UsageError } from './usage-error.ts';
import { channelOf } from './web-url.ts';

/** The constructor beats the config directory, so it is given a polite default only where the directory has none. */
function limitsFrom(flags: RequestFlags, configured: object): Record<string, unknown> {
  const { ratelimit, concurrency, maxTasks, timeout, attempts } = flags;
  const flagged: Record<string, unknown> = { ratelimit, concurrency, maxTasks, timeout, attempts };
  const stated = new Map(Object.entries(configured).map(([name, value]) => [name.toLowerCase(), value]));
  return Object.fromEntries(
    Object.entries(politeDefaults).map(([name, polite]) => [
      name,
      flagged[name] ?? stated.get(name.toLowerCase()) ?? polite,
    ]),
  );
}

/** Puts the command's processors in the directory's flow: where that names `http`, else at its end. */
function joinFlow(manager: Manager, configured: readonly Processor[], own: Processor[]): void {
  const place = configured.findIndex(({ name }) => name === 'http');
  const isKept = ({ name }: Processor) => !['robots', 'http', 'links'].includes(name);
  const next = place < 0 ? undefined : configured.slice(place).find(isKept);
  for (const processor of configured) if (!isKept(processor)) manager.removeProcessor(processor.name);
  for (const processor of own) manager.addProcessor(processor, next?.name, next && 'before');
}

/** Short, so that the others soon take over from a process that dies on another machine, and soon see its links. */
function storeSettings(store: unknown, configured: object): object {
  const stated = new Set(Object.keys(configured).map((name) => name.toLowerCase()));
  const timing = Object.entries({ lease: '10s', pollInterval: 100 }).filter(
    ([name]) => !stated.has(name.toLowerCase()),
  );
  return { ...Object.fromEntries(timing), store, workerId: ownWorkerId() };
}

interface WebManager {
  manager: Manager;
  /** For one host. */
  concurrency: number;
  hasStore: boolean;
}

/** The manager that `crawl` and `fetch` run on. */
export function createWebManager(flags: RequestFlags, crawling: boolean): WebManager {
  try {
    // The manager reads the directory too, and gives its warnings.
    const config = loadConfig(flags.config, () => {});
    const limits = limitsFrom(flags, config.manager);
    const store = storeFrom(flags.store, config.manager);
    const file = typeof store === 'string' && /^sqlite:(?:\/\/)?(.+?)(?:\?sync=.*)?$/is.exec(store)?.[1];
    if (file && flags.out && resolve(file) === resolve(flags.out)) {
      throw new UsageError('the results would overwrite the store; write them to another file');
    }
    const manager = new Manager({
      ...limits,
      ...(store !== undefined && storeSettings(store, config.manager)),
      config: flags.config,
      autostart: true,
      returnxargs: true,
      // As task options, these beat the directory's. A crawl queues the target of a redirect itself.
      options: { headers: flags.header, http: { maxBytes: flags.maxBytes, maxRedirects: crawling ? 0 : undefined } },
    });
    const keepBody = flags.body || config.process.length > 0 ? undefined : isHtml;
    // `timeout` is the only time limit.
    const request = http({ channelOf, keepBody, maxTime: Number.MAX_SAFE_INTEGER });
    joinFlow(manager, config.process as Processor[], crawling ? [robots(), request, links()] : [request, links()]);
    const concurrency = Number(limits.concurrency);
    return {
      manager,
      concurrency: concurrency > 0 ? concurrency : Number.POSITIVE_INFINITY,
      hasStore: store !== undefined,
    };
  } catch (error) {
    throw error instanceof ConfigError ? new UsageError(error.message, { cause: error }) : error;
  }
}
