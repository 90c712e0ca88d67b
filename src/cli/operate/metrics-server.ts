import { once } from 'node:events';
import { createServer } from 'node:http';
import { type AddressInfo, isIP } from 'node:net';
import { messageOf } from '../../errors.ts';
import type { Inspector } from '../../inspect/inspector.ts';
import { METRICS_TYPE } from '../../inspect/metrics.ts';

/** A page can point a name of its own at loopback, but not an address or `localhost`. */
function isDirect(host = ''): boolean {
  const name = host.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1');
  return name.toLowerCase() === 'localhost' || isIP(name) !== 0;
}

/** Listens, and resolves with the URL. `inspect` is first called for a request, so a port in use fails before any work. */
export async function serveMetrics(port: number, host: string, inspect: () => Inspector): Promise<string> {
  let loopback = true;
  const server = createServer(async (request, response) => {
    const send = (status: number, body: string, headers?: object): void =>
      void response
        .writeHead(status, { 'content-type': METRICS_TYPE, 'x-content-type-options': 'nosniff', ...headers })
        .end(body);
    if (loopback && !isDirect(request.headers.host)) return send(403, 'Ask for localhost or an address\n');
    if (request.url?.split('?')[0] !== '/metrics') return send(404, 'The metrics are at /metrics\n');
    if (request.method !== 'GET' && request.method !== 'HEAD') return send(405, 'Use GET\n', { allow: 'GET, HEAD' });
    try {
      send(200, await inspect().metrics());
    } catch {
      // The worker reports the cause, which may name the store, on standard error.
      send(503, 'The store cannot be read\n');
    }
  });
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    throw new Error(`cannot serve the metrics: ${messageOf(cause)}`, { cause });
  }
  const { address, port: bound } = server.unref().address() as AddressInfo;
  loopback = address.startsWith('127.') || address === '::1';
  return `http://${address.includes(':') ? `[${address}]` : address}:${bound}/metrics`;
}
