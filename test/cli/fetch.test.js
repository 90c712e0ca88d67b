import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { byPath, folder, html, parseLines, redirect, send, site, start, taskager } from './harness.js';

const fetchAll = (urls, ...args) => taskager(['fetch', '-', '--ratelimit', '0', ...args], { input: urls.join('\n') });

test('fetches a file to --out, reports its bad lines and ignores robots.txt', async () => {
  const home = await site({ '/robots.txt': 'User-agent: *\nDisallow: /', '/a': html('/b'), '/old': redirect('/a') });
  const cwd = folder({ 'list.csv': `name;URL\r\none;${home.url}/a\r\ntwo;\x1b[2Joops\r\nthree;${home.url}/old\r\n` });
  const { status, stdout, stderr } = await taskager(['fetch', 'list.csv', '--ratelimit', '0', '-o', 'out'], { cwd });
  expect([status, stdout]).toEqual([0, '']);
  expect(stderr).toContain('list.csv, line 3: not a URL: two;\\u001b[2Joops');
  expect(byPath(parseLines(readFileSync(join(cwd, 'out'), 'utf8')))).toMatchObject({
    '/a': { status: 200, title: 'Page' },
    '/old': { status: 200, finalUrl: `${home.url}/a` },
  });
  expect(home.paths()).toEqual(['/a', '/a', '/old']);
});

test('a URL that fails does so alone, and the status is 0', async () => {
  const home = await site({
    '/reset': (request) => request.socket.destroy(),
    '/big': 'x'.repeat(2000),
    '/broken': (_request, response) => send(response, 'no', 500),
    '/fine': html(),
  });
  const urls = ['/reset', '/big', '/broken', '/fine'].map((path) => home.url + path);
  const { status, records } = await fetchAll(urls, '--max-bytes', '1k', '--attempts', '2');
  const lines = byPath(records);
  expect(status).toBe(0);
  expect(lines['/reset']).toEqual({ url: urls[0], error: expect.any(String) });
  expect(lines['/big'].error).toMatch(/1,?024/);
  expect(lines['/broken'].status).toBe(500);
  expect(lines['/broken']).not.toHaveProperty('error');
  expect(lines['/fine'].status).toBe(200);
  expect(home.paths()).toEqual(['/big', '/broken', '/broken', '/fine', '/reset', '/reset']);
});

test('--timeout ends a reply that never does', async () => {
  const home = await site({ '/': (_request, response) => response.write('more to come') });
  const { status, records } = await fetchAll([home.url], '--timeout', '200ms', '--attempts', '1');
  expect(status).toBe(0);
  expect(records[0].error).toMatch(/time/i);
});

test('waits out Retry-After without using an attempt', async () => {
  const home = await site({
    '/': (_request, response) =>
      home.log.length === 1 ? response.writeHead(429, { 'retry-after': '1' }).end() : send(response, html()),
  });
  expect((await fetchAll([home.url], '--attempts', '1')).records).toMatchObject([{ status: 200 }]);
  expect(home.log[1].at - home.log[0].at).toBeGreaterThanOrEqual(1000);
});

test('--header is not sent on to another host', async () => {
  const other = await site({ '/': html() });
  const home = await site({ '/': redirect(other.url) });
  await fetchAll([home.url], '-H', 'X-Key: a:b', '--header', 'User-Agent: mybot');
  expect(home.log[0].headers).toMatchObject({ 'x-key': 'a:b', 'user-agent': 'mybot' });
  expect(other.log[0].headers).not.toHaveProperty('x-key');
});

test('--body gives text as text and the rest as base64', async () => {
  const home = await site({
    '/text': 'héllo',
    '/image': (_request, response) => response.writeHead(200, { 'content-type': 'image/png' }).end(Buffer.of(255, 0)),
  });
  const { records } = await fetchAll([`${home.url}/text`, `${home.url}/image`], '--body');
  expect(byPath(records)).toMatchObject({
    '/text': { body: 'héllo' },
    '/image': { body: '/wA=', bodyEncoding: 'base64' },
  });
});

test('answers a line before the list has ended', async () => {
  const home = await site({ '/': html() });
  const { child, text, ended } = start(['fetch', '-']);
  child.stdin.write(`${home.url}\n`);
  await expect.poll(() => text.stdout, { timeout: 30_000 }).toContain('"status":200');
  child.stdin.end();
  expect((await ended).status).toBe(0);
});

test('the first host of a long sorted list does not hold up the next', async () => {
  const stuck = await site({ '*': () => {} });
  const next = await site({ '/': html() });
  const { child, text } = start(['fetch', '-', '--timeout', '1h']);
  child.stdin.end(`${`${stuck.url}/\n`.repeat(30_000)}${next.url}\n`);
  await expect.poll(() => text.stdout, { timeout: 30_000 }).toContain(next.url);
});

test('an empty list is a finished run; one with no URL in it is not', async () => {
  expect(await fetchAll([])).toMatchObject({ status: 0, stdout: '' });
  expect(await fetchAll(['hello'])).toMatchObject({ status: 1, stderr: expect.stringContaining('holds no URL') });
});

test('does not overwrite the list with the results', async () => {
  const cwd = folder({ list: '# precious\n' });
  expect((await taskager(['fetch', 'list', '--out', './list'], { cwd })).status).toBe(2);
  expect(readFileSync(join(cwd, 'list'), 'utf8')).toBe('# precious\n');
});
