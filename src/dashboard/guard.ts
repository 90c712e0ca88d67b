import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { BlockList, isIP } from 'node:net';
import { unescape as unescapeText } from 'node:querystring';
import { Refusal } from './refusal.ts';

const PROXY_HEADERS = ['forwarded', 'x-forwarded-for', 'x-forwarded-host', 'x-real-ip'];
/** No route reads a body. This much is let pass, for clients that always send one. */
const LARGEST_BODY = 1024;

let loopback: BlockList | undefined;

/** Whether an address or a host name can only mean this machine. */
export function isLoopback(host: string): boolean {
  const family = isIP(host);
  if (family === 0) return host === 'localhost' || host.endsWith('.localhost');
  if (!loopback) {
    loopback = new BlockList();
    loopback.addSubnet('127.0.0.0', 8);
    loopback.addAddress('::1', 'ipv6');
  }
  return loopback.check(host, family === 4 ? 'ipv4' : 'ipv6');
}

/** The name or address in a Host header. */
export function hostOf(header: string): string | undefined {
  const [, address, name] = /^(?:\[([\da-f:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?$/.exec(header.toLowerCase()) ?? [];
  return address ?? name;
}

const hash = (text: string): Buffer => createHash('sha256').update(text).digest();
const hostHeader = ({ headers }: IncomingMessage): string => String(headers.host ?? headers[':authority'] ?? '');

/** Decides who is served. Each check throws a Refusal. */
export class Guard {
  readonly #token: Buffer | undefined;
  readonly #localOnly: boolean;
  readonly #hosts: string[];

  constructor(token: string | false | undefined, hosts: string[]) {
    this.#token = token ? hash(token) : undefined;
    this.#localOnly = token === undefined;
    this.#hosts = hosts;
  }

  /** For every request. */
  checkAddress(request: IncomingMessage): void {
    if (this.#localOnly) {
      // A proxy on this machine connects over loopback for whoever asks it.
      const proxied = PROXY_HEADERS.some((name) => name in request.headers);
      if (proxied || !isLoopback(request.socket.localAddress ?? '')) {
        throw new Refusal(403, 'Without a token, the dashboard answers only on loopback, and not through a proxy.');
      }
    }
    // Another site can point its own name at this server (DNS rebinding), but cannot own a bare address.
    const host = hostOf(hostHeader(request)) ?? '';
    if (isLoopback(host) || this.#hosts.includes(host) || (!this.#localOnly && isIP(host) !== 0)) return;
    throw new Refusal(403, 'The dashboard is not served under this host name. List it in hosts, or with --allow-host.');
  }

  /** For all that holds data or changes it. The page itself is empty, so a link from anywhere may open it. */
  checkCaller(request: IncomingMessage): void {
    const { origin, authorization, 'sec-fetch-site': site, 'x-taskager': own } = request.headers;
    if (site ? site !== 'same-origin' && site !== 'none' : origin && !this.#isOwn(origin, request)) {
      throw new Refusal(403, 'Requests from other origins are refused.');
    }
    // A form cannot send a header, and another origin's script would need a preflight, which is never granted.
    if (request.method === 'POST' && own === undefined) throw new Refusal(403, 'Actions come from the pages only.');
    if (!this.#token) return;
    // The pages leave Authorization to the application or proxy in front.
    const given = own
      ? unescapeText(String(own).slice('token='.length))
      : /^bearer +(.*)/i.exec(authorization ?? '')?.[1];
    if (given && timingSafeEqual(hash(given), this.#token)) return;
    throw new Refusal(401, given ? 'That is not the token.' : 'A token is needed.', { 'www-authenticate': 'Bearer' });
  }

  #isOwn(origin: string, request: IncomingMessage): boolean {
    const url = URL.parse(origin);
    if (!url) return false;
    const header = hostHeader(request).toLowerCase();
    // A proxy may have put its own target in Host.
    return url.host === header || (url.hostname !== hostOf(header) && this.#hosts.includes(url.hostname));
  }
}

/** Resolves once the request has ended, whether or not a framework has read its body. */
export function discardBody(request: IncomingMessage): Promise<void> {
  return new Promise((resolve, reject) => {
    const refuse = () => reject(new Refusal(413, `A body may have ${LARGEST_BODY} bytes at most.`));
    if (Number(request.headers['content-length']) > LARGEST_BODY) return refuse();
    if (request.readableEnded || !request.headers['transfer-encoding']) return resolve();
    let size = 0;
    request.on('end', resolve).on('error', reject);
    request.on('data', (chunk: Buffer) => {
      size += chunk.length;
      if (size > LARGEST_BODY) refuse();
    });
  });
}
