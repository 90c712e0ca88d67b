import { http, links, robots } from '../../processors/index.ts';
import { isHtml } from '../../processors/response.ts';
import { loadConfig } from '../config/directory.ts';
import { ConfigError, Manager, type Processor } from '../index.ts';
import { politeDefaults, type RequestFlags } from './flags.ts';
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

/** The manager that `crawl` and `fetch` run on, and its concurrency for a host. */
export function createWebManager(flags: RequestFlags, crawling: boolean): { manager: Manager; concurrency: number } {
  try {
    // The manager reads the directory too, and gives its warnings.
    const config = loadConfig(flags.config, () => {});
    const limits = limitsFrom(flags, config.manager);
    const manager = new Manager({
      ...limits,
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
    return { manager, concurrency: concurrency > 0 ? concurrency : Number.POSITIVE_INFINITY };
  } catch (error) {
    throw error instanceof ConfigError ? new UsageError(error.message, { cause: error }) : error;
  }
}
