import type { RequestFlags } from '../flags.ts';
import { Frontier } from '../frontier.ts';
import { Run } from '../run.ts';
import { UsageError } from '../usage-error.ts';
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
  const frontier = new Frontier({
    depth: flags.depth ?? Number.POSITIVE_INFINITY,
    maxPages: flags.maxPages ?? Number.POSITIVE_INFINITY,
    request: (payload) => run.visit(payload, (visit) => frontier.visited(visit)),
    write: (record) => {
      run.write(record);
      // A crawl that ends at its first URL should say why.
      if (record.from !== undefined) return;
      if (record.error) run.warn(`${record.url}: ${record.error}`);
      else if (record.location) run.warn(`${record.url} leads to another host; to crawl it, add ${record.location}`);
    },
  });
  await run.through(() => frontier.start(starts));
}
