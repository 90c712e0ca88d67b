// Installs the package outside the checkout, from a tarball and from a git URL, and uses it in every supported way.
// The programs that use it are in consumer/.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), 'taskager-package-'));
const tools = join(scratch, 'tools');
const tool = (name) => join(tools, 'node_modules', '.bin', name);
const { devDependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));

// `npm run` puts the checkout's tools on PATH, where they would hide what a user lacks.
const path = process.env.PATH.split(delimiter).filter((folder) => !folder.includes(join('node_modules', '.bin')));

/** Resolves with the standard output. `node` is the Node.js that the command and its children find. */
function run(cwd, [command, ...args], node = process.execPath) {
  const env = { ...process.env, PATH: [dirname(node), ...path].join(delimiter), NODE_PATH: '' };
  return new Promise((resolve, reject) => {
    execFile(command, args, { cwd, env, timeout: 1_200_000, maxBuffer: 2 ** 26 }, (error, stdout) =>
      error ? reject(new Error(`${error.message}\n${stdout}`)) : resolve(stdout),
    );
  });
}

async function install(folder, manifest, ...packages) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), JSON.stringify({ private: true, ...manifest }));
  await run(folder, ['npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', ...packages]);
}

/** The tools live apart from the projects, so that they cannot stand in for a dependency that we forgot. */
async function installTools() {
  // npm 11 wants install scripts approved. These two use theirs to put a binary in place.
  const allowScripts = { node: true, esbuild: true };
  const types = ['typescript', '@types/node'].map((name) => `${name}@${devDependencies[name]}`);
  await install(tools, { allowScripts }, 'node@24', 'esbuild@0.27', ...types);
  assert.match(await run(tools, ['node', '--version'], tool('node')), /^v24\./);
}

async function tarball() {
  await run(root, ['npm', 'pack', '--pack-destination', scratch]);
  return join(
    scratch,
    readdirSync(scratch).find((name) => name.endsWith('.tgz')),
  );
}

/** A repository of the working tree, so that uncommitted changes are checked here as they are in the tarball. */
async function gitUrl() {
  const repository = join(scratch, 'repository');
  const files = await run(root, ['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard']);
  for (const file of files.split('\0')) {
    if (file && existsSync(join(root, file))) cpSync(join(root, file), join(repository, file));
  }
  const git = ['git', '-c', 'user.name=check', '-c', 'user.email=check@localhost', '-c', 'commit.gpgsign=false'];
  for (const args of [['init'], ['add', '.'], ['commit', '-m', 'Check']]) await run(repository, [...git, ...args]);
  return `git+${pathToFileURL(repository)}`;
}

async function typeCheck(project, flags) {
  const strict = '--noEmit --strict --exactOptionalPropertyTypes --target es2023 --lib es2023 --types node';
  const typeRoots = join(tools, 'node_modules', '@types');
  await run(project, [tool('tsc'), '--typeRoots', typeRoots, ...`${strict} ${flags}`.split(' ')]);
}

/** Returns a folder with the bundle in it and no node_modules in reach. */
async function bundle(project, entry) {
  const folder = mkdtempSync(join(scratch, 'bundle-'));
  const flags = ['--bundle', '--platform=node', '--log-level=warning', `--outfile=${join(folder, 'main.cjs')}`];
  await run(project, [tool('esbuild'), entry, ...flags]);
  return folder;
}

async function crawl(project, node, url) {
  const lines = await run(project, ['npx', '--no', 'taskager', 'crawl', url, '--ratelimit', '0'], node);
  const pages = lines
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  assert.deepEqual(pages.map((page) => `${page.status} ${page.url}`).sort(), [`200 ${url}`, `200 ${url}next`]);
}

/** The driver takes minutes to compile, so the checkout's is copied in. It fits only the Node.js that runs this. */
async function surviveKill(project) {
  await assert.rejects(run(project, ['node', 'sqlite.mjs']), /Run: npm install better-sqlite3/);
  for (const name of ['better-sqlite3', 'bindings', 'file-uri-to-path']) {
    cpSync(join(root, 'node_modules', name), join(project, 'node_modules', name), { recursive: true });
  }
  await assert.rejects(run(project, ['node', 'sqlite.mjs']), /\nkilled in b\n/);
  assert.equal(await run(project, ['node', 'sqlite.mjs']), 'A B C\n');
}

let passed = 0;
let failed = 0;

async function check(title, action) {
  try {
    await action();
    console.log(`ok    ${title}`);
    passed++;
    return true;
  } catch (error) {
    console.log(`FAIL  ${title}\n${error.message}`);
    failed++;
    return false;
  }
}

async function checkSource(source, locate, url) {
  const project = join(scratch, source);
  if (!(await check(`${source}: installs`, async () => install(project, {}, await locate())))) return;
  cpSync(join(root, 'scripts', 'consumer'), project, { recursive: true });

  await check(`${source}: types, nodenext`, () =>
    typeCheck(project, '--module nodenext types.cts types.mts named.mts rules.mts dashboard.mts'),
  );
  await check(`${source}: types, bundler`, () => typeCheck(project, '--module preserve types.mts named.mts rules.mts'));
  let bundled;
  let bundledDashboard;
  await check(`${source}: esbuild bundles it`, async () => {
    bundled = await bundle(project, 'bundled.mjs');
    bundledDashboard = await bundle(project, 'dashboard.mjs');
  });

  for (const node of [process.execPath, tool('node')]) {
    const where = `${source}, Node ${(await run(project, ['node', '--version'], node)).trim()}`;
    // Each program prints this last, so one that ends with a task still unsettled does not pass.
    const finishes = async (cwd, file) => assert.equal(await run(cwd, ['node', file, url], node), 'finished\n');
    await check(`${where}: require`, () => finishes(project, 'require.cjs'));
    await check(`${where}: import`, () => finishes(project, 'import.mjs'));
    await check(`${where}: the core loads no heavy library`, () => finishes(project, 'loaded.cjs'));
    if (bundled) await check(`${where}: the bundle runs`, () => finishes(bundled, 'main.cjs'));
    await check(`${where}: the dashboard`, () => finishes(project, 'dashboard.mjs'));
    if (bundledDashboard) await check(`${where}: the bundled dashboard`, () => finishes(bundledDashboard, 'main.cjs'));
    await check(`${where}: npx taskager`, () => crawl(project, node, url));
  }
  await check(`${source}: named tasks outlive a kill on SQLite`, () => surviveKill(project));
}

const site = createServer((request, response) => {
  response.writeHead(request.url === '/robots.txt' ? 404 : 200, { 'content-type': 'text/html' });
  response.end('<title>Page</title><a href="/next">next</a>');
});

try {
  await once(site.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${site.address().port}/`;
  await installTools();
  await checkSource('tarball', tarball, url);
  await checkSource('git', gitUrl, url);
} finally {
  site.close();
  rmSync(scratch, { recursive: true, force: true });
}
console.log(`package: ${passed} passed, ${failed} failed`);
if (failed > 0) process.exitCode = 1;
