import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished } from 'vitest';
import { Manager } from '../../src/index.ts';

/** A loopback server for one test. A route is a handler or `[status, headers, body]`; `*` takes the rest. */
export async function serve(routes) {
  const site = { log: [], connections: 0, paths: () => site.log.map((entry) => entry.path) };
  site.server = createServer(async (request, response) => {
    const { url: path, method, headers } = request;
    const entry = { path, method, headers, at: performance.now() };
    site.log.push(entry);
    entry.body = Buffer.concat(await request.toArray()).toString();
    const route = routes[path] ?? routes['*'] ?? [404];
    const answer = typeof route === 'function' ? await route(request, response) : route;
    if (Array.isArray(answer)) response.writeHead(answer[0], answer[1]).end(answer[2]);
  });
  site.server.on('connection', () => site.connections++);
  await once(site.server.listen(0, '127.0.0.1'), 'listening');
  site.url = `http://127.0.0.1:${site.server.address().port}`;
  onTestFinished(() => site.server.close().closeAllConnections());
  return site;
}

export const text = (body, type = 'text/plain', headers = {}) => [200, { 'content-type': type, ...headers }, body];
export const redirect = (location, status = 302) => [status, { location }];

/** A route that gives each answer in turn, and then keeps to the last. */
export function inTurn(...answers) {
  return () => (answers.length > 1 ? answers.shift() : answers[0]);
}

export function managerWith(processors, options = {}) {
  const manager = new Manager({ config: false, ...options });
  for (const processor of processors) manager.addProcessor(processor);
  onTestFinished(() => manager.stop({ timeout: 0 }));
  return manager;
}

/** Resolves with the task, however it ended. */
export function finish(manager, options, controls) {
  return new Promise((resolve) => {
    const callback = (_, task) => {
      task.done();
      resolve(task);
    };
    manager.queue(options, callback, controls);
  });
}
