type Library = typeof import('htmlparser2');

export type Attributes = Partial<Record<string, string>>;

const WANTED = new Set(['a', 'area', 'frame', 'iframe', 'object', 'embed', 'link', 'base', 'meta']);
const READ = new Set(['href', 'src', 'data', 'rel', 'name', 'content', 'http-equiv']);
/** Browsers take what these hold for text, but it is markup meant for clients like us. */
const FALLBACKS = new Set(['noframes', 'noembed', 'iframe']);
/** Tags that change how what follows them is read. */
const MODAL = ['script', 'style', 'title', 'textarea', 'xmp', 'plaintext', 'svg', ...FALLBACKS];
/** A run of text and of well-formed tags that mean nothing here. Anything doubtful is left to the tokenizer. */
const IRRELEVANT = new RegExp(
  `(?:[^<]+|</(?!svg)[a-z][a-z0-9]*>|<(?!(?:${[...WANTED, ...MODAL].join('|')})[ \\n/>])[a-z][a-z0-9]*` +
    `(?:[ \\n]+[a-z-]+=(?:"[^"]*"|'[^']*')){0,20} ?/?>){0,500}`,
  'iy',
);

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
export function scanHtml(library: Library, page: string, options: ScanOptions): string | undefined {
  let html = page;
  let resumeAt = 0;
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
  const tokenizer: InstanceType<Library['Tokenizer']> = new library.Tokenizer(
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
        // After a closing tag the tokenizer holds no state, so it can start afresh further on. Most of a page is
        // passed over this way, several times faster than it can be tokenized.
        if (html[end] !== '>') return;
        IRRELEVANT.lastIndex = end + 1;
        IRRELEVANT.test(html);
        if (IRRELEVANT.lastIndex - end < 16) return;
        resumeAt = IRRELEVANT.lastIndex;
        tokenizer.pause();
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
  do {
    html = html.slice(resumeAt);
    resumeAt = 0;
    tokenizer.reset();
    tokenizer.write(html);
  } while (resumeAt > 0);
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
