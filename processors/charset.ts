import { isAscii, isUtf8 } from 'node:buffer';
import { TextDecoder } from 'node:util';
import { isHtml } from './response.ts';

// The HTML standard asks for the meta tag within 1024 bytes, but browsers find a later one too.
const PRESCAN_BYTES = 4096;
const CHARSET = /charset\s*=\s*["']?\s*([\w:.-]+)/i;
const TEXT_TYPE = /^text\/|[/+](?:json|xml|yaml)$|\/(?:x-)?(?:javascript|ecmascript|ndjson|jsonl|www-form-urlencoded)$/;

export function isText(type: string): boolean {
  return TEXT_TYPE.test(type);
}

/** The type of a body that came without one. */
export function sniffType(data: Buffer): string {
  const start = data.toString('utf8', 0, 512);
  return /^\s*<(?:!--|(?:!doctype html|html|head|title|body|script|div|h1|p|a)[\s>])/i.test(start) ? 'text/html' : '';
}

/** Decodes by the byte-order mark, else the header, else the document's own word, else as UTF-8 if it is that. */
export function decodeText(data: Buffer, type: string, contentType = ''): string {
  const decoder = fromMark(data) ?? decoderFor(CHARSET.exec(contentType)?.[1]) ?? fromDocument(data, type);
  if ((!decoder || decoder.encoding === 'utf-8') && isAscii(data)) return data.toString('latin1');
  if (decoder?.encoding === 'utf-8') return decoder.decode(data);
  if (!decoder && isUtf8(data)) return data.toString();
  const legacy = decoder ?? new TextDecoder(type.endsWith('json') ? 'utf-8' : 'windows-1252');
  // Without `stream`, some Node versions take a short cut that reads windows-1252 as ISO 8859-1.
  return legacy.decode(data, { stream: true }) + legacy.decode();
}

function fromMark(data: Buffer): TextDecoder | undefined {
  if (data[0] === 0xef && data[1] === 0xbb && data[2] === 0xbf) return decoderFor('utf-8');
  if (data[0] === 0xff && data[1] === 0xfe) return decoderFor('utf-16le');
  if (data[0] === 0xfe && data[1] === 0xff) return decoderFor('utf-16be');
  return undefined;
}

function fromDocument(data: Buffer, type: string): TextDecoder | undefined {
  if (!isHtml(type) && !type.endsWith('xml')) return undefined;
  const head = data.toString('latin1', 0, PRESCAN_BYTES);
  let decoder: TextDecoder | undefined;
  if (isHtml(type)) {
    for (const [tag] of head.matchAll(/<!--.*?(?:-->|$)|<meta[\s/][^>]*/gis)) {
      // A tag with a name is about something else, even where its content mentions a charset.
      if (tag[1] === '!' || /\s(?:name|property)\s*=/i.test(tag)) continue;
      decoder = decoderFor(CHARSET.exec(tag)?.[1]);
      if (decoder) break;
    }
  }
  decoder ??= decoderFor(/^<\?xml[^>]*?encoding\s*=\s*["']([\w:.-]+)/.exec(head)?.[1]);
  // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
  return decoder?.encoding.startsWith('utf-16') ? decoderFor('utf-8') : decoder;
}

function decoderFor(label: string | undefined): TextDecoder | undefined {
  try {
    return label === undefined ? undefined : new TextDecoder(label);
  } catch {
    return undefined;
  }
}
