// A deployment in real processes, against the built package.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, it, vi } from 'vitest';
import { folder, launch } from '../programs.js';
import { fleetOn, STORES } from '../store/stores.js';

const RULES = fileURLToPath(new URL('../../dist/rules.cjs', import.meta.url));
const until = (check) => vi.waitUntil(check, { timeout: 120_000, interval: 20 });

/** Runs in each process: four steps in the wrong order, which start on a line from the test. */
async function deploy(Manager, { equals, runOnce }, { store, log, version, stored, hangs }) {
  const { appendFileSync } = require('node:fs');
  const manager = new Manager({ config: false, store, autostart: false, pollInterval: 50, lease: hangs ? '2s' : '1m' });
  manager.addCondition('version', version).addCondition('env', 'production');
  const handler = async ({ name }) => {
    if (name === 'migrate') console.log('migrating');
    await new Promise((resolve) => setTimeout(resolve, hangs && name === 'migrate' ? 200_000 : 100));
    appendFileSync(log, `${name} ${version}\n`);
  };
  const steps = [
    ['restart', ['migrate', 'seed'], {}],
    ['seed', ['migrate'], { condition: equals('env', 'staging') }],
    ['migrate', ['build'], { modifiers: [runOnce(['version'])] }],
    ['build', [], {}],
  ];
  for (const [name, dependsOn, rules] of steps) {
    if (stored) await manager.use(name, { handler, ...rules }).add(name, null, { dependsOn });
    else manager.run(handler, { name, dependsOn, ...rules });
  }
  console.log('ready');
  await require('node:events').once(process.stdin.resume(), 'end');
  await manager.start().idle();
  await manager.stop();
}

for (const entry of STORES.filter(({ shared }) => shared)) {
  describe.skipIf(entry.missing)(entry.kind, { timeout: 240_000 }, () => {
    describe.each(['stored', 'queued'])('a deployment of %s steps', (kind) => {
      async function site() {
        const { store } = await fleetOn(entry);
        const log = join(folder({ log: '' }), 'log');
        const start = async (count, options) => {
          const settings = JSON.stringify({ store, log, stored: kind === 'stored', ...options });
          const source = `await (${deploy})(Manager, require(${JSON.stringify(RULES)}), ${settings})`;
          const runs = Array.from({ length: count }, () => launch(source));
          await until(() => runs.every((run) => run.stdout.includes('ready') || run.stderr));
          for (const run of runs) run.child.stdin.end();
          return runs;
        };
        const finish = async (runs) => {
          for (const run of runs) expect(await run.ended).toMatchObject({ code: 0, stderr: '' });
        };
        return { start, finish, lines: () => readFileSync(log, 'utf8').trim().split('\n') };
      }

      it('migrates once per version in five processes at once, and before any restart', async () => {
        const { start, finish, lines } = await site();
        for (const version of [1, 1, 2]) await finish(await start(5, { version }));
        expect(lines().filter((line) => line.startsWith('build'))).toHaveLength(15);
        expect(lines().filter((line) => !line.startsWith('build'))).toEqual([
          'migrate 1',
          ...Array(10).fill('restart 1'),
          'migrate 2',
          ...Array(5).fill('restart 2'),
        ]);
      });

      it('is taken over from a process that is killed while it migrates', async () => {
        const { start, finish, lines } = await site();
        const [first] = await start(1, { version: 1, hangs: true });
        await until(() => first.stdout.includes('migrating'));
        const others = await start(2, { version: 1 });
        first.child.kill('SIGKILL');
        await finish(others);
        // Stored steps outlive the process that added them.
        const restarts = Array(kind === 'stored' ? 3 : 2).fill('restart 1');
        expect(lines().filter((line) => !line.startsWith('build'))).toEqual(['migrate 1', ...restarts]);
      });
    });
  });
}
