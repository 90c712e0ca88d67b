import { expect, test } from 'vitest';
import { byPath, html, redirect, send, site, taskager } from './harness.js';

const crawl = (...args) => taskager(['crawl', '--ratelimit', '0', ...args]);

test('follows links on the given hosts only, and asks for each URL once', async () => {
  const outside = await site({ '*': html() });
  const second = await site({ '/': html(), '/linked': html() });
  const home = await site({
    '/': html('/a', '/a#part', 'b', `${outside.url}/`, `${second.url}/linked`, 'mailto:a@example.com'),
    '/a': html('/', '/b', '/gone'),
    '/b': html('/a'),
  });
  const { status, records, stderr } = await crawl(home.url, `${home.url}/#top`, second.url);
  expect(status).toBe(0);
  expect(home.paths()).toEqual(['/', '/a', '/b', '/gone', '/robots.txt']);
  expect(second.paths()).toEqual(['/', '/linked', '/robots.txt']);
  expect(outside.log).toEqual([]);
  expect(records).toHaveLength(6);
  expect(byPath(records)['/a']).toEqual({
    url: `${home.url}/a`,
    status: 200,
    type: 'text/html',
    bytes: html('/', '/b', '/gone').length,
    ms: expect.any(Number),
    title: 'Page',
    from: `${home.url}/`,
  });
  expect(byPath(records)['/gone']).toMatchObject({ status: 404, from: `${home.url}/a` });
  expect(stderr).toMatch(new RegExp(`^${home.host} +4 +3 +0 +1 +0 +0 +0 +0 `, 'm'));
  expect(stderr).toMatch(/^Finished: 6 URLs in /m);
  expect(stderr).not.toContain('\x1b');
});

test('obeys robots.txt, also at the end of a redirect', async () => {
  const home = await site({
    '/robots.txt': 'User-agent: *\nDisallow: /private',
    '/': html('/private/a', '/side-door'),
    '/side-door': redirect('/private/b'),
  });
  const records = byPath((await crawl(home.url)).records);
  expect(home.paths()).toEqual(['/', '/robots.txt', '/side-door']);
  expect(records['/private/a']).toMatchObject({ skipped: true, error: expect.stringContaining('robots.txt') });
  expect(records['/side-door']).toMatchObject({ skipped: true, finalUrl: `${home.url}/private/b` });
});

test('redirects and links to one page share one request, and each gets its line', async () => {
  const home = await site({
    '/': html('/old', '/older', '/loop'),
    '/old': redirect('/dir/new'),
    '/older': redirect('/old'),
    '/loop': redirect('/loop2'),
    '/loop2': redirect('/loop'),
    '/dir/new': html('next'),
    '/dir/next': html('new'),
  });
  const { records } = await crawl(home.url);
  const lines = byPath(records);
  expect(home.paths()).toEqual(['/', '/dir/new', '/dir/next', '/loop', '/loop2', '/old', '/older', '/robots.txt']);
  expect(records).toHaveLength(6);
  for (const path of ['/old', '/older'])
    expect(lines[path]).toMatchObject({ status: 200, finalUrl: `${home.url}/dir/new` });
  expect(lines['/dir/new']).not.toHaveProperty('finalUrl');
  expect(lines['/loop'].error).toMatch(/loop/);
});

test('ends an endless chain of redirects', async () => {
  const home = await site({ '*': (request, response) => redirect(`${request.url}x`)(request, response) });
  const { records } = await crawl(home.url);
  expect(records).toMatchObject([{ error: 'more than 10 redirects' }]);
  expect(home.log).toHaveLength(12);
});

test('says so when a start leads to a host that was not given', async () => {
  const outside = await site({ '*': html() });
  const home = await site({ '/': redirect(`${outside.url}/`) });
  const { records, stderr } = await crawl(home.url);
  expect(records).toMatchObject([{ status: 302, location: `${outside.url}/` }]);
  expect(stderr).toContain(`add ${outside.url}/`);
  expect(outside.log).toEqual([]);
});

test('--depth counts the shortest way, even when a longer one answers first', async () => {
  let release;
  const home = await site({
    '/': html('/slow', '/a'),
    '/slow': (_request, response) => {
      release = () => send(response, html('/target'));
    },
    '/a': html('/b'),
    '/b': html('/target', '/last'),
    '/target': html('/child'),
    '/last': (_request, response) => {
      send(response, html());
      release();
    },
    '/child': html('/too-deep'),
  });
  const { records } = await crawl(home.url, '--depth', '3');
  expect(Object.keys(byPath(records)).sort()).toEqual(['/', '/a', '/b', '/child', '/last', '/slow', '/target']);
});

test.each([
  [['--depth', '0'], 1],
  [['--depth', '2'], 7],
  [['--max-pages', '10'], 10],
])('%j bounds an endless site', async (flags, pages) => {
  const home = await site({ '*': ({ url }, response) => send(response, html(`${url}a`, `${url}b`)) });
  const { status, records } = await crawl(home.url, ...flags);
  expect([status, records.length, home.log.length]).toEqual([0, pages, pages + 1]);
});

test('uses all of --concurrency and no more', async () => {
  let held = [];
  let most = 0;
  const home = await site({
    '/': html(...Array.from({ length: 12 }, (_, index) => `/${index}`)),
    '*': (_request, response) => {
      most = Math.max(most, held.push(response));
      if (held.length !== 3) return;
      // Leaves a fourth request the time to show itself.
      setTimeout(() => {
        for (const waiting of held) send(waiting, html());
        held = [];
      }, 50);
    },
  });
  expect((await crawl(home.url, '--concurrency', '3')).records).toHaveLength(13);
  expect(most).toBe(3);
});

test('robots.txt and redirects count against --ratelimit', async () => {
  const home = await site({ '/': redirect('/a'), '/a': html('/b'), '/b': html() });
  const began = performance.now();
  await taskager(['crawl', home.url, '--ratelimit', '0.6s']);
  expect(home.log).toHaveLength(4);
  // Measured from before the first start, so that a slow machine can only lengthen it.
  for (const [index, { at }] of home.log.entries()) expect(at - began).toBeGreaterThanOrEqual(600 * index);
});
