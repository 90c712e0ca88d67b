import { inspect } from 'node:util';
import { PermanentError } from '../src/index.ts';
import { entriesOf } from './settings.ts';

export const USER_AGENT = 'taskager';

/** By lower-case name. `null` takes a default header away. */
export type RequestHeaders = Record<string, string | number | string[] | null | undefined>;

export interface HttpRequest {
  url: URL;
  method: string;
  /** The user's own, which never leave the host that they were meant for. */
  headers: RequestHeaders;
  userAgent: string;
  body?: { data: string | Uint8Array; type?: string };
  proxy?: string;
}

export function isWeb(url: URL): boolean {
  return url.protocol === 'http:' || url.protocol === 'https:';
}

export function parseUrl(text: string, base?: string | URL): URL | undefined {
  try {
    return new URL(text, base);
  } catch {
    return undefined;
  }
}

export function readUrl(value: unknown): URL {
  const url = typeof value === 'string' || value instanceof URL ? parseUrl(String(value)) : undefined;
  if (url && isWeb(url)) return url;
  const got = inspect(value, { maxStringLength: 200 });
  throw new PermanentError(`url must be an absolute http or https URL, got ${got}`);
}

export function readProxy(value: unknown): string | undefined {
  if (value === undefined || value === null || value === false || value === '') return undefined;
  const url = typeof value === 'string' || value instanceof URL ? parseUrl(String(value)) : undefined;
  if (url && isWeb(url)) return url.href;
  // The value is left out: it often holds a password.
  throw new PermanentError('proxy must be an http or https URL, such as http://127.0.0.1:3128');
}

/** Later layers win, whatever the letter case of the names. */
export function readHeaders(...layers: unknown[]): RequestHeaders {
  const headers: RequestHeaders = Object.create(null);
  for (const layer of layers) {
    if (layer === undefined || layer === null) continue;
    if (typeof layer !== 'object') throw new PermanentError(`headers must be an object, got a ${typeof layer}`);
    for (const pair of entriesOf(layer)) {
      if (!Array.isArray(pair)) throw new PermanentError('headers must be an object, or pairs of name and value');
      if (pair[1] !== undefined) headers[String(pair[0]).toLowerCase()] = pair[1] as RequestHeaders[string];
    }
  }
  return headers;
}

export function readMethod(value: unknown, hasBody: boolean): string {
  if (value === undefined || value === null) return hasBody ? 'POST' : 'GET';
  if (typeof value === 'string' && /^(?!connect$)[a-z-]+$/i.test(value)) return value.toUpperCase();
  throw new PermanentError(`method must be an HTTP method such as GET or POST, got ${inspect(value)}`);
}

/** A body is held whole, since a retry or a redirect sends it again. */
export async function readBody(value: unknown): Promise<HttpRequest['body']> {
  if (typeof value === 'string') return { data: value, type: 'text/plain; charset=utf-8' };
  if (ArrayBuffer.isView(value)) return { data: new Uint8Array(value.buffer, value.byteOffset, value.byteLength) };
  if (value instanceof ArrayBuffer) return { data: new Uint8Array(value) };
  if (value instanceof URLSearchParams) return { data: String(value), type: 'application/x-www-form-urlencoded' };
  if (Array.isArray(value) || [Object.prototype, null].includes(Object.getPrototypeOf(value))) {
    try {
      return { data: JSON.stringify(value), type: 'application/json' };
    } catch (cause) {
      throw new PermanentError(`body cannot be written as JSON: ${(cause as Error).message}`, { cause });
    }
  }
  if (value instanceof Blob || value instanceof FormData) {
    const encoded = new Response(value);
    const type = encoded.headers.get('content-type') ?? undefined;
    return { data: new Uint8Array(await encoded.arrayBuffer()), type };
  }
  throw new PermanentError(
    `body must be text, bytes, a Blob, a form, or a plain object or array, got ${inspect(value, { depth: -1 })}`,
  );
}

/** All that goes on the wire: our defaults, then the user's. */
export function wireHeaders({ url, headers, userAgent, body }: HttpRequest): Record<string, string | string[]> {
  const wire: Record<string, string | string[]> = {
    'user-agent': userAgent,
    accept: '*/*',
    'accept-encoding': 'gzip, deflate, br',
  };
  if (body?.type) wire['content-type'] = body.type;
  const authorization = basicAuthorization(url);
  if (authorization) wire.authorization = authorization;
  for (const [name, value] of Object.entries(headers)) {
    if (value === null || value === undefined) delete wire[name];
    else wire[name] = typeof value === 'number' ? String(value) : value;
  }
  // The framing is ours: a wrong length would run into the next request on the connection.
  delete wire['transfer-encoding'];
  if (body) wire['content-length'] = String(Buffer.byteLength(body.data));
  else delete wire['content-length'];
  return wire;
}

export function basicAuthorization({ username, password }: URL): string | undefined {
  if (!username && !password) return undefined;
  const toByte = (_: string, hex: string) => String.fromCharCode(Number.parseInt(hex, 16));
  return `Basic ${btoa(`${username}:${password}`.replace(/%([\da-f]{2})/gi, toByte))}`;
}

/** Whether what was meant for `from` may go to `to`: the same origin, or its upgrade to https. */
export function sameHost(from: URL, to: URL): boolean {
  return from.origin === to.origin || (to.protocol === 'https:' && from.port === '' && from.host === to.host);
}

/** The request that a redirect asks for. */
export function redirected(request: HttpRequest, status: number, url: URL): HttpRequest {
  const headers = readHeaders(sameHost(request.url, url) ? request.headers : undefined);
  const toGet = status === 303 ? request.method !== 'HEAD' : status < 303 && request.method === 'POST';
  if (toGet) {
    for (const name of Object.keys(headers)) if (name.startsWith('content-')) delete headers[name];
    return { ...request, url, headers, method: 'GET', body: undefined };
  }
  // Without these two the body could not be read, so they travel with it.
  if (request.body) {
    for (const name of ['content-type', 'content-encoding']) {
      if (name in request.headers) headers[name] = request.headers[name];
    }
  }
  return { ...request, url, headers };
}

/** A URL for a message, without the password or the query, which may hold a key. */
export function describe(url: URL): string {
  return url.origin + url.pathname;
}
