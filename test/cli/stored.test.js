import { appendFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { extname, join } from 'node:path';
import { beforeEach, describe, expect, test } from 'vitest';
import { folder } from '../programs.js';
import { fleetOn, latch, STORES, until } from '../store/stores.js';
import { byPath, html, parseLines, redirect, send, site, start, taskager } from './harness.js';

const SQLITE_DOC = '/usr/share/doc/sqlite3';
const FAST = ['--ratelimit', '0'];
const range = (count) => Array.from({ length: count }, (_, index) => `/${index}`);
const urlsOf = (records) => records.map(({ url }) => url).sort();
const linesOf = (path) => parseLines(readFileSync(path, 'utf8'));
const pagesAsked = ({ log }) => log.filter(({ path }) => path !== '/robots.txt');

async function killWhen(args, condition, signal = 'SIGKILL') {
  const { child, ended } = start(args);
  await until(condition);
  child.kill(signal);
  return ended;
}

describe.each(STORES.filter(({ shared }) => shared))('on $kind', { timeout: 120_000 }, (kind) => {
  beforeEach(({ skip }) => skip(kind.missing === true, `there is no ${kind.kind} server`));

  test('a crawl of the SQLite manual, killed three times, ends with the pages of an unbroken one', async ({ skip }) => {
    skip(!existsSync(join(SQLITE_DOC, 'index.html')), 'the sqlite3-doc package is not installed');
    const home = await site({
      '*': (request, response) => {
        const path = join(SQLITE_DOC, new URL(request.url, home.url).pathname);
        if (!extname(path) || !existsSync(path)) return send(response, '', 404);
        response.writeHead(200, { 'content-type': path.endsWith('.html') ? 'text/html' : 'text/plain' });
        response.end(readFileSync(path));
      },
    });
    const crawl = ['crawl', `${home.url}/index.html`, ...FAST, '--attempts', '1'];
    const pages = (records) =>
      records.map(({ url, status, bytes, title }) => `${url} ${status} ${bytes} ${title}`).sort();
    const unbroken = pages((await taskager(crawl)).records);
    expect(unbroken.length).toBeGreaterThan(700);

    home.log.length = 0;
    const out = join(folder(), 'pages.jsonl');
    const args = [...crawl, '--store', await kind.create(), '--out', out];
    for (const count of [30, 250, 500]) {
      expect((await killWhen(args, () => home.log.length >= count)).status).toBe(null);
    }
    expect((await taskager(args)).status).toBe(0);
    expect(pages(linesOf(out))).toEqual(unbroken);
    expect(pagesAsked(home).length).toBeLessThan(unbroken.length + 60);
  });

  test.each(['SIGKILL', 'SIGINT'])('%s uses no attempt, and a resume waits for no lease', async (signal) => {
    const held = latch();
    const home = await site({ '/': html('/slow'), '/slow': (_, response) => held.then(() => send(response, html())) });
    const config = folder();
    writeFileSync(join(config, 'manager.json'), JSON.stringify({ lease: '1h', store: await kind.create() }));
    const args = ['crawl', home.url, ...FAST, '--attempts', '1', '--config', config];
    const slow = () => home.log.filter(({ path }) => path === '/slow').length;
    for (const count of [1, 2]) await killWhen(args, () => slow() === count, signal);
    held.open();
    const { records, stderr } = await taskager(args);
    expect(records.map(({ status }) => status)).toEqual([200, 200]);
    expect(pagesAsked(home).map(({ path }) => path)).toEqual(['/', '/slow', '/slow', '/slow']);
    expect(stderr).toContain('Resuming');
  });

  test('a URL that a frozen process held is not a failure', async () => {
    const home = await site({ '/': (_, response) => pagesAsked(home).length > 1 && send(response, html()) });
    const config = folder();
    writeFileSync(join(config, 'manager.json'), '{ "lease": "2s" }');
    const args = ['crawl', home.url, ...FAST, '--attempts', '1', '--config', config, '--store', await kind.create()];
    const { child } = start(args);
    await until(() => pagesAsked(home).length === 1);
    // It must not freeze with the store's lock in hand.
    const manager = (await fleetOn({ create: () => args.at(-1) }))();
    await manager.constructor.partsOf(manager).named.store.write(async () => child.kill('SIGSTOP'));
    expect((await taskager(args)).records).toMatchObject([{ status: 200 }]);
  });

  test('every kind of answer has the line that it has without a store, and is not asked for again', async () => {
    const home = await site({
      '/robots.txt': 'User-agent: *\nDisallow: /private',
      '/': html('/private', '/old', '/loop', '/broken', '/reset', '/large', '/gone'),
      '/old': redirect('/new'),
      '/new': html(),
      '/loop': redirect('/loop'),
      '/broken': (_, response) => send(response, 'sorry', 500),
      '/reset': (request) => request.socket.destroy(),
      '/large': 'é\0'.repeat(600_000),
    });
    const args = ['crawl', home.url, ...FAST, '--attempts', '2', '--body'];
    const lines = ({ records }) => byPath(records.map(({ ms: _ms, ...rest }) => rest));
    const env = { TASKAGER_STORE: await kind.create() };
    const [plain, first] = await Promise.all([taskager(args), taskager(args, { env })]);
    expect(lines(first)).toEqual(lines(plain));
    expect(lines(first)['/broken']).toMatchObject({ status: 500, body: 'sorry' });
    home.log.length = 0;
    expect((await taskager(args, { env })).stdout).toBe(first.stdout);
    expect(home.log).toEqual([]);
  });

  test('--depth and --max-pages count over all runs, and can be changed', async () => {
    const home = await site({ '*': (request, response) => send(response, html(`${request.url}a`, `${request.url}b`)) });
    const store = await kind.create();
    const crawl = async (...flags) =>
      (await taskager(['crawl', home.url, ...FAST, '--store', store, ...flags])).records;
    expect(await crawl('--max-pages', '5')).toHaveLength(5);
    expect(await crawl('--max-pages', '5')).toHaveLength(5);
    expect(pagesAsked(home)).toHaveLength(5);
    expect(await crawl('--depth', '3')).toHaveLength(15);
    expect(await crawl('--depth', '1')).toHaveLength(3);
    expect(pagesAsked(home)).toHaveLength(15);
  });

  test('three processes are one crawl, with one file and one set of limits', async () => {
    let [inFlight, most] = [0, 0];
    const joined = latch();
    const home = await site({
      '/': html(...range(60)),
      '*': async (_, response) => {
        most = Math.max(most, ++inFlight);
        await joined;
        setTimeout(() => {
          inFlight--;
          send(response, html('/', '/extra'));
        }, 20);
      },
    });
    const out = join(folder(), 'pages.jsonl');
    writeFileSync(out, 'left from something else\n'.repeat(2000));
    const args = [
      'crawl',
      home.url,
      '--ratelimit',
      '50',
      '--max-pages',
      '50',
      '--store',
      await kind.create(),
      '-o',
      out,
    ];
    const runs = [start(args)];
    await until(() => inFlight === 2);
    runs.push(start(args), start(args));
    await until(() => runs.slice(1).every(({ text }) => text.stderr.includes('Resuming')));
    const [began, before] = [performance.now(), home.log.length];
    joined.open();
    expect((await Promise.all(runs.map(({ ended }) => ended))).map(({ status }) => status)).toEqual([0, 0, 0]);
    expect(urlsOf(linesOf(out))).toEqual(['/', ...range(49)].map((path) => home.url + path).sort());
    expect(pagesAsked(home)).toHaveLength(50);
    expect(most).toBe(2);
    expect(home.log.at(-1).at - began).toBeGreaterThan((home.log.length - before - 1) * 50);
  });

  test('a killed fetch resumes and mends a torn line, and another list is another fetch', async () => {
    const home = await site({ '*': html() });
    const urls = range(1500).map((path) => home.url + path);
    const [list, out] = ['urls.txt', 'out.jsonl'].map((name) => join(folder(), name));
    writeFileSync(list, urls.join('\n'));
    const flags = [...FAST, '--concurrency', '8', '--store', await kind.create(), '--out', out];
    for (const count of [100, 700]) await killWhen(['fetch', list, ...flags], () => home.log.length >= count);
    appendFileSync(out, '{"url":"ht');
    expect((await taskager(['fetch', '-', ...flags], { input: urls.join('\n') })).status).toBe(0);
    expect(urlsOf(linesOf(out))).toEqual(urls.toSorted());
    expect(home.log.length).toBeLessThan(1700);
    await taskager(['fetch', '-', ...flags], { input: `${urls[0]}\n${urls[0]}` });
    expect(urlsOf(linesOf(out))).toEqual([urls[0], urls[0]]);
  });

  test('a resume follows its own limits, not those of the run before', async () => {
    const home = await site({ '*': html() });
    const list = join(folder(), 'urls.txt');
    writeFileSync(
      list,
      range(5)
        .map((path) => home.url + path)
        .join('\n'),
    );
    const args = ['fetch', list, '--store', await kind.create(), '--ratelimit'];
    await killWhen([...args, '1h'], () => home.log.length === 1);
    const began = performance.now();
    expect((await taskager([...args, '400'])).records).toHaveLength(5);
    expect(home.log.at(-1).at - began).toBeGreaterThan(3 * 400);
  });

  test("leaves the store's other tasks, and their limits, alone", async () => {
    const home = await site({ '/': html() });
    const make = await fleetOn(kind);
    const manager = make();
    const ids = await manager.addMany(range(4).map((payload) => ({ name: 'mail', payload })));
    const { records } = await taskager(['fetch', '-', '--ratelimit', '1h', '--store', make.store], { input: home.url });
    expect(records).toHaveLength(1);
    manager.use('mail', (task) => task.payload);
    expect(await Promise.all(ids.map((id) => manager.result(id)))).toEqual(range(4));
  });

  test('a cancelled URL gets its line', async () => {
    const home = await site({ '/': () => {} });
    const make = await fleetOn(kind);
    const ended = taskager(['fetch', '-', '--store', make.store], { input: home.url });
    await until(() => home.log.length === 1);
    const manager = make();
    await manager.cancelTask((await manager.getTasks())[0].id);
    expect((await ended).records).toEqual([{ url: home.url, error: 'cancelled' }]);
  });
});

test('no header reaches the store', async () => {
  const home = await site({ '/': (_, response) => response.writeHead(200, { 'set-cookie': 'hush-hush' }).end() });
  const cwd = folder();
  await taskager(['crawl', home.url, ...FAST, '--store', 'sqlite:a.db', '-H', 'Authorization: hush-hush'], { cwd });
  expect(home.log.at(-1).headers.authorization).toBe('hush-hush');
  const stored = readdirSync(cwd).map((name) => readFileSync(join(cwd, name), 'latin1'));
  expect(stored.join()).toContain(home.url);
  expect(stored.join()).not.toContain('hush-hush');
});

test('a store that cannot be used ends the run, and nothing is overwritten', async () => {
  const home = await site({ '/': html() });
  const cwd = folder();
  for (const name of ['notes.txt', 'out']) writeFileSync(join(cwd, name), 'not a database\n'.repeat(100));
  const crawl = (store, out = 'out') => taskager(['crawl', home.url, '--store', store, '-o', out], { cwd });
  expect(await crawl('sqlite:notes.txt')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('not a taskager'),
  });
  expect(await crawl('notes.txt')).toMatchObject({ status: 2, stderr: expect.stringContaining('sqlite:') });
  expect(await crawl('sqlite:out', './out')).toMatchObject({ status: 2, stderr: expect.stringContaining('overwrite') });
  for (const name of ['notes.txt', 'out']) expect(readFileSync(join(cwd, name), 'utf8')).toHaveLength(1500);
  expect(home.log).toEqual([]);
});
