import { readWebUrl } from '../web-url.ts';
import { MAX_LINE, readLines } from './lines.ts';
import { columnsAbove, type Header, isUrlName, readHeader, splitRow } from './table.ts';

/** A URL as the list spells it, or a line that holds none. */
export type Entry = { url: string; host: string } | { line: number; problem: string; text: string };

interface Line {
  number: number;
  text: string;
}

const COMMENT = /^(#|\/\/\s)/;
const MAX_TITLE_LINES = 50;
const MAX_ROW_LINES = 200;

/** Tells the form of a list from its content, since a pipe has no file name and an export often has the wrong one. */
class ListParser {
  #entries: Entry[] = [];
  #count = 0;
  #header: Header | undefined;
  /** Lines before the first URL. They are a title if a header follows, and mistakes if none does. */
  #title: Line[] | undefined = [];
  /** The lines of a row whose quoted cell is still open. */
  #row: Line[] = [];

  read(lines: string[]): Entry[] {
    for (const text of lines) this.#line({ number: ++this.#count, text });
    return this.#entries.splice(0);
  }

  end(): Entry[] {
    this.#endTitle();
    while (this.#row.length > 0) this.#dropRow();
    return this.#entries;
  }

  #line(line: Line): void {
    if (line.text.length > MAX_LINE) this.#reject(line, 'longer than 1 MiB');
    else if (this.#header && this.#header.width > 1) this.#tableLine(line, this.#header);
    else this.#looseLine(line);
  }

  #looseLine(line: Line): void {
    // trim() also drops the byte-order mark of a file that was appended to another.
    const text = line.text.trim();
    const header = /^(https?:|\{)/i.test(text) ? undefined : readHeader(line.text.replace(/^\uFEFF/, ''));
    if (header && (this.#title || header.width === 1 || line.number <= MAX_TITLE_LINES)) {
      this.#header = header;
      this.#title = undefined;
      return;
    }
    if (isBlank(text) || COMMENT.test(text)) return;

    if (this.#title) {
      if (/^\[\s*($|[{"])/.test(text))
        throw new Error('the list is a JSON array; `jq -c ".[]"` makes JSON Lines of it');
      const above = this.#title.at(-1);
      const names = above && !text.startsWith('{') && columnsAbove(above.text, line.text);
      if (names)
        throw new Error(`line ${above.number} has no column named "url", only: ${names.join(', ').slice(0, 200)}`);
      if (!/^("?https?:\/\/|\{)/i.test(text) && this.#title.length < MAX_TITLE_LINES) {
        this.#title.push(line);
        return;
      }
      this.#endTitle();
    }
    this.#value(line);
  }

  #endTitle(): void {
    for (const line of this.#title ?? []) this.#value(line);
    this.#title = undefined;
  }

  #value(line: Line): void {
    const text = line.text.trim();
    if (!/^["{]/.test(text)) {
      this.#accept(line, text.replace(/\s#(\s.*)?$/, '').trimEnd());
      return;
    }
    let value: unknown;
    try {
      value = JSON.parse(text);
    } catch {
      // Not a JSON string, but perhaps a quoted cell.
      const cells = text.startsWith('"') ? splitRow(text, ',') : 'broken';
      if (typeof cells !== 'string' && cells.length === 1) this.#accept(line, cells[0] ?? '');
      else
        this.#reject(line, text.startsWith('{') ? 'not one JSON object' : 'a table needs a header with a "url" column');
      return;
    }
    if (typeof value === 'object' && value !== null) {
      value = 'url' in value ? value.url : Object.entries(value).find(([key]) => isUrlName(key))?.[1];
    }
    if (typeof value === 'string') this.#accept(line, value.trim());
    else this.#reject(line, 'no text under a "url" key');
  }

  #tableLine(line: Line, { delimiter, width, column, numbered }: Header): void {
    const first = this.#row[0] ?? line;
    if (first === line) {
      const text = line.text.trim();
      if (isBlank(text) || (COMMENT.test(text) && !(numbered && text.includes(delimiter)))) return;
    }
    this.#row.push(line);
    const mayClose = first === line || line.text.includes('"');
    const cells = mayClose ? splitRow(this.#row.map(({ text }) => text).join('\n'), delimiter) : 'open';
    if (cells === 'open' && this.#row.length < MAX_ROW_LINES) return;
    if (typeof cells === 'string') {
      this.#dropRow();
      return;
    }
    this.#row = [];
    const url = cells[column] ?? '';
    if (isUrlName(url)) return;
    // The surplus may be the rest of a URL with a comma in it.
    if (cells.slice(width).some(Boolean))
      this.#reject(first, `more cells than the header; quote any that holds "${delimiter}"`);
    else if (url === '') this.#reject(first, 'the "url" cell is empty');
    else this.#accept(first, url);
  }

  /** A stray quote costs its own line only: the lines that it swallowed are read again. */
  #dropRow(): void {
    const [first, ...rest] = this.#row.splice(0);
    if (first) this.#reject(first, 'its quotes do not match');
    for (const line of rest) this.#line(line);
  }

  #accept(line: Line, text: string): void {
    // Which code page the bytes were in cannot be known, and a guess would fetch another URL.
    const url = text.includes('\uFFFD') ? 'not UTF-8; save the list as UTF-8' : readWebUrl(text);
    if (typeof url === 'string') this.#reject(line, url);
    else this.#entries.push({ url: text, host: url.host });
  }

  #reject({ number, text }: Line, problem: string): void {
    this.#entries.push({ line: number, problem, text: text.length > 100 ? `${text.slice(0, 100)}…` : text });
  }
}

/** Also true of a spreadsheet's empty row, and of the end-of-file mark of DOS. */
function isBlank(text: string): boolean {
  return /^[\s\p{Cc},;|"]*$/u.test(text);
}

/** Streams a list of URLs: plain lines, a table with a `url` column, or JSON Lines. */
export async function* readUrlList(source: AsyncIterable<Buffer>): AsyncGenerator<Entry[]> {
  const parser = new ListParser();
  for await (const lines of readLines(source)) yield parser.read(lines);
  yield parser.end();
}
