import { type ResponseHeaders, single } from './response.ts';

const NUMBER = /^\d+(?:\.\d+)?$/;
const REMAINING = /^((?:x-)?rate-?limit-)remaining(-.+)?$/;
const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
// No server means a wait of 31 years, so numbers from here on are points in time.
const EPOCH_SECONDS = 1e9;
const EPOCH_MILLISECONDS = 1e12;

/** The milliseconds that Retry-After asks for. */
export function retryAfter(headers: ResponseHeaders): number | undefined {
  return waitUntil(single(headers['retry-after']), headers);
}

/** The milliseconds until every quota that the RateLimit headers call spent is back. */
export function quotaReset(headers: ResponseHeaders): number | undefined {
  let longest: number | undefined;
  const consider = (remaining: string | undefined, reset: string | undefined) => {
    const wait = Number.parseFloat(remaining ?? '') < 1 ? waitUntil(reset, headers) : undefined;
    if (wait !== undefined) longest = Math.max(longest ?? 0, wait);
  };
  for (const name in headers) {
    const [, prefix, suffix = ''] = REMAINING.exec(name) ?? [];
    if (!prefix) continue;
    consider(single(headers[name]), single(headers[`${prefix}reset-after`] ?? headers[`${prefix}reset${suffix}`]));
  }
  if (headers.ratelimit !== undefined) {
    // The drafts have had two forms: `limit=9, remaining=0, reset=5` and `"policy";r=0;t=5, "other";r=3;t=60`.
    const field = String(headers.ratelimit).replace(/"[^"]*"/g, '');
    consider(/\bremaining=([\d.]+)/.exec(field)?.[1], /\breset=([\d.]+)/.exec(field)?.[1]);
    for (const policy of field.split(','))
      consider(/;\s*r=([\d.]+)/.exec(policy)?.[1], /;\s*t=([\d.]+)/.exec(policy)?.[1]);
  }
  return longest;
}

/** Reads seconds, a Unix time, a date or a span such as `6m0s`. */
function waitUntil(value: string | undefined, headers: ResponseHeaders): number | undefined {
  const text = value?.trim();
  if (!text || text.length > 64) return undefined;
  let time: number;
  if (NUMBER.test(text)) {
    const number = Number(text);
    if (number < EPOCH_SECONDS) return Math.ceil(number * 1000);
    time = number < EPOCH_MILLISECONDS ? number * 1000 : number;
  } else if (/^(?:\d+(?:\.\d+)?(?:ms|s|m|h))+$/.test(text)) {
    let sum = 0;
    for (const [, count, unit = ''] of text.matchAll(/([\d.]+)(ms|s|m|h)/g)) sum += Number(count) * (UNITS[unit] ?? 0);
    return Math.ceil(sum);
  } else {
    time = parseDate(text);
  }
  return Number.isNaN(time) ? undefined : Math.max(0, Math.ceil(time - serverNow(headers)));
}

/** The server's clock where ours differs from it. Its Date is cut to a second, so ours is better where they agree. */
function serverNow(headers: ResponseHeaders): number {
  const now = Date.now();
  const date = parseDate(single(headers.date) ?? '');
  return now < date || now >= date + 1000 ? date : now;
}

function parseDate(text: string): number {
  // Date.parse finds a date in nearly anything, and takes the zoneless asctime form for local time.
  if (!/\d\d:\d\d:\d\d/.test(text)) return Number.NaN;
  return Date.parse(/:\d\d \d{4}$/.test(text) ? `${text} GMT` : text);
}
