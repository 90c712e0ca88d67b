/** Milliseconds, or text such as `500ms`, `1.5s`, `1h 30m` or `1yy 2mm 5dd`. */
export type Duration = number | string;

const DAY = 86_400_000;
const UNITS = new Map([
  ['ms', 1],
  ['s', 1000],
  ['m', 60_000],
  ['h', 3_600_000],
  ['d', DAY],
  ['dd', DAY],
  ['mm', 30 * DAY],
  ['yy', 365 * DAY],
]);

/** The duration in milliseconds, or NaN for anything that is none. */
export function parseDuration(value: unknown): number {
  if (typeof value === 'number') return value >= 0 ? value : Number.NaN;
  if (typeof value !== 'string') return Number.NaN;
  const text = value.trim();
  if (/^\d+(\.\d+)?$/.test(text)) return Number(text);
  const part = /(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/y;
  let total = 0;
  do {
    const match = part.exec(text);
    if (!match) return Number.NaN;
    total += Number(match[1]) * (UNITS.get(match[2] as string) ?? Number.NaN);
  } while (part.lastIndex < text.length);
  return total;
}
