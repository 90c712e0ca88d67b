import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { folder, html, parseLines, send, site, start, taskager } from './harness.js';

const patiently = { timeout: 30_000 };
const endless = () =>
  site({ '*': ({ url }, response) => send(response, html(`${url}a`, `${url}b`) + 'x'.repeat(100_000)) });

test.each([[[]], [['crawl']], [['fetch']]])('%j --help has examples', async (args) => {
  expect(await taskager([...args, '--help'])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('Examples:'),
  });
});

test.each([
  [[], 2, 'Usage'],
  [['crawl'], 2, 'url'],
  [['crawl', 'site.invalid'], 2, 'http://'],
  [['crawl', 'file:///tmp'], 2, 'only http and https'],
  [['fetch', '-', '--concurency', '2'], 2, '--concurrency'],
  [['fetch', '-', '--concurrency', '0'], 2, '--concurrency'],
  [['fetch', '-', '--ratelimit', 'soon'], 2, 'ratelimit'],
  [['fetch', '-', '--timeout', 'never'], 2, 'timeout'],
  [['fetch', '-', '--max-bytes', 'big'], 2, '--max-bytes'],
  [['fetch', '-', '--header', 'no colon'], 2, '--header'],
  [['fetch', '-', '--config', 'nowhere'], 2, 'nowhere'],
  [['fetch', 'missing.txt'], 1, 'missing.txt'],
  [['fetch', '.'], 1, 'directory'],
  [['fetch', '-', '--out', 'no/such/folder'], 1, 'no/such/folder'],
])('%j exits with %i and names the cause', async (args, expected, cause) => {
  const { status, stdout, stderr } = await taskager(args);
  expect([status, stdout]).toEqual([expected, '']);
  expect(stderr).toContain(cause);
  expect(stderr).not.toMatch(/^\s+at /m);
});

test('a wrong call leaves --out as it was', async () => {
  const cwd = folder({ out: 'earlier results' });
  await taskager(['fetch', '-', '--out', 'out', '--ratelimit', 'soon'], { cwd });
  expect(readFileSync(join(cwd, 'out'), 'utf8')).toBe('earlier results');
});

test('the config directory beats the defaults, and flags beat both', async () => {
  const home = await site({ '/': (_request, response) => send(response, '', 500) });
  const cwd = folder({
    'settings/manager.json': JSON.stringify({ rateLimit: 0, Attempts: 4, backoff: 1 }),
    'settings/task.json': JSON.stringify({ headers: { 'X-Kept': 'config', 'X-Both': 'config' } }),
  });
  const call = (...args) => taskager(['fetch', '-', '--config', 'settings', ...args], { cwd, input: home.url });
  await call();
  expect(home.log.splice(0)).toHaveLength(4);
  await call('--attempts', '2', '-H', 'x-both: flag');
  expect(home.log).toHaveLength(2);
  expect(home.log[0].headers).toMatchObject({ 'x-kept': 'config', 'x-both': 'flag' });
});

test("the config directory's processors run before the request", async () => {
  const home = await site({ '/': html() });
  const cwd = folder({
    'config/taskager/process.cjs': `module.exports = [
      { name: 'sign', func: (task) => { task.options.headers = { 'x-signed': task.options.url }; } }];`,
  });
  expect((await taskager(['fetch', '-'], { cwd, input: home.url })).records).toMatchObject([{ status: 200 }]);
  expect(home.log[0].headers['x-signed']).toBe(home.url);
});

test.each(['SIGINT', 'SIGTERM'])('%s leaves whole lines and a summary', async (signal) => {
  const home = await endless();
  const cwd = folder();
  const { child, ended } = start(['crawl', home.url, '--ratelimit', '0', '--body', '--out', 'out'], { cwd });
  await expect.poll(() => home.log.length, patiently).toBeGreaterThan(20);
  child.kill(signal);
  const { status, stderr } = await ended;
  const written = readFileSync(join(cwd, 'out'), 'utf8');
  expect([status, written.at(-1)]).toEqual([1, '\n']);
  expect(parseLines(written).every((record) => record.status === 200)).toBe(true);
  expect(stderr).toContain(`Interrupted: ${parseLines(written).length} URLs`);
});

test('Ctrl-C waits neither for a silent server nor for the rest of the list', async () => {
  const home = await site({ '/': () => {} });
  const { child, ended } = start(['fetch', '-', '--timeout', '1h']);
  child.stdin.write(`${home.url}\n`);
  await expect.poll(() => home.log.length, patiently).toBe(1);
  child.kill('SIGINT');
  expect(await ended).toMatchObject({ status: 1, stdout: '', stderr: expect.stringContaining('Interrupted') });
});

test('a closed pipe ends the run without an error', async () => {
  const home = await endless();
  const { child, ended } = start(['crawl', home.url, '--ratelimit', '0']);
  child.stdout.once('data', () => child.stdout.destroy());
  const { status, stderr } = await ended;
  expect(status).toBe(0);
  expect(stderr).toContain('Output closed');
  expect(stderr).not.toContain('EPIPE');
});

test('a reader that falls behind holds the requests back, and progress comes as plain lines', async () => {
  const home = await endless();
  const { child, text, ended } = start(['crawl', home.url, '--ratelimit', '0', '--body', '--max-pages', '60']);
  child.stdout.pause();
  await expect.poll(() => text.stderr, patiently).toMatch(/^\[.+\] \d+ done, 0 running, \d+ waiting/m);
  expect(home.log.length).toBeLessThan(30);
  child.stdout.resume();
  expect((await ended).records).toHaveLength(60);
});

test.runIf(existsSync('/dev/full'))('a full disk is a run that could not finish', async () => {
  const home = await site({ '/': html() });
  const { status, stderr } = await taskager(['fetch', '-', '--out', '/dev/full'], { input: home.url });
  expect(status).toBe(1);
  expect(stderr).toContain('cannot write the results: ENOSPC');
});
