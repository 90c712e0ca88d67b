import type { RequestFlags } from '../flags.ts';
import { Frontier } from '../frontier.ts';
import { Run } from '../run.ts';
import { Replay } from '../stored/replay.ts';
import { UsageError } from '../usage-error.ts';
import type { Visit } from '../visit.ts';
import { readWebUrl } from '../web-url.ts';

interface CrawlFlags extends RequestFlags {
  depth?: number;
  maxPages?: number;
}

function startUrl(text: string): URL {
  const url = readWebUrl(text.trim());
  if (typeof url === 'string') throw new UsageError(`cannot start at "${text}": ${url}`);
  return url;
}

export async function crawl(texts: string[], flags: CrawlFlags): Promise<void> {
  const starts = texts.map(startUrl);
  const run = new Run(flags, { crawling: true });
  const { stored } = run;
  const replay = stored && new Replay((payload) => stored.request(payload.url, payload));
  const visited = (visit: Visit): void => frontier.visited(visit);
  const frontier = new Frontier({
    depth: flags.depth ?? Number.POSITIVE_INFINITY,
    maxPages: flags.maxPages ?? Number.POSITIVE_INFINITY,
    request: (payload) => (replay ? replay.request(payload) : run.visit(payload, visited)),
    write: (record) => {
      run.write(record);
      // A crawl that ends at its first URL should say why.
      if (record.from !== undefined) return;
      if (record.error) run.warn(`${record.url}: ${record.error}`);
      else if (record.location) run.warn(`${record.url} leads to another host; to crawl it, add ${record.location}`);
    },
  });
  await run.through(
    () => frontier.start(starts),
    replay && {
      command: 'crawl',
      identity: [...new Set(starts.map((url) => url.href))].sort(),
      visited: (visit) => replay.arrived(visit, visited),
      owed: () => replay.owed,
    },
  );
}
