import type * as StringWidth from 'string-width';
import { formatSpan } from '../../time/span.ts';
import { formatCount } from '../report/format.ts';
import { printable } from '../report/printable.ts';
import { redact } from '../report/redact.ts';

/** Numbers line up to the right. */
export type Cell = string | number;

const WIDEST = 40;
const LONGEST_LINE = 400;

/** The columns that text takes in a terminal. Most is ASCII, and needs no tables to be loaded. */
function stringWidth(text: string): number {
  return /^[ -~]*$/.test(text) ? text.length : (require('string-width') as typeof StringWidth).default(text);
}

export const safe = (text: string): string => printable(redact(text));
export const ago = (at: number, now: number): string => (now - at < 1000 ? 'just now' : `${formatSpan(now - at)} ago`);

/** One line. JSON itself leaves some of the characters that a terminal obeys unescaped. */
export const toJson = (value: unknown): string => printable(JSON.stringify(value));

export function print(lines: string[]): void {
  process.stdout.write(lines.map((line) => `${line}\n`).join(''));
}

/** Cuts text to so many columns of a terminal. */
export function cut(text: string, width: number): string {
  if (stringWidth(text.slice(0, 8 * width)) <= width && text.length <= 8 * width) return text;
  let [kept, used] = ['', 0];
  for (const char of text.slice(0, 8 * width)) {
    used += stringWidth(char);
    if (used >= width) break;
    kept += char;
  }
  return `${kept}…`;
}

export function table(head: string[], rows: Cell[][]): string[] {
  const last = head.length - 1;
  const texts = [head, ...rows].map((row) =>
    row.map((cell, column) =>
      typeof cell === 'number' ? formatCount(cell) : cut(safe(cell), column === last ? LONGEST_LINE : WIDEST),
    ),
  );
  const widths = head.map((_, column) =>
    texts.reduce((most, row) => Math.max(most, stringWidth(row[column] ?? '')), 0),
  );
  const right = head.map((title, column) => title === 'USED' || typeof rows[0]?.[column] === 'number');
  const pad = (text: string, column: number): string => {
    const gap = ' '.repeat((widths[column] as number) - stringWidth(text));
    return right[column] ? gap + text : text + gap;
  };
  return texts.map((row) => row.map(pad).join('  ').trimEnd());
}
