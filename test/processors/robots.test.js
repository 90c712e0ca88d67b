import { once } from 'node:events';
import { expect, onTestFinished, test, vi } from 'vitest';
import { http, robots } from '../../processors/index.ts';
import { finish, inTurn, managerWith, redirect, serve, text } from './site.js';

const RULES = 'User-agent: *\nDisallow: /private\n';
const polite = (settings, options) => managerWith([robots(settings), http()], options);
const visit = (manager, site, paths, controls) =>
  Promise.all(paths.map((path) => finish(manager, { url: site.url + path }, controls)));
const statuses = (tasks) => tasks.map((task) => task.status);

test('robots.txt is fetched once, and a disallowed URL never', async () => {
  const site = await serve({ '/robots.txt': text(`\ufeff${RULES}`) });
  const tasks = await visit(polite(), site, ['/private/a', '/a', '/b']);
  expect(statuses(tasks)).toEqual(['skipped', 'completed', 'completed']);
  expect(tasks[0].skipReason).toBe('disallowed by robots.txt');
  expect(site.paths().sort()).toEqual(['/a', '/b', '/robots.txt']);
});

test('tasks without a url, or with robots: false, are passed over', async () => {
  const site = await serve({ '/robots.txt': text(RULES) });
  expect(await polite().run({})).toBeUndefined();
  await polite().run({ url: `${site.url}/private`, robots: false });
  expect(site.paths()).toEqual(['/private']);
});

test('the request for robots.txt is a start', async () => {
  const site = await serve({});
  const manager = polite({}, { ratelimit: 200, concurrency: 1 });
  const began = performance.now();
  await visit(manager, site, ['/a']);
  expect(site.log[1].at - began).toBeGreaterThanOrEqual(200);
});

test('Crawl-delay spaces even the tasks that waited together for it', async () => {
  const site = await serve({ '/robots.txt': text(`${RULES}Crawl-delay: 0.15`) });
  const manager = polite();
  const began = performance.now();
  await visit(manager, site, ['/a', '/b', '/c']);
  expect(site.log).toHaveLength(4);
  for (const [index, { at }] of site.log.entries()) expect(at - began).toBeGreaterThanOrEqual(150 * index);
});

test.each([
  ['0.001', 50],
  ['1e9', 80],
])('Crawl-delay %s neither lowers the ratelimit nor passes maxCrawlDelay', async (delay, ratelimit) => {
  const site = await serve({ '/robots.txt': text(`${RULES}Crawl-delay: ${delay}`) });
  const manager = polite({ maxCrawlDelay: 80 }, { ratelimit: 50 });
  await visit(manager, site, ['/a']);
  expect(manager.channel('default').settings.ratelimit).toBe(ratelimit);
});

test.each([
  [{ userAgent: 'Bot/1' }, {}],
  [{}, { headers: { 'User-Agent': 'Bot/1' } }],
  [{}, { http: { userAgent: 'Bot/1' } }],
])('the agent from %j and %j is the one sent and the one obeyed', async (settings, options) => {
  const site = await serve({ '/robots.txt': text('User-agent: bot\nDisallow: /b') });
  await visit(polite(settings, options), site, ['/a', '/b']);
  expect(site.log.map(({ path, headers }) => `${path} ${headers['user-agent']}`)).toEqual([
    '/robots.txt Bot/1',
    '/a Bot/1',
  ]);
});

test("a redirect obeys the other host's robots.txt, which gets none of the user's headers", async () => {
  const other = await serve({ '/robots.txt': text(RULES) });
  const site = await serve({ '/a': redirect(`${other.url}/private`), '/b': redirect(`${other.url}/open`) });
  const tasks = await visit(polite({ headers: { 'x-key': 'secret' } }), site, ['/a', '/b']);
  expect(statuses(tasks)).toEqual(['skipped', 'completed']);
  expect(other.paths()).toEqual(['/robots.txt', '/open']);
  expect([site.log[0].headers['x-key'], other.log[0].headers['x-key']]).toEqual(['secret', undefined]);
});

test("robots.txt goes through the task's proxy", async () => {
  const site = await serve({});
  const proxy = await serve({});
  await visit(polite({}, { proxy: proxy.url }), site, ['/a']);
  expect([site.paths(), proxy.paths()]).toEqual([[], [`${site.url}/robots.txt`, `${site.url}/a`]]);
});

test.each([
  ['403', { '/robots.txt': [403, {}, RULES] }, 'completed'],
  ['a loop', { '/robots.txt': redirect('/robots.txt') }, 'completed'],
  ['five redirects', { '/robots.txtxxxxx': text(RULES), '*': (request) => redirect(`${request.url}x`) }, 'skipped'],
  [
    'a huge file',
    { '/robots.txt': text(`${'#\n'.repeat(255_000)}${RULES}${'#\n'.repeat(500_000)}Allow: /private`) },
    'skipped',
  ],
  ['429, then rules', { '/robots.txt': inTurn([429, { 'retry-after': '0.05' }], text(RULES)) }, 'skipped'],
])('after %s', async (_, routes, status) => {
  expect(statuses(await visit(polite(), await serve(routes), ['/private', '/private/b']))).toEqual([status, status]);
});

test('a 5xx disallows everything, and is asked again once for each round of attempts', async () => {
  const site = await serve({ '/robots.txt': [500] });
  const tasks = await visit(polite(), site, ['/a', '/b', '/c'], { attempts: 2, backoff: 1 });
  expect(tasks.map((task) => task.skipReason)).toEqual(Array(3).fill('disallowed while robots.txt answers 500'));
  expect(site.paths()).toEqual(['/robots.txt', '/robots.txt']);
});

test('a passing 5xx costs an attempt, not the site', async () => {
  const site = await serve({ '/robots.txt': inTurn([500], text(RULES)) });
  expect(statuses(await visit(polite(), site, ['/a', '/private'], { attempts: 2, backoff: 1 }))).toEqual([
    'completed',
    'skipped',
  ]);
});

test('a host that does not answer fails the task', async () => {
  const site = await serve({ '*': (request) => void request.socket.destroy() });
  const [task] = await visit(polite(), site, ['/a']);
  expect(task.error.message).toContain(`Cannot read the robots.txt of ${site.url}`);
  expect(site.paths()).toEqual(['/robots.txt']);
});

test('when the task that is fetching it is cancelled, another takes over', async () => {
  const site = await serve({ '/robots.txt': inTurn(undefined, text(RULES)) });
  const manager = polite();
  const first = manager.queue({ url: `${site.url}/a` }, (_, task) => task.done());
  const others = visit(manager, site, ['/b', '/private']);
  await once(site.server, 'request');
  await vi.waitUntil(() => site.log[0].body !== undefined, 30_000);
  first.cancel();
  expect(statuses(await others)).toEqual(['completed', 'skipped']);
});

test('rules are fetched again after a day, and kept if that fails', async () => {
  const site = await serve({ '/robots.txt': inTurn(text(RULES), [500]) });
  const manager = polite();
  await visit(manager, site, ['/private']);
  vi.setSystemTime(Date.now() + 24 * 3_600_000 + 1);
  onTestFinished(() => vi.useRealTimers());
  expect(statuses(await visit(manager, site, ['/private', '/a']))).toEqual(['skipped', 'completed']);
  expect(site.paths()).toEqual(['/robots.txt', '/robots.txt', '/a']);
});
