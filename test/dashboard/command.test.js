import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { isLoopback } from '../../src/dashboard/guard.ts';
import { folder, start, taskager } from '../cli/harness.js';
import { call, managed, post, read, serve } from './harness.js';

async function started(args, options) {
  const run = start(['dashboard', '--port', '0', ...args], options);
  await expect.poll(() => run.text.stdout + run.text.stderr, { timeout: 40_000 }).toContain('\n');
  expect(run.text.stdout, run.text.stderr).toMatch(/http:\/\/127\.0\.0\.1:\d+\//);
  return { ...run, url: /http\S+/.exec(run.text.stdout)[0] };
}

test("serves the config directory's store, leaves its limits alone, and ends on SIGTERM", async () => {
  const cwd = folder({ 'config/manager.json': '{ "store": "sqlite:jobs.db", "ratelimit": 999 }' });
  const manager = managed({ store: `sqlite:${join(cwd, 'jobs.db')}`, ratelimit: 5 });
  const id = await manager.add('mail', null, { channel: 'out' });
  const { url, child, ended } = await started([], { cwd });
  await post(`${url}?on=task&action=pause&id=${id}`);
  expect((await manager.getTask(id)).status).toBe('paused');
  await post(`${url}?on=channel&action=pause&name=out`);
  expect((await read(`${url}?view=channels`)).rows).toMatchObject([{ name: 'out', ratelimit: 5, paused: true }]);
  expect((await call(`${url}metrics`)).text).toContain('name="mail"');
  expect((await call(`${url}other`)).status).toBe(404);
  child.kill('SIGTERM');
  expect(await ended).toMatchObject({ status: 0, stderr: '' });
});

test('--demo is alive with no set-up, and takes the token, --read-only and --allow-host', async () => {
  const flags = ['--demo', '--read-only', '--allow-host', 'jobs.example'];
  const { url, child, ended } = await started(flags, { script: 'demo/start.js', env: { TASKAGER_TOKEN: 'key' } });
  const headers = { authorization: 'Bearer key', host: 'jobs.example' };
  const summary = async () => JSON.parse((await call(`${url}?view=summary`, { headers })).text);
  await expect.poll(async () => (await summary()).counts.completed, { timeout: 30_000 }).toBeGreaterThan(0);
  expect((await summary()).readOnly).toBe(true);
  expect((await call(`${url}metrics`)).status).toBe(401);
  child.kill('SIGINT');
  expect(await ended).toMatchObject({ status: 0, stderr: '' });
});

test('a mistyped store is an error, and is not created', async () => {
  const cwd = folder();
  const { status, stderr } = await taskager(['dashboard', '--port', '0', '--store', 'sqlite:jbos.db'], { cwd });
  expect([status, readdirSync(cwd)]).toEqual([1, []]);
  expect(stderr).toMatch(/no store at .*jbos\.db/);
});

// None of these names a store, so none could get as far as listening.
test.each([
  [['--host', '0.0.0.0'], /needs a token/],
  [['--host', '0.0.0.0', '--token', 'key'], /give --store/],
  [['--host', ''], /--host must be/],
  [['--port', '70000'], /--port must be/],
])('%j is a wrong call', async (args, message) => {
  const { status, stderr } = await taskager(['dashboard', ...args], { env: { TASKAGER_TOKEN: '' } });
  expect([status, stderr]).toEqual([2, expect.stringMatching(message)]);
});

test('only what can mean nothing but this machine is loopback', () => {
  const hosts = ['localhost', '127.0.0.2', '::1', '::', '0.0.0.0', '0', '192.0.2.7', '127.0.0.1.example', 'example'];
  expect(hosts.filter(isLoopback)).toEqual(['localhost', '127.0.0.2', '::1']);
});

test('a port that is in use is named', async () => {
  const { port } = new URL(await serve(() => {}));
  const { status, stderr } = await taskager(['dashboard', '--demo', '--port', port]);
  expect([status, stderr]).toEqual([1, expect.stringContaining(`port ${port} is in use`)]);
});
