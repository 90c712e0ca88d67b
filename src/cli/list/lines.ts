import { TextDecoder } from 'node:util';

export const MAX_LINE = 1024 * 1024;

const SIGNATURES: [hex: string, what: string][] = [
  ['504b0304', 'a zip file or a spreadsheet; save it as CSV'],
  ['d0cf11e0', 'a spreadsheet; save it as CSV'],
  ['1f8b', 'compressed; unpack it, as in "zcat list.gz | taskager fetch -"'],
  ['fffe0000', 'in UTF-32; save it as UTF-8'],
  ['0000feff', 'in UTF-32; save it as UTF-8'],
];

function decoderFor(head: Buffer): TextDecoder {
  const hex = head.toString('hex', 0, 4);
  const refused = SIGNATURES.find(([signature]) => hex.startsWith(signature));
  if (refused) throw new Error(`the list is ${refused[1]}`);
  // With no byte-order mark, UTF-16 shows by the zero half of its ASCII characters.
  if (/^(fffe|..00..00)/.test(hex)) return new TextDecoder('utf-16le');
  if (/^(feff|00..00)/.test(hex)) return new TextDecoder('utf-16be');
  return new TextDecoder('utf-8');
}

async function* decode(source: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  let head = Buffer.alloc(0);
  for await (const chunk of source) {
    if (decoder) {
      yield decoder.decode(chunk, { stream: true });
      continue;
    }
    head = Buffer.concat([head, chunk]);
    if (head.length < 4) continue;
    decoder = decoderFor(head);
    yield decoder.decode(head, { stream: true });
  }
  yield decoder ? decoder.decode() : decoderFor(head).decode(head);
}

/**
 * Yields the lines of a text in batches, as they arrive. Unlike `readline`, it does not keep an endless line:
 * one that is too long comes out cut short, but still longer than MAX_LINE.
 */
export async function* readLines(source: AsyncIterable<Buffer>): AsyncGenerator<string[]> {
  let unfinished = '';
  let afterReturn = false;
  for await (const text of decode(source)) {
    if (text === '') continue;
    const lines = (afterReturn && text[0] === '\n' ? text.slice(1) : text).split(/\r\n|\n|\r/);
    afterReturn = text.endsWith('\r');
    lines[0] = unfinished.length > MAX_LINE ? unfinished : unfinished + lines[0];
    unfinished = lines.pop() ?? '';
    yield lines;
  }
  if (unfinished !== '') yield [unfinished];
}
