import { type Duration, PermanentError, type Processor, type Task } from '../src/index.ts';
import { decodeText } from './charset.ts';
import { type Exchange, exchange, failureOf, MAX_WAIT, RedirectError } from './exchange.ts';
import { type RequestHeaders, readHeaders, readProxy, readUrl, sameHost, USER_AGENT } from './request.ts';
import { type Knowledge, RobotsCache } from './robots-cache.ts';
import { guards } from './robots-guard.ts';
import { RobotsRules } from './robots-rules.ts';
import { DURATION, milliseconds, OBJECT, settingsReader, TEXT } from './settings.ts';

// RFC 9309 asks for at least 500 KiB and five redirects, and for a copy no older than a day.
const LIMITS = { maxBytes: 512 * 1024, truncate: true, maxRedirects: 5, maxTime: 30_000 };
const RULES_LIFE = 24 * 3_600_000;
const FAILURE_LIFE = 60_000;

export interface RobotsSettings {
  /** Whose rules to obey, and the User-Agent that is sent. Default: the task's User-Agent, else `taskager`. */
  userAgent?: string;
  /** Sent with the request for the robots.txt of the task's own host. */
  headers?: RequestHeaders;
  /** The longest ratelimit that a Crawl-delay can set. Default: a minute. */
  maxCrawlDelay?: Duration;
  /** The longest back-off that the reply can ask for. Default: an hour. */
  maxWait?: Duration;
}

const KINDS = { userAgent: TEXT, headers: OBJECT, maxCrawlDelay: DURATION, maxWait: DURATION };

/** One task's dealings with robots.txt, over all its redirects. */
interface Visitor {
  task: Task;
  home: URL;
  settings: RobotsSettings;
  headers: RequestHeaders;
  /** The name whose rules apply. */
  agent: string;
  /** The User-Agent for any host, which unlike `agent` never comes from the user's headers. */
  userAgent: string;
  proxy: string | undefined;
  /** Whether the start that the task began with is still unused and fresh. */
  hasStart: boolean;
}

/** Skips tasks whose `options.url` robots.txt disallows. It goes before `http()`. */
export function robots(settings: RobotsSettings = {}): Processor {
  const settingsOf = settingsReader('robots', KINDS, settings);
  const sites = new Sites();
  return {
    name: 'robots',
    func(task) {
      const own = task.options.url === undefined ? undefined : settingsOf(task);
      return own && check(sites, visitorFor(task, own));
    },
  };
}

/**
 * Synchronous where the rules are known. A start is timed at the end of the task's first synchronous stretch, so a
 * pause between that and the request, for garbage collection say, would shorten the gap before the next one.
 */
function check(sites: Sites, visitor: Visitor): Promise<void> | void {
  const { task, home } = visitor;
  const known = sites.known(home.origin, task.attempt);
  if (!known) return learnAndCheck(sites, visitor);
  if (judge(known, visitor, home, task.channel)) guard(sites, visitor);
}

async function learnAndCheck(sites: Sites, visitor: Visitor): Promise<void> {
  const { task } = visitor;
  if (!(await sites.permit(visitor, visitor.home, task.channel))) return;
  // Tasks that waited together for robots.txt would otherwise reach the server together.
  if (!visitor.hasStart) await task.throttle();
  guard(sites, visitor);
}

function guard(sites: Sites, visitor: Visitor): void {
  const { task, userAgent } = visitor;
  visitor.hasStart = false;
  guards.set(task, { userAgent, permit: (url, channel) => sites.permit(visitor, url, channel) });
}

/** Applies any Crawl-delay, and skips the task unless it may ask for the URL. */
function judge(known: Knowledge, { task, agent, settings }: Visitor, url: URL, channelName: string): boolean {
  if (!known.rules) {
    // RFC 9309: an unreachable robots.txt disallows everything. A host that is down is a failure, though.
    if (known.status === undefined || task.attempt < task.attempts) throw known.error;
    task.skip(`disallowed while robots.txt answers ${known.status}`);
    return false;
  }
  const ratelimit = Math.min(known.rules.crawlDelay(agent), milliseconds(settings.maxCrawlDelay ?? 60_000));
  if (ratelimit > 0) {
    const channel = task.manager.channel(channelName);
    // The first gap counts from now, since the last request was made under the old ratelimit.
    if (channel.settings.ratelimit < ratelimit) channel.update({ ratelimit }).backoff(ratelimit);
  }
  if (known.rules.allows(url, agent)) return true;
  task.skip('disallowed by robots.txt');
  return false;
}

function visitorFor(task: Task, settings: RobotsSettings): Visitor {
  const { options } = task;
  const http = options.http as { userAgent?: string; headers?: unknown } | undefined;
  // Of the task's headers only this one suits robots.txt: others, such as Range, would change the answer.
  const header = readHeaders(settings.headers, http?.headers, options.headers)['user-agent'];
  const userAgent = settings.userAgent ?? http?.userAgent ?? USER_AGENT;
  return {
    task,
    home: readUrl(options.url),
    settings,
    headers: readHeaders(settings.headers, { 'user-agent': header }),
    agent: settings.userAgent ?? (typeof header === 'string' ? header : userAgent),
    userAgent,
    proxy: readProxy(options.proxy),
    hasStart: true,
  };
}

/** Fetches each origin's robots.txt once, however many tasks ask together, and applies it. */
class Sites {
  readonly #cache = new RobotsCache();
  readonly #loading = new Map<string, Promise<unknown>>();

  known(origin: string, attempt: number): Knowledge | undefined {
    const known = this.#cache.get(origin);
    // A failure stands for all tasks on the same attempt, so a broken host is asked once for each round of retries.
    return known && known.expires > Date.now() && (known.rules || attempt <= known.attempt) ? known : undefined;
  }

  async permit(visitor: Visitor, url: URL, channel: string): Promise<boolean> {
    const { signal } = visitor.task;
    const known = await this.#learn(visitor, url, channel);
    signal.throwIfAborted();
    return judge(known, visitor, url, channel);
  }

  async #learn(visitor: Visitor, url: URL, channel: string): Promise<Knowledge> {
    const { origin } = url;
    const { signal, attempt } = visitor.task;
    for (;;) {
      const known = this.known(origin, attempt);
      if (known) return known;
      const loading = this.#loading.get(origin);
      if (!loading) {
        const stale = this.#cache.get(origin)?.rules;
        const mine = this.#load(visitor, url, channel, stale).finally(() => this.#loading.delete(origin));
        this.#loading.set(origin, mine);
        return mine;
      }
      // If the task that is loading gets cancelled or refused, one of those waiting here takes over.
      visitor.hasStart = false;
      await settled(loading, signal);
    }
  }

  async #load(visitor: Visitor, url: URL, channel: string, stale: RobotsRules | undefined): Promise<Knowledge> {
    const { task, hasStart } = visitor;
    const { signal, attempt } = task;
    visitor.hasStart = false;
    if (!hasStart) await task.throttle(channel);

    const remember = (known: Knowledge) => {
      this.#cache.set(url.origin, known);
      return known;
    };
    const found = (text: string) => remember({ rules: new RobotsRules(text), expires: Date.now() + RULES_LIFE });
    const unreachable = (cause: Error & { code?: string }, status?: number) => {
      const expires = Date.now() + FAILURE_LIFE;
      const error = new Error(`Cannot read the robots.txt of ${url.origin}: ${cause.message}`, { cause });
      Object.assign(error, { code: cause.code });
      return remember(stale ? { rules: stale, expires } : { error, status, attempt, expires });
    };

    let outcome: Exchange;
    try {
      outcome = await download(visitor, url, channel);
    } catch (error) {
      if (error instanceof RedirectError) return found('');
      // Cancelling and a request that cannot be sent are this task's affair, and say nothing of the host.
      if (signal.aborted || error instanceof PermanentError) throw error;
      return unreachable(error as Error);
    }
    const { status, data } = outcome.reply;
    const failure = failureOf(outcome);
    if (failure && outcome.wait !== undefined) throw failure;
    if (failure) return unreachable(failure, status);
    if (status >= 300 || !data) return found('');
    // A line that the limit cut short could allow more than the whole line does.
    const whole =
      data.length < LIMITS.maxBytes ? data : data.subarray(0, Math.max(data.lastIndexOf(10), data.lastIndexOf(13), 0));
    return found(decodeText(whole, 'text/plain', 'charset=utf-8'));
  }
}

function download({ task, home, headers, userAgent, proxy, settings }: Visitor, url: URL, channel: string) {
  return exchange(
    task,
    { url: new URL('/robots.txt', url), method: 'GET', headers: sameHost(home, url) ? headers : {}, userAgent, proxy },
    { ...LIMITS, maxWait: milliseconds(settings.maxWait ?? MAX_WAIT), channel },
  );
}

/** Resolves when the promise settles either way, and rejects if the signal comes first. */
function settled(promise: Promise<unknown>, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const onAbort = () => reject(signal.reason);
    const onSettled = () => {
      signal.removeEventListener('abort', onAbort);
      resolve();
    };
    signal.addEventListener('abort', onAbort);
    promise.then(onSettled, onSettled);
  });
}
