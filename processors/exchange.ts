import { PermanentError, RetryAfter, type Task } from '../src/index.ts';
import { quotaReset, retryAfter } from './rate-headers.ts';
import { describe, type HttpRequest, isWeb, parseUrl, redirected } from './request.ts';
import { single } from './response.ts';
import { type Reply, type ReplyLimits, send } from './transport.ts';

export const MAX_TIME = 120_000;
export const MAX_WAIT = 3_600_000;
const REDIRECTS = new Set([301, 302, 303, 307, 308]);
/** The waits after a task's first, second, … 429 that names none. */
const GUESSED_WAITS = [1000, 2000, 4000, 8000];

export interface ExchangeRules extends ReplyLimits {
  maxRedirects: number;
  maxWait: number;
  /** The channel whose start the first request uses. */
  channel: string;
  /** Whether a redirect is wanted. */
  follow?(to: URL): Promise<boolean>;
  channelOf?(to: URL): string | undefined;
  /** Whether a wanted and sound redirect is allowed. */
  permit?(to: URL, channel: string): Promise<boolean>;
}

export interface Exchange {
  reply: Reply;
  /** Where the reply came from. */
  url: URL;
  redirects: number;
  /** The target of a redirect that was not followed. */
  location?: URL;
  ms: number;
  /** The wait that the server asked for, where it refused the request for now. */
  wait?: number;
}

/** A redirect that leads nowhere. */
export class RedirectError extends PermanentError {}

const refusals = new WeakMap<Task, number>();

/** Sends a request, for which the caller has a start, and follows its redirects with a new start for each. */
export async function exchange(task: Task, first: HttpRequest, rules: ExchangeRules): Promise<Exchange> {
  const { signal } = task;
  const asked: string[] = [];
  let request = first;
  let channel = rules.channel;
  let ms = 0;
  for (;;) {
    const began = performance.now();
    const reply = await send(request, rules, signal);
    ms += performance.now() - began;
    const wait = heed(task, channel, reply, rules.maxWait);
    const outcome = { reply, url: request.url, redirects: asked.length, ms, wait };
    const location = locationOf(reply, request.url);
    if (!location) return outcome;

    if (rules.maxRedirects === 0 || (await rules.follow?.(location)) === false) return { ...outcome, location };
    const from = describe(first.url);
    if (!isWeb(location)) throw new RedirectError(`${from} redirects to a ${location.protocol} URL, not http or https`);
    asked.push(identify(request));
    request = redirected(request, reply.status, location);
    // No cookies are kept, so the same request would get the same answer.
    if (asked.includes(identify(request))) throw new RedirectError(`${from} redirects in a loop`);
    if (asked.length > rules.maxRedirects) {
      throw new RedirectError(`${from} redirects more than ${rules.maxRedirects} times (maxRedirects)`);
    }
    channel = rules.channelOf?.(location) ?? rules.channel;
    if ((await rules.permit?.(location, channel)) === false) return { ...outcome, location };
    await task.throttle(channel);
  }
}

/** The error for a reply that is worth another try, if it is one. */
export function failureOf({ reply, url, wait }: Exchange): Error | undefined {
  if (wait === undefined && reply.status < 500) return undefined;
  const message = `${describe(url)} answered ${reply.status}`;
  if (wait === undefined) return Object.assign(new Error(message), { code: 'ERR_HTTP_STATUS' });
  return Object.assign(new RetryAfter(wait), { message });
}

function identify({ method, url }: HttpRequest): string {
  return `${method} ${url.origin}${url.pathname}${url.search}`;
}

function locationOf({ status, headers }: Reply, base: URL): URL | undefined {
  const header = REDIRECTS.has(status) ? single(headers.location) : undefined;
  if (header === undefined) return undefined;
  // Headers arrive as Latin-1. Escaping each byte gives the server back what it sent, which is mostly UTF-8.
  const escaped = header.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
  const url = parseUrl(escaped, base);
  if (!url) throw new RedirectError(`${describe(base)} redirects to something that is not a URL`);
  url.hash = '';
  return url;
}

/** Backs the channel off as the reply asks. Returns the wait if the reply is a refusal. */
function heed(task: Task, channel: string, { status, headers }: Reply, maxWait: number): number | undefined {
  const reset = quotaReset(headers);
  let wait = status === 429 || status === 503 ? retryAfter(headers) : undefined;
  if (status === 429 && wait === undefined) {
    const count = refusals.get(task) ?? 0;
    refusals.set(task, count + 1);
    wait = reset || GUESSED_WAITS[Math.min(count, GUESSED_WAITS.length - 1)];
  }
  const pause = Math.min(wait ?? reset ?? 0, maxWait);
  if (pause > 0) task.manager.channel(channel).backoff(pause);
  return wait === undefined ? undefined : pause;
}
