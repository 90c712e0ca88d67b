import { existsSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import stringWidth from 'string-width';
import { describe, expect, test } from 'vitest';
import { fleetOn, reaches, STORES, until } from '../store/stores.js';
import { folder, parseLines, site, start, taskager } from './harness.js';

const sqlite = STORES.find(({ kind }) => kind === 'sqlite');

async function setUp(kind = sqlite) {
  const make = await fleetOn(kind);
  const env = { TASKAGER_STORE: make.store };
  const run = (...args) => taskager(args, { env });
  return {
    make,
    env,
    manager: make(),
    run,
    json: async (...args) => JSON.parse((await run(...args, '--json')).stdout),
  };
}

describe.each(STORES.filter(({ shared }) => shared))('on $kind', (kind) => {
  test.skipIf(kind.missing)('finds a failure, retries it through a pause, and sees it complete', async () => {
    const { manager, run, json } = await setUp(kind);
    let broken = true;
    manager.use('mail', { handler: () => (broken ? Promise.reject(new Error('mailbox full')) : 1), attempts: 1 });
    const id = await manager.add('mail');
    await reaches(manager, id, 'failed');
    expect((await run('tasks', '--status', 'failed')).stdout).toMatch(
      /^1 +mail +failed +default .*Error: mailbox full$/m,
    );
    broken = false;
    expect(await json('pause')).toEqual({ paused: true, channel: null });
    expect(await json('retry', '--status', 'failed')).toEqual({ changed: 1, unchanged: [] });
    expect(await json('tasks', id)).toMatchObject([{ id, status: 'pending', why: 'Everything is paused.' }]);
    expect((await run('status')).stdout).toMatch(/Everything is paused[\s\S]*^mail +1 +0 +0 +0 +1$/m);
    expect((await run('resume')).stdout).toBe('Resumed everything.\n');
    expect(await manager.result(id)).toBe(1);
  });
});

test('pauses a channel or tasks, and says which ids it could not act on', async () => {
  const { manager, run, json } = await setUp();
  await manager.addMany(['a', 'a', 'b'].map((tag) => ({ name: 'job', channel: 'api', tag })));
  expect((await run('pause', '--channel', 'api')).stderr).toBe('');
  expect(await json('status')).toMatchObject({ paused: false, channels: [{ name: 'api', waiting: 3, paused: true }] });
  expect((await run('pause', '--tag', 'a')).stdout).toBe('Paused 2 tasks.\n');
  expect(await run('resume', '1', '3', '9')).toMatchObject({
    status: 1,
    stdout: 'Resumed 1 task.\n',
    stderr: 'error: cannot resume 3: it is pending\ncannot resume 9: there is no such task\n',
  });
  expect((await run('resume')).stderr).toBe('Still paused: 1 channel. Use --channel.\n');
  expect((await run('pause', '--channel', 'pai')).stderr).toBe('No task is due or running on it now.\n');
  await run('cancel', '3');
  expect((await manager.getTasks()).map(({ status }) => status)).toEqual(['pending', 'paused', 'cancelled']);
  const page = await run('tasks', '--after', '1', '--limit', '1', '--json');
  expect([JSON.parse(page.stdout), page.stderr]).toMatchObject([[{ id: '2' }], 'There are more: add --after 2\n']);
});

test('text from tasks is lined up, and is never obeyed by the terminal', async () => {
  const { manager, run } = await setUp();
  const name = '\u001b[2J\u009b\u202e';
  manager.use(name, { handler: () => Promise.reject(new Error(`${name} at mysql://me:hunter2@db/x`)), attempts: 1 });
  await reaches(manager, await manager.add(name, name), 'failed');
  await manager.add('日本語');
  const texts = [];
  for (const args of [['tasks'], ['tasks', '1'], ['status'], ['tasks', '--json']])
    texts.push((await run(...args)).stdout);
  expect(texts.join('').replaceAll('\n', '')).not.toMatch(/[\p{Cc}\p{Bidi_Control}]/u);
  expect(texts.slice(0, 2).join()).not.toContain('hunter2');
  expect(JSON.parse(texts[3])[0].payload).toBe(name);
  const columns = texts[0]
    .trim()
    .split('\n')
    .map((line) => stringWidth(line.split(/STATUS|failed|pending/)[0]));
  expect(columns).toEqual([columns[0], columns[0], columns[0]]);
});

test.each([['status'], ['status', '--watch'], ['tasks'], ['retry', '1'], ['pause']])(
  '%s creates no store',
  async (...args) => {
    const cwd = folder();
    const { status, stderr } = await taskager([...args, '--store', 'sqlite:jbos.db'], { cwd });
    expect([status, existsSync(join(cwd, 'jbos.db'))]).toEqual([1, false]);
    expect(stderr).toMatch(/There is no store at .*jbos\.db/);
  },
);

test.each([
  [['cancel'], /needs ids, or a filter/],
  [['cancel', '1', '--name', 'x'], /not both/],
  [['cancel', '--tag', ''], /tag/],
  [['pause', 'api'], /use --channel/],
  [['tasks', '--status', 'borken'], /one or more of pending/],
  [['status', '--store', 'postgress://me:hunter2@127.0.0.1/x'], /^(?!.*hunter2).*store must be/s],
  [['status'], /which store/],
])('%j is a wrong call', async (args, message) => {
  expect(await taskager(args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringMatching(message) });
});

test('the config directory names the store, and its limits are not recorded there', async () => {
  const { make, manager } = await setUp();
  await manager.add('job');
  const cwd = folder({ 'config/manager.json': JSON.stringify({ store: make.store, ratelimit: '1h' }) });
  expect((await taskager(['status', '--json'], { cwd })).records).toMatchObject([{ channels: [{ ratelimit: 0 }] }]);
});

test('status --watch follows the store until Ctrl-C', async () => {
  const { manager, env } = await setUp();
  await manager.add('job');
  const { child, text, ended } = start(['status', '--watch', '--json', '--interval', '50ms'], { env });
  await until(() => text.stdout.includes('"pending":1'));
  await manager.add('job');
  await until(() => text.stdout.includes('"pending":2'));
  child.kill('SIGINT');
  expect((await ended).status).toBe(0);
  expect(parseLines(text.stdout).at(-1).names[0].counts.pending).toBe(2);
});

test('a worker serves its metrics on loopback', async () => {
  const { manager, env } = await setUp();
  const cwd = folder({ 'h.cjs': 'module.exports = { job: () => 1 };' });
  const { text } = start(['worker', 'h.cjs', '--metrics-port', '0'], { cwd, env });
  const [url] = await until(() => /http:\/\/127\.0\.0\.1:\d+\/metrics/.exec(text.stderr));
  await manager.result(await manager.add('job'));
  expect(await (await fetch(url)).text()).toContain('taskager_attempts_total{name="job",outcome="completed"} 1\n');
  const foreign = await new Promise((resolve) => get(url, { headers: { host: 'other.example' } }, resolve));
  expect(foreign.resume().statusCode).toBe(403);

  const taken = (await site({})).host.split(':')[1];
  const { status, stderr } = await taskager(['worker', 'h.cjs', '--metrics-port', taken], { cwd, env });
  expect([status, stderr]).toEqual([1, expect.stringMatching(/cannot serve the metrics.*EADDRINUSE/)]);
});
