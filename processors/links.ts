import type { Processor } from '../src/index.ts';
import { type Attributes, scanHtml } from './html-scan.ts';
import { isWeb, parseUrl } from './request.ts';
import { type HttpResponse, isHtml, isResponse, single } from './response.ts';
import { BOOLEAN, settingsReader } from './settings.ts';

export interface LinksSettings {
  /** Whether links marked nofollow are left out. Default: true. */
  nofollow?: boolean;
}

export interface LinksResponse extends HttpResponse {
  /** Absolute http and https URLs without fragments, each once, in the page's order. */
  links: string[];
  title?: string;
}

const TARGETS: Partial<Record<string, string>> = {
  a: 'href',
  area: 'href',
  link: 'href',
  frame: 'src',
  iframe: 'src',
  embed: 'src',
  object: 'data',
};
/** A `<link>` of these kinds names a part of this page or a service, not another page. */
const NOT_A_PAGE = /stylesheet|icon|preload|preconnect|prefetch|manifest|pingback|webmention|apple-touch/i;
const NOFOLLOW = /(?:^|[\s,])nofollow(?:$|[\s,])/i;
const FOLLOW_NONE = /(?:^|[\s,])nofollow(?:$|[\s,])|(?:^|,) ?none ?(?:$|,)/i;

/** Adds a page's `links` and `title` to its response. It goes after `http()`. */
export function links(settings: LinksSettings = {}): Processor {
  const settingsOf = settingsReader('links', { nofollow: BOOLEAN }, settings);
  let library: typeof import('htmlparser2') | undefined;
  return {
    name: 'links',
    async func(task): Promise<LinksResponse | undefined> {
      const response = task.result;
      if (!isResponse(response)) return undefined;
      const own = settingsOf(task);
      if (!own) return undefined;
      if (!isHtml(response.type) || typeof response.body !== 'string') return { ...response, links: [] };
      library ??= await import('htmlparser2');
      const page = new Page(response, own.nofollow ?? true);
      const title = scanHtml(library, response.body, {
        xhtml: response.type !== 'text/html',
        onTag: (name, attributes) => page.read(name, attributes),
      });
      return { ...response, links: page.links(), ...(title !== undefined && { title }) };
    },
  };
}

/** Gathers links as written and resolves them at the end, since `<base>` and nofollow also cover earlier ones. */
class Page {
  readonly #url: string;
  readonly #obeysNofollow: boolean;
  readonly #targets = new Set<string>();
  #base: string | undefined;
  #nofollow: boolean;

  constructor({ url, finalUrl, headers }: HttpResponse, obeysNofollow: boolean) {
    this.#url = finalUrl ?? url;
    this.#obeysNofollow = obeysNofollow;
    this.#nofollow = [headers['x-robots-tag'] ?? []].flat().some(headerForbids);
    this.#add(refreshTarget(single(headers.refresh)));
  }

  read(tag: string, attributes: Attributes): void {
    const { rel, content } = attributes;
    if (tag === 'base') {
      this.#base ??= attributes.href;
    } else if (tag === 'meta') {
      if (attributes['http-equiv']?.toLowerCase() === 'refresh') this.#add(refreshTarget(content));
      if (attributes.name?.toLowerCase() === 'robots' && forbids(content ?? '')) this.#nofollow = true;
    } else if (!rel || !((this.#obeysNofollow && NOFOLLOW.test(rel)) || (tag === 'link' && NOT_A_PAGE.test(rel)))) {
      this.#add(attributes[TARGETS[tag] ?? '']);
    }
  }

  links(): string[] {
    if (this.#nofollow && this.#obeysNofollow) return [];
    const stated = this.#base === undefined ? undefined : parseUrl(this.#base, this.#url);
    const base = stated && !/^(?:data|javascript):/.test(stated.href) ? stated.href : this.#url;
    const found = new Set<string>();
    for (const target of this.#targets) {
      const url = parseUrl(target, base);
      if (!url || !isWeb(url)) continue;
      const { href } = url;
      found.add(href.includes('#') ? href.slice(0, href.indexOf('#')) : href);
    }
    return [...found];
  }

  #add(target: string | undefined): void {
    if (target === undefined) return;
    // Links that differ only in their fragments are resolved once. The # stays, so that a space before it does.
    const hash = target.indexOf('#');
    this.#targets.add(hash === -1 ? target : target.slice(0, hash + 1));
  }
}

function forbids(directives: string): boolean {
  return FOLLOW_NONE.test(directives.replace(/\s+/g, ' '));
}

/** `otherbot: nofollow` is for that crawler alone, whereas `max-snippet: 20, nofollow` is for all. */
function headerForbids(value: string): boolean {
  return !/^\s*(?!max-|unavailable_after)[\w-]+\s*:/i.test(value) && forbids(value);
}

/** The URL in `5; url=next.html`. */
function refreshTarget(content: string | undefined): string | undefined {
  const target = /^[\d.]+[\s;,]+(?:url\s*=\s*)?(.*)/is.exec(content?.trim() ?? '')?.[1];
  if (!target) return undefined;
  const quote = target[0];
  return quote === '"' || quote === "'" ? target.split(quote, 2)[1] : target;
}
