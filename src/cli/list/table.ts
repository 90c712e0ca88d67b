import { parse } from 'csv-parse/sync';

const DELIMITERS = ['\t', ';', ',', '|'];

export interface Header {
  delimiter: string;
  width: number;
  /** Where the URLs are. */
  column: number;
  /** The first column is named "#", so a row may begin with one and be no comment. */
  numbered: boolean;
}

/** Splits one record. 'open' means that a quoted cell goes on in the next line. */
export function splitRow(text: string, delimiter: string, relax = false): string[] | 'open' | 'broken' {
  if (!text.includes('"')) return text.split(delimiter).map((cell) => cell.trim());
  try {
    const [cells = []] = parse(text, { delimiter, trim: true, relax_quotes: relax });
    return cells.map((cell) => cell.trim());
  } catch (error) {
    const { code } = error as { code?: string };
    if (code === 'CSV_QUOTE_NOT_CLOSED') return 'open';
    // A quote inside an unquoted cell, as in 5" disk, can only be text.
    return code === 'INVALID_OPENING_QUOTE' && !relax ? splitRow(text, delimiter, true) : 'broken';
  }
}

export function isUrlName(name: string): boolean {
  return name.trim().toLowerCase() === 'url';
}

export function readHeader(text: string): Header | undefined {
  if (!/url/i.test(text)) return undefined;
  for (const delimiter of DELIMITERS) {
    const cells = splitRow(text, delimiter);
    if (typeof cells === 'string' || cells.some((cell) => /^https?:\/\//i.test(cell))) continue;
    const column = cells.findIndex(isUrlName);
    const numbered = cells[0] === '#';
    if (column < 0 || (cells[0]?.startsWith('#') && !numbered)) continue;
    return { delimiter, width: cells.length, column, numbered };
  }
  return undefined;
}

/** The names in `above`, if it is the header of a table in which `row` has a URL. */
export function columnsAbove(above: string, row: string): string[] | undefined {
  for (const delimiter of DELIMITERS) {
    const names = splitRow(above, delimiter);
    const cells = splitRow(row, delimiter);
    if (typeof names === 'string' || typeof cells === 'string') continue;
    if (names.length < 2 || names.length !== cells.length || names.some((name) => name.includes('://'))) continue;
    if (cells.some((cell) => /^https?:\/\//i.test(cell))) return names;
  }
  return undefined;
}
