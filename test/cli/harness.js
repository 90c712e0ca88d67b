import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { folder } from '../programs.js';

export const root = fileURLToPath(new URL('../../', import.meta.url));

export { folder };

export const html = (...links) => `<title>Page</title>${links.map((link) => `<a href="${link}">x</a>`).join('')}`;
export const redirect = (location) => (_request, response) => response.writeHead(302, { location }).end();
export const send = (response, body, status = 200) =>
  response.writeHead(status, { 'content-type': 'text/html' }).end(body);

/** A route is a page or a handler; '*' takes every other path but robots.txt. */
export async function site(routes) {
  const log = [];
  const server = createServer((request, response) => {
    log.push({ path: request.url, headers: request.headers, at: performance.now() });
    const route = routes[request.url] ?? (request.url === '/robots.txt' ? undefined : routes['*']);
    if (typeof route === 'function') route(request, response);
    else send(response, route, route === undefined ? 404 : 200);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const host = `127.0.0.1:${server.address().port}`;
  return { host, url: `http://${host}`, log, paths: () => log.map(({ path }) => path).sort() };
}

/** Starts the built command. `ended` resolves with all that it wrote. */
export function start(args, { cwd = folder(), script = 'dist/cli.cjs', env } = {}) {
  const child = spawn(process.execPath, [join(root, script), ...args], {
    cwd,
    env: { ...process.env, TASKAGER_STORE: '', ...env },
  });
  onTestFinished(() => child.kill('SIGKILL'));
  const text = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (chunk) => {
      text[name] += chunk;
    });
  }
  child.stdin.on('error', () => {});
  const ended = once(child, 'close').then(([status]) => ({
    status,
    ...text,
    get records() {
      return parseLines(text.stdout);
    },
  }));
  return { child, text, ended };
}

export function taskager(args, { input = '', ...options } = {}) {
  const { child, ended } = start(args, options);
  child.stdin.end(input);
  return ended;
}

export function parseLines(text) {
  return text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}

export const byPath = (records) => Object.fromEntries(records.map((record) => [new URL(record.url).pathname, record]));
