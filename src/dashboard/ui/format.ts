const UNITS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['m', 60_000],
  ['s', 1000],
] as const;

export const number = (value: number): string => value.toLocaleString('en', { maximumFractionDigits: 1 });
export const compact = (value: number): string =>
  value.toLocaleString('en', { notation: 'compact', maximumSignificantDigits: 3 });
export const plural = (count: number, word: string): string => `${number(count)} ${word}${count === 1 ? '' : 's'}`;
export const capital = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

/** In its two largest units. */
export function duration(ms: number): string {
  if (ms < 1000) return `${ms < 10 ? number(ms) : Math.round(ms)}ms`;
  if (ms < 10_000) return `${number(ms / 1000)}s`;
  const whole = Math.round(ms / 1000) * 1000;
  const index = UNITS.findIndex(([, size]) => whole >= size);
  const [[unit, size], next] = [UNITS[index] ?? UNITS[3], UNITS[index + 1]];
  const rest = next ? Math.floor((whole % size) / next[1]) : 0;
  return `${Math.floor(whole / size)}${unit}${rest > 0 ? ` ${rest}${next?.[0]}` : ''}`;
}

let skew = 0;

/** Times are the store's. A small difference is only the age of a cached answer. */
export function followClock(storeNow: number): void {
  const difference = storeNow - Date.now();
  skew = Math.abs(difference) > 30_000 ? difference : 0;
}

export function relative(at: number): string {
  const ahead = Math.round((at - Date.now() - skew) / 1000) * 1000;
  if (ahead === 0) return 'now';
  return ahead > 0 ? `in ${duration(ahead)}` : `${duration(-ahead)} ago`;
}

export const absolute = (at: number): string =>
  new Date(at).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'medium' });
