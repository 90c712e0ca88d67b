// These tests use the built package, since the pages exist only there.
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { createRequire } from 'node:module';
import { onTestFinished } from 'vitest';

const require = createRequire(import.meta.url);
export const Manager = require('taskager');
export const { dashboard } = require('taskager/dashboard');

export function managed(options) {
  const manager = new Manager({ config: false, pollInterval: 20, ...options }).on('taskFailed', () => {});
  onTestFinished(() => manager.stop({ timeout: 0 }));
  return manager;
}

export async function serve(handler) {
  const server = createServer(handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Unlike fetch(), it sends any header. */
export function call(url, { body, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const sent = request(url, { agent: false, ...options }, async (response) => {
      const text = (await response.setEncoding('utf8').toArray()).join('');
      resolve({ status: response.statusCode, headers: response.headers, text });
    });
    sent.on('error', reject).end(body);
  });
}

export const post = (url, headers) => call(url, { method: 'POST', headers: { 'x-taskager': 'token=', ...headers } });
export const read = async (url) => JSON.parse((await call(url)).text);
