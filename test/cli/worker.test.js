import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, test } from 'vitest';
import { folder } from '../programs.js';
import { fleetOn, reaches, STORES, until } from '../store/stores.js';
import { start, taskager } from './harness.js';

const sqlite = STORES.find(({ kind }) => kind === 'sqlite');

function project(files) {
  const cwd = folder();
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
  return cwd;
}

test.each([
  ['h.js', 'module.exports = { double: (task) => task.payload * 2 };'],
  ['h.cjs', 'exports.__esModule = true; exports.default = { double: { handler: (task) => task.payload * 2 } };'],
  ['h.mjs', 'const two = await 2; export default { double: (task) => task.payload * two };'],
  ['h.ts', 'export default { double: (task: { payload: number }): number => task.payload * 2 };'],
])('runs the handlers of %s', async (name, text) => {
  const make = await fleetOn(sqlite);
  const manager = make();
  const { child, ended } = start(['worker', name], {
    cwd: project({ [name]: text }),
    env: { TASKAGER_STORE: make.store },
  });
  expect(await manager.result(await manager.add('double', 21))).toBe(42);
  child.kill('SIGINT');
  expect((await ended).status).toBe(0);
});

describe.each(STORES.filter(({ shared }) => shared))('on $kind', (kind) => {
  beforeEach(({ skip }) => skip(kind.missing === true, `there is no ${kind.kind} server`));

  // The task ends when the test writes to standard input, which also keeps the process alive.
  const files = {
    'h.cjs': "module.exports = { wait: () => new Promise((done) => process.stdin.once('data', () => done(1))) };",
  };

  test('SIGTERM lets the running task finish and starts no other', async () => {
    const make = await fleetOn(kind);
    const manager = make();
    const cwd = project({ ...files, 'manager.json': JSON.stringify({ concurrency: 1, store: make.store }) });
    const ids = await manager.addMany([{ name: 'wait' }, { name: 'wait' }]);
    const { child, text, ended } = start(['worker', 'h.cjs', '--config', '.'], { cwd });
    await reaches(manager, ids[0], 'running');
    child.kill('SIGTERM');
    await until(() => text.stderr.includes('1 running task'));
    child.stdin.write('go');
    expect((await ended).status).toBe(0);
    expect((await manager.getTasks()).map(({ status }) => status)).toEqual(['completed', 'pending']);
  });

  test('a task that outlasts --drain-timeout is handed back with its attempt', async () => {
    const make = await fleetOn(kind);
    const manager = make();
    const id = await manager.add('wait');
    const args = ['worker', 'h.cjs', '--store', make.store, '--drain-timeout', '50ms'];
    const { child, ended } = start(args, { cwd: project(files) });
    await reaches(manager, id, 'running');
    child.kill('SIGTERM');
    expect((await ended).status).toBe(0);
    expect(await manager.getTask(id)).toMatchObject({ status: 'pending', attempt: 1 });
  });
});

test.each([
  [['h.cjs'], 2, 'needs a store'],
  [['missing.js', '--store', 'sqlite:a.db'], 2, 'no module at missing.js'],
  [['named.mjs', '--store', 'sqlite:a.db'], 2, 'must map names to handlers'],
  [['wrong.cjs', '--store', 'sqlite:a.db'], 2, 'Handler'],
  [['throws.cjs', '--store', 'sqlite:a.db'], 1, 'cannot load throws.cjs'],
  [['h.cjs', '--store', 'sqlite:h.cjs'], 1, 'not a taskager store'],
  [['h.cjs', '--store', 'sqlite:a.db', '--drain-timeout', 'soon'], 2, '--drain-timeout'],
  [['h.cjs', '--store', 'oracle://me:hush@127.0.0.1/db'], 2, 'store must be'],
  [['h.cjs', '--stor=postgres://me:hush@hush@127.0.0.1/db'], 2, 'unknown option'],
])('%j is refused, and shows no password', async (args, status, message) => {
  const cwd = project({
    'h.cjs': 'setInterval(() => {}, 1000); module.exports = { a() {} };',
    'named.mjs': 'export function a() {}',
    'wrong.cjs': 'module.exports = { a: 1 };',
    'throws.cjs': "throw new Error('no way to mysql://me:hush@127.0.0.1/db');",
  });
  const ended = await taskager(['worker', ...args], { cwd });
  expect(ended).toMatchObject({ status, stderr: expect.stringContaining(message) });
  expect(ended.stderr).not.toContain('hush');
});
