import type { Payload, UrlRecord, Visit } from './visit.ts';
import { channelOf, readWebUrl } from './web-url.ts';

const MAX_REDIRECTS = 10;

/** A URL that was given or found, and is owed one line. `hops` are the URLs that its redirects have led through. */
interface Line {
  url: string;
  from: string | undefined;
  hops: string[];
  ms: number;
}

interface Page {
  depth: number;
  /** False while it is known only as the target of a redirect. */
  listed: boolean;
  waiting: Line[] | undefined;
  record?: UrlRecord;
  /** Kept only under a depth limit, in case a shorter way here turns up. */
  links?: string[];
}

interface Settings {
  depth: number;
  maxPages: number;
  /** Asks for a URL, without following redirects. The outcome comes back through `visited`. */
  request(payload: Payload): void;
  write(record: UrlRecord): void;
}

/**
 * Decides which URLs a crawl asks for. The target of a redirect is a request of its own, so it passes robots.txt and
 * is asked for once however many links and redirects lead there. Their lines are all made from that one answer.
 */
export class Frontier {
  readonly #pages = new Map<string, Page>();
  readonly #hosts = new Set<string>();
  readonly #settings: Settings;
  #listed = 0;

  constructor(settings: Settings) {
    this.#settings = settings;
  }

  start(urls: URL[]): void {
    for (const url of urls) this.#hosts.add(channelOf(url));
    for (const url of urls) this.#found(url.href, undefined, 0);
  }

  visited({ record, links }: Visit): void {
    const page = this.#pages.get(record.url);
    if (!page) return;
    const { waiting = [] } = page;
    page.record = record;
    page.waiting = undefined;
    if (Number.isFinite(this.#settings.depth)) page.links = links;
    for (const line of waiting) this.#follow(line, record.url, page.depth);
    // A body is kept only for a line that may yet be owed.
    if (page.listed) record.body = record.bodyEncoding = undefined;
    for (const link of links) this.#found(link, record.url, page.depth + 1);
  }

  #inScope(link: string | undefined): string | undefined {
    if (link === undefined || this.#pages.has(link)) return link;
    const url = readWebUrl(link);
    return typeof url !== 'string' && this.#hosts.has(url.host) ? url.href : undefined;
  }

  #found(link: string, from: string | undefined, depth: number): void {
    const url = depth <= this.#settings.depth ? this.#inScope(link) : undefined;
    if (url === undefined) return;
    if (this.#pages.get(url)?.listed) {
      this.#reach(url, depth);
    } else if (this.#listed < this.#settings.maxPages) {
      this.#listed++;
      this.#follow({ url, from, hops: [], ms: 0 }, url, depth);
    }
  }

  /** Answers arrive in any order, so the first way found to a page need not be the shortest. */
  #reach(url: string, depth: number): void {
    const page = this.#pages.get(url);
    if (!page || page.depth <= depth) return;
    page.depth = depth;
    const target = this.#inScope(page.record?.location);
    if (target) this.#reach(target, depth);
    for (const link of page.links ?? []) this.#found(link, url, depth + 1);
  }

  #follow(line: Line, url: string, depth: number): void {
    let page = this.#pages.get(url);
    if (!page) {
      page = { depth, listed: false, waiting: [] };
      this.#pages.set(url, page);
      this.#settings.request({ url });
    }
    page.listed ||= url === line.url;
    this.#reach(url, depth);
    if (!page.record) {
      page.waiting?.push(line);
      return;
    }
    const target = this.#inScope(page.record.location);
    line.hops.push(url);
    line.ms += page.record.ms ?? 0;
    if (target === undefined) this.#write(line, page.record);
    else if (line.hops.includes(target)) this.#write(line, { url, error: 'the redirects form a loop' });
    else if (line.hops.length > MAX_REDIRECTS)
      this.#write(line, { url, error: `more than ${MAX_REDIRECTS} redirects` });
    else this.#follow(line, target, page.depth);
  }

  #write({ url, from, ms }: Line, last: UrlRecord): void {
    const finalUrl = last.url === url ? undefined : last.url;
    this.#settings.write({ ...last, url, from, finalUrl, ms: last.ms === undefined ? undefined : ms });
  }
}
