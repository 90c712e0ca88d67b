import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

const BUILT = fileURLToPath(new URL('../dist/index.cjs', import.meta.url));

/** A folder with these files that goes when the test ends. */
export function folder(files = {}) {
  const root = mkdtempSync(join(tmpdir(), 'taskager-'));
  onTestFinished(() => rmSync(root, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), content);
  }
  return root;
}

/** Runs `source`, which may use `await` and `Manager`, in a process of its own against the built package. */
export function launch(source, { cwd, env, prefix = [] } = {}) {
  const program = `const Manager = require(${JSON.stringify(BUILT)}); (async () => { ${source}\n})()`;
  const [command, ...args] = [...prefix, process.execPath, '--expose-gc', '-e', program];
  const child = spawn(command, args, { cwd, env: { ...process.env, ...env }, timeout: 240_000, killSignal: 'SIGKILL' });
  const run = { child, stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) child[stream].on('data', (data) => (run[stream] += data));
  run.ended = new Promise((resolve) =>
    child.on('close', (code, signal) => resolve(Object.assign(run, { code, signal }))),
  );
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await run.ended;
  });
  return run;
}

export const execute = (source, options) => launch(source, options).ended;
