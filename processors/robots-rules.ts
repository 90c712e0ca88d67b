import robotsParser from 'robots-parser';

// The rules are parsed for one origin and asked only about paths, so any origin will do.
const ORIGIN = 'http://site.invalid';

/**
 * One robots.txt. robots-parser picks the group and the longest match. It departs from RFC 9309 in comparing
 * percent-escapes as written, in letting Sitemap and unknown lines end a list of user agents, and in knowing no
 * exception for /robots.txt itself, so it is given the file and the paths in one spelling.
 */
export class RobotsRules {
  /** Roughly, the memory held. */
  readonly size: number;
  readonly #parsed: ReturnType<typeof robotsParser>;

  constructor(text: string) {
    const lines = text.split(/[\r\n]+/).flatMap(respellLine);
    const file = lines.join('\n');
    this.size = file.length + 100 * lines.length;
    this.#parsed = robotsParser(`${ORIGIN}/robots.txt`, file);
  }

  allows(url: URL, userAgent: string): boolean {
    if (this.size === 0 || url.pathname === '/robots.txt') return true;
    const path = respell(url.pathname + url.search)
      .replaceAll('*', '%2A')
      .replaceAll('$', '%24');
    return this.#parsed.isAllowed(ORIGIN + path, productToken(userAgent)) === true;
  }

  /** In milliseconds; 0 if there is none. */
  crawlDelay(userAgent: string): number {
    return this.size === 0
      ? 0
      : Math.max(0, Math.round((this.#parsed.getCrawlDelay(productToken(userAgent)) ?? 0) * 1000));
  }
}

/** `MyBot` from `MyBot/1.0 (+https://…)` or from `Mozilla/5.0 (compatible; MyBot/1.0)`. */
function productToken(userAgent: string): string {
  return /\bcompatible; *([\w.-]+)/i.exec(userAgent)?.[1] ?? /^[\w.-]+/.exec(userAgent)?.[0] ?? userAgent;
}

function respellLine(line: string): string[] {
  const [, name, rest = ''] = /^\s*(user-agent|allow|disallow|crawl-delay)\s*:([^#]*)/i.exec(line) ?? [];
  if (!name) return [];
  const field = name.toLowerCase();
  const value = rest.trim();
  if (field === 'crawl-delay') return [`${field}:${value}`];
  if (field === 'user-agent') return [`${field}:${/^\*(?:\s|$)/.test(value) ? '*' : productToken(value)}`];
  return [
    `${field}:${respell(value)
      .replace(/\*+/g, '*')
      .replace(/\$(?!$)/g, '%24')}`,
  ];
}

/** Escapes what must be escaped and unescapes what need not be, so that equal paths are equal text. */
function respell(path: string): string {
  const escaped = encodeURI(path).replaceAll('%25', '%').replaceAll("'", '%27');
  const query = escaped.indexOf('?');
  return escaped.replace(/%[\da-f]{2}/gi, (code, at: number) => {
    const character = String.fromCharCode(Number.parseInt(code.slice(1), 16));
    const plain = query !== -1 && at > query ? /[\w.~:/-]/ : /[\w.~-]/;
    return plain.test(character) ? character : code.toUpperCase();
  });
}
