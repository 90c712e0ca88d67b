import type { Duration, Processor, Task } from '../src/index.ts';
import { decodeText, isText, sniffType } from './charset.ts';
import { type Exchange, exchange, failureOf, MAX_TIME, MAX_WAIT } from './exchange.ts';
import { type RequestHeaders, readBody, readHeaders, readMethod, readProxy, readUrl, USER_AGENT } from './request.ts';
import { type HttpResponse, single } from './response.ts';
import { guards } from './robots-guard.ts';
import { COUNT, DURATION, FUNCTION, milliseconds, OBJECT, settingsReader, TEXT } from './settings.ts';

export interface HttpSettings {
  /** The largest body, after decompression. Default: 10 MiB. */
  maxBytes?: number;
  /** With 0, a redirect is the result. Default: 10. */
  maxRedirects?: number;
  /** The time for one request and its whole reply. Default: two minutes. */
  maxTime?: Duration;
  /** The longest back-off that a server can ask for. Default: an hour. */
  maxWait?: Duration;
  /** Sent under the task's own `headers`, and like them not on to another host. */
  headers?: RequestHeaders;
  /** The User-Agent for every host. Default: that of `robots()`, else `taskager`. */
  userAgent?: string;
  /** Where this says no, the redirect is the result and has a `location`. Default: follow all. */
  follow?: (toUrl: string, task: Task) => boolean | Promise<boolean>;
  /** The channel whose start a redirect uses. Default: the task's own. */
  channelOf?: (url: string) => string;
  /** Where this says no, the body is counted and dropped. Default: keep all. */
  keepBody?: (type: string) => boolean;
}

const KINDS = {
  maxBytes: COUNT,
  maxRedirects: COUNT,
  maxTime: DURATION,
  maxWait: DURATION,
  headers: OBJECT,
  userAgent: TEXT,
  follow: FUNCTION,
  channelOf: FUNCTION,
  keepBody: FUNCTION,
};

/** Requests `options.url`, with the task's `method`, `headers`, `body` and `proxy`. */
export function http(settings: HttpSettings = {}): Processor {
  const settingsOf = settingsReader('http', KINDS, settings);
  return {
    name: 'http',
    func(task) {
      const own = task.options.url === undefined ? undefined : settingsOf(task);
      return own && request(task, own);
    },
  };
}

async function request(task: Task, settings: HttpSettings): Promise<HttpResponse> {
  const { options } = task;
  const { follow, channelOf, keepBody } = settings;
  const guard = guards.get(task);
  const body = options.body === undefined || options.body === null ? undefined : await readBody(options.body);
  const outcome = await exchange(
    task,
    {
      url: readUrl(options.url),
      method: readMethod(options.method, body !== undefined),
      headers: readHeaders(settings.headers, options.headers),
      userAgent: settings.userAgent ?? guard?.userAgent ?? USER_AGENT,
      body,
      proxy: readProxy(options.proxy),
    },
    {
      maxBytes: settings.maxBytes ?? 10 * 1024 * 1024,
      maxRedirects: settings.maxRedirects ?? 10,
      maxTime: milliseconds(settings.maxTime ?? MAX_TIME),
      maxWait: milliseconds(settings.maxWait ?? MAX_WAIT),
      channel: task.channel,
      keepBody,
      follow: follow && (async (to) => Boolean(await follow(to.href, task))),
      channelOf: channelOf && ((to) => channelOf(to.href)),
      permit: guard?.permit,
    },
  );
  const response = toResponse(String(options.url), outcome, keepBody);
  const failure = failureOf(outcome);
  if (failure) throw Object.assign(failure, { response });
  return response;
}

function toResponse(url: string, outcome: Exchange, keepBody: HttpSettings['keepBody']): HttpResponse {
  const { status, headers, bytes, data, type: stated } = outcome.reply;
  const type = stated || (data ? sniffType(data) : '');
  const response: HttpResponse = { url, status, headers, type, bytes, ms: Math.round(outcome.ms) };
  if (outcome.redirects > 0) response.finalUrl = outcome.url.href;
  if (outcome.location) response.location = outcome.location.href;
  if (data && (stated || (keepBody?.(type) ?? true))) {
    response.body = isText(type) ? decodeText(data, type, single(headers['content-type'])) : data;
  }
  return response;
}
