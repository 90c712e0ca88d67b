import type { Dispatcher } from 'undici';
import { PermanentError } from '../src/index.ts';
import { BodyReader } from './body.ts';
import { describe, type HttpRequest, wireHeaders } from './request.ts';
import { mediaType, type ResponseHeaders } from './response.ts';

const MAX_PROXIES = 1000;
const LONGEST_TIMER = 2 ** 31 - 1;
// One timer for the whole reply takes the place of undici's two, which a dripping reply never trips.
const AGENT_OPTIONS = { headersTimeout: 0, bodyTimeout: 0 };
const REFUSED_BY_UNDICI = new Set([
  'UND_ERR_INVALID_ARG',
  'UND_ERR_NOT_SUPPORTED',
  'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH',
]);

export interface ReplyLimits {
  maxBytes: number;
  maxTime: number;
  /** Cut a body at `maxBytes` instead of failing. */
  truncate?: boolean;
  keepBody?: (type: string) => boolean;
}

export interface Reply {
  status: number;
  headers: ResponseHeaders;
  type: string;
  bytes: number;
  data: Buffer | undefined;
}

let undici: typeof import('undici') | undefined;
let direct: Dispatcher | undefined;
/** Least recently used first. */
const proxies = new Map<string, Dispatcher>();

/**
 * The factories call this. Loading takes a tenth of a second: at import everyone would pay, and at the first request
 * the starts made meanwhile would reach the server together.
 */
export function loadTransport(): typeof import('undici') {
  undici ??= require('undici') as typeof import('undici');
  return undici;
}

/** Shared by all processors, so that a page reuses the connection of robots.txt. undici unrefs idle sockets. */
function dispatcherFor(proxy: string | undefined): Dispatcher {
  const { Agent, ProxyAgent } = loadTransport();
  if (proxy === undefined) {
    direct ??= new Agent(AGENT_OPTIONS);
    return direct;
  }
  // Many proxies allow CONNECT to port 443 only, so plain http is not tunnelled.
  const agent = proxies.get(proxy) ?? new ProxyAgent({ ...AGENT_OPTIONS, uri: proxy, proxyTunnel: false });
  proxies.delete(proxy);
  proxies.set(proxy, agent);
  for (const [oldest, unused] of proxies) {
    if (proxies.size <= MAX_PROXIES) break;
    proxies.delete(oldest);
    unused.close(() => {});
  }
  return agent;
}

/** One request and its whole reply. */
export function send(request: HttpRequest, limits: ReplyLimits, signal: AbortSignal): Promise<Reply> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const { url, method } = request;
    const dispatcher = dispatcherFor(request.proxy);
    const headers = wireHeaders(request);
    let controller: Dispatcher.DispatchController | undefined;
    let reader: BodyReader | undefined;
    let received = false;
    let settled = false;

    const hangUp = () => controller?.abort(new Error('The reply is no longer wanted'));
    const settle = <Value>(end: (value: Value) => void, value: Value) => {
      if (settled) return;
      settled = true;
      clearTimeout(timer);
      signal.removeEventListener('abort', onAbort);
      reader?.destroy();
      if (!received) hangUp();
      end(value);
    };
    const onAbort = () => settle(reject, signal.reason);
    const onLate = () => {
      const message = `${describe(url)} did not finish its reply within ${limits.maxTime} ms (maxTime)`;
      settle(reject, Object.assign(new Error(message), { code: 'ETIMEDOUT' }));
    };
    const tooLarge = () => {
      const message = `The body of ${describe(url)} is larger than ${limits.maxBytes} bytes (maxBytes)`;
      settle(reject, new PermanentError(message));
    };
    const timer = setTimeout(onLate, Math.min(limits.maxTime, LONGEST_TIMER));
    signal.addEventListener('abort', onAbort);

    const onHead = (status: number, headers: ResponseHeaders) => {
      const type = mediaType(headers);
      // A body of no stated type is kept until its first bytes have told what it is.
      const keep = type === '' || (limits.keepBody?.(type) ?? true);
      const end = (bytes: number, data: Buffer | undefined) => settle(resolve, { status, headers, type, bytes, data });
      reader = new BodyReader(headers['content-encoding'], limits.maxBytes, keep, {
        end,
        overflow: (data) => (limits.truncate ? end(limits.maxBytes, data()) : tooLarge()),
        error: (cause) =>
          settle(reject, new Error(`The body of ${describe(url)} cannot be decompressed: ${cause.message}`, { cause })),
      });
      const announced = method === 'HEAD' || status === 304 ? 0 : Number(headers['content-length']);
      if (announced > limits.maxBytes && !reader.compressed && !limits.truncate) tooLarge();
    };

    dispatcher.dispatch(
      { origin: url.origin, path: url.pathname + url.search, method, headers, body: request.body?.data },
      {
        onRequestStart(started) {
          controller = started;
          if (settled) hangUp();
        },
        onResponseStart(_, status, headers) {
          if (status >= 200) onHead(status, headers);
        },
        onResponseData(_, chunk) {
          if (!settled) reader?.write(chunk);
        },
        onResponseEnd() {
          received = true;
          if (!settled) reader?.end();
        },
        onResponseError(_, error) {
          received = true;
          settle(reject, explain(error, url));
        },
      },
    );
  });
}

function explain(error: Error & { code?: string }, url: URL): Error {
  if (REFUSED_BY_UNDICI.has(error.code ?? '')) {
    return new PermanentError(`Cannot send the request to ${describe(url)}: ${error.message}`, { cause: error });
  }
  // When every address of a host refuses, Node's error has no message.
  if (error instanceof AggregateError) error.message ||= error.errors.map((each) => each.message).join('; ');
  return error;
}
