import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { quotaReset, retryAfter } from '../../processors/rate-headers.ts';

const NOW = Date.UTC(2030, 0, 1, 0, 0, 0, 250);
const SECOND = Math.floor(NOW / 1000);
beforeEach(() => vi.setSystemTime(NOW));
afterEach(() => vi.useRealTimers());

test.each([
  ['2', 2000],
  ['0.5', 500],
  ['Tue, 01 Jan 2030 00:00:05 GMT', 4750],
  ['Tuesday, 01-Jan-30 00:00:05 GMT', 4750],
  ['Tue Jan  1 00:00:05 2030', 4750],
  ['Mon, 01 Jan 2029 00:00:05 GMT', 0],
  ['-5', undefined],
  ['soon 5', undefined],
  ['', undefined],
])('Retry-After: %s', (value, wait) => expect(retryAfter({ 'retry-after': value })).toBe(wait));

test.each([
  [{ 'ratelimit-remaining': '0', 'ratelimit-reset': '7' }, 7000],
  [{ 'ratelimit-remaining': '1', 'ratelimit-reset': '7' }, undefined],
  [{ 'ratelimit-remaining': '', 'ratelimit-reset': '7' }, undefined],
  [{ 'ratelimit-remaining': '0' }, undefined],
  [{ 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': `${SECOND + 3}` }, 2750],
  [{ 'x-rate-limit-remaining': '0.0', 'x-rate-limit-reset': `${NOW + 40}` }, 40],
  [
    { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': `${SECOND - 55}`, date: 'Mon, 31 Dec 2029 23:59:00 GMT' },
    5000,
  ],
  [{ 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '2030-01-01T00:00:01Z' }, 750],
  [{ 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': `${SECOND + 9}`, 'x-ratelimit-reset-after': '1.5' }, 1500],
  [{ 'x-ratelimit-remaining-tokens': '0', 'x-ratelimit-reset-tokens': '1m2s20ms' }, 62_020],
  [{ ratelimit: 'limit=10, remaining=0, reset=4' }, 4000],
  [{ ratelimit: 'limit=10, remaining=10, reset=4' }, undefined],
  [{ ratelimit: ['"a,b";r=0;t=2, "day";r=5;t=900', '"minute"; t=30; r=0'] }, 30_000],
])('the quota of %j', (headers, wait) => expect(quotaReset(headers)).toBe(wait));
