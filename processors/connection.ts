import http, { type ClientRequest, type OutgoingHttpHeaders } from 'node:http';
import https from 'node:https';
import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import { basicAuthorization, type HttpRequest } from './request.ts';

// An idle connection is closed before the five seconds after which many servers close it, and Node unrefs it meanwhile.
const POOL = { keepAlive: true, timeout: 4000 };
const MAX_PROXIES = 1000;
const MAX_IDLE = 500;

type Options = https.RequestOptions & { tunnelSignal?: AbortSignal };

/** Over all agents, oldest first. Some may have closed since. */
const idle = new Set<Duplex>();

/** Node limits idle connections by host only, so a list of many hosts would use up the file descriptors. */
function limitIdle<Agent extends http.Agent>(agent: Agent): Agent {
  const { keepSocketAlive, reuseSocket } = agent;
  agent.keepSocketAlive = (socket) => {
    idle.add(socket);
    for (const oldest of idle) {
      if (idle.size <= MAX_IDLE) break;
      idle.delete(oldest);
      oldest.destroy();
    }
    return keepSocketAlive.call(agent, socket);
  };
  agent.reuseSocket = (socket, request) => {
    idle.delete(socket);
    reuseSocket.call(agent, socket, request);
  };
  return agent;
}

/** Pools TLS connections that are made through one proxy's CONNECT. */
class TunnelAgent extends https.Agent {
  readonly #proxy: URL;

  constructor(proxy: URL) {
    super(POOL);
    this.#proxy = proxy;
  }

  override createConnection(options: Options, done?: (error: Error | null, socket: Duplex) => void): undefined {
    const fail = (error: Error) => done?.(error, undefined as never);
    const host = `${isIP(options.host ?? '') === 6 ? `[${options.host}]` : options.host}:${options.port}`;
    const onAnswer = ({ statusCode = 0 }: http.IncomingMessage, socket: Duplex) => {
      if (statusCode >= 200 && statusCode < 300) {
        done?.(null, super.createConnection({ ...options, socket } as Options) as Duplex);
        return;
      }
      socket.destroy();
      fail(new Error(`The proxy answered ${statusCode} when asked to connect to ${host}`));
    };
    const request = { method: 'CONNECT', path: host, agent: false, signal: options.tunnelSignal };
    toProxy(this.#proxy, request, { host }).on('connect', onAnswer).on('error', fail).end();
  }
}

// Shared by all processors, so that a page reuses the connection of robots.txt.
let plain: http.Agent | undefined;
let secure: https.Agent | undefined;
/** By proxy, least recently used first. The connections of a forgotten one close when they have been idle. */
const tunnels = new Map<string, TunnelAgent>();

/** Opens a request on a pooled connection. `hangUp` also ends a tunnel that is still being made. */
export function open({ url, method, proxy }: HttpRequest, headers: OutgoingHttpHeaders) {
  const path = url.pathname + url.search;
  let tunnel: AbortController | undefined;
  let outgoing: ClientRequest;
  if (proxy === undefined) {
    outgoing = to(url, { method, path, headers });
  } else if (url.protocol === 'http:') {
    // Many proxies allow CONNECT to port 443 only, so plain http is not tunnelled.
    outgoing = toProxy(new URL(proxy), { method, path: url.origin + path }, { host: url.host, ...headers });
  } else {
    tunnel = new AbortController();
    outgoing = to(url, { method, path, headers, agent: tunnelAgent(proxy), tunnelSignal: tunnel.signal });
  }
  const hangUp = () => {
    outgoing.destroy();
    tunnel?.abort();
  };
  return { outgoing, hangUp };
}

function to(url: URL, options: Options): ClientRequest {
  const address = { hostname: bareHost(url), port: url.port };
  if (url.protocol === 'http:') {
    plain ??= limitIdle(new http.Agent(POOL));
    return http.request({ ...address, agent: plain, ...options });
  }
  secure ??= limitIdle(new https.Agent(POOL));
  return https.request({ ...address, agent: secure, ...options });
}

function toProxy(proxy: URL, options: Options, headers: OutgoingHttpHeaders): ClientRequest {
  const authorization = basicAuthorization(proxy);
  // Node would check the proxy's certificate against the Host header, which names the target.
  const servername = isIP(bareHost(proxy)) ? '' : proxy.hostname;
  const all = authorization ? { ...headers, 'proxy-authorization': authorization } : headers;
  return to(proxy, { ...options, servername, headers: all });
}

function tunnelAgent(proxy: string): TunnelAgent {
  const agent = tunnels.get(proxy) ?? limitIdle(new TunnelAgent(new URL(proxy)));
  tunnels.delete(proxy);
  tunnels.set(proxy, agent);
  if (tunnels.size > MAX_PROXIES) tunnels.delete(tunnels.keys().next().value as string);
  return agent;
}

function bareHost({ hostname }: URL): string {
  return hostname.startsWith('[') ? hostname.slice(1, -1) : hostname;
}
