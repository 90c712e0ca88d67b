import { formatSpan as duration } from '../../time/span.ts';

export { duration };

export const number = (value: number): string => value.toLocaleString('en', { maximumFractionDigits: 1 });
export const compact = (value: number): string =>
  value.toLocaleString('en', { notation: 'compact', maximumSignificantDigits: 3 });
export const plural = (count: number, word: string): string => `${number(count)} ${word}${count === 1 ? '' : 's'}`;
export const capital = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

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
