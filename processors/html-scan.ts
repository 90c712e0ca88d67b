type Library = typeof import('htmlparser2');

export type Attributes = Partial<Record<string, string>>;

const WANTED = new Set(['a', 'area', 'frame', 'iframe', 'object', 'embed', 'link', 'base', 'meta']);
const READ = new Set(['href', 'src', 'data', 'rel', 'name', 'content', 'http-equiv']);
/** Browsers take what these hold for text, but it is markup meant for clients like us. */
const FALLBACKS = new Set(['noframes', 'noembed', 'iframe']);

export interface ScanOptions {
  xhtml: boolean;
  onTag(name: string, attributes: Attributes): void;
  /** Set while reading the inside of a fallback element, whose own fallbacks are left alone to bound the work. */
  nested?: boolean;
}

/**
 * Reports the tags that can lead to another page, and returns the title. This drives the tokenizer alone, with entities
 * off: no stack of open elements is needed, and few of a page's bytes are in a value that has to be decoded.
 */
export function scanHtml(library: Library, html: string, options: ScanOptions): string | undefined {
  let tag = '';
  let attributes: Attributes | undefined;
  let attribute = '';
  let value = '';
  let title: string | undefined;
  let svgDepth = 0;

  const endTag = () => {
    if (attributes) options.onTag(tag, attributes);
    attributes = undefined;
  };
  const ignore = () => {};
  const tokenizer = new library.Tokenizer(
    { decodeEntities: false, recognizeSelfClosing: options.xhtml },
    {
      onopentagname(start, end) {
        tag = html.slice(start, end).toLowerCase();
        attributes = WANTED.has(tag) ? {} : undefined;
        if (tag === 'svg') svgDepth++;
      },
      onattribname(start, end) {
        if (attributes) attribute = html.slice(start, end).toLowerCase();
        value = '';
      },
      onattribdata(start, end) {
        if (attributes) value += html.slice(start, end);
      },
      onattribend() {
        if (attributes && READ.has(attribute)) attributes[attribute] ??= decodeAttribute(library, value);
      },
      onopentagend: endTag,
      onselfclosingtag() {
        endTag();
        if (tag === 'svg') svgDepth--;
        if (options.xhtml) tag = '';
      },
      onclosetag(start, end) {
        if (svgDepth > 0 && html.slice(start, end).toLowerCase() === 'svg') svgDepth--;
        tag = '';
      },
      ontext(start, end) {
        if (tag === 'title') {
          if (svgDepth === 0) title ??= decodeTitle(library, html.slice(start, end));
        } else if (tag.length > 5 && FALLBACKS.has(tag) && !options.nested) {
          scanHtml(library, html.slice(start, end), { ...options, nested: true });
        }
      },
      isInForeignContext: () => svgDepth > 0,
      onattribentity: ignore,
      oncdata: ignore,
      oncomment: ignore,
      ondeclaration: ignore,
      onend: ignore,
      onprocessinginstruction: ignore,
      ontextentity: ignore,
    },
  );
  tokenizer.write(html);
  tokenizer.end();
  return title;
}

function decodeAttribute({ Parser }: Library, raw: string): string {
  if (!raw.includes('&')) return raw;
  let decoded = raw;
  new Parser({
    onattribute(_, value) {
      decoded = value;
    },
  }).end(`<a b="${raw.replaceAll('"', '&quot;')}">`);
  return decoded;
}

function decodeTitle({ Parser }: Library, raw: string): string {
  let decoded = '';
  new Parser({
    ontext(text) {
      decoded += text;
    },
  }).end(raw.replaceAll('<', '&lt;'));
  // The round trip makes a copy: a slice would keep the whole page in memory.
  return Buffer.from(decoded.replace(/[\t\n\f\r ]+/g, ' ').trim()).toString();
}
