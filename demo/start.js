// `npm start` crawls the demo sites; `npm start -- <arguments>` is the command line itself.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { serveDemo } from './site.js';

const root = new URL('../', import.meta.url);
const cli = new URL('dist/cli.cjs', root);

async function demo() {
  const sites = await serveDemo();
  const call = ['crawl', ...sites.map(({ url }) => url), '--ratelimit', '200ms', '--concurrency', '2'];
  console.error('Serving three sites on this machine:');
  for (const { url, about } of sites) console.error(`  ${url}  ${about}`);
  console.error(`\n$ taskager ${call.join(' ')}\n`);

  const child = spawn(process.execPath, [fileURLToPath(cli), ...call], {
    cwd: new URL('demo/', root),
    stdio: 'inherit',
  });
  // The sites stay up until the crawl has ended.
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal));
  const [status] = await once(child, 'exit');

  console.error('\nWhat the servers saw:');
  for (const { url, seen, close } of sites) {
    console.error(`  ${url}  ${seen.requests} requests, at most ${seen.mostInFlight} at once, ${seen.refused} refused`);
    close();
  }
  console.error('\nNext: npm start -- --help');
  process.exitCode = status ?? 1;
}

if (!existsSync(cli)) execFileSync(process.execPath, ['scripts/build.js'], { cwd: root, stdio: ['ignore', 2, 2] });

if (process.argv.length > 2) {
  // npm runs scripts in the package's folder, but paths are meant from where the user stands.
  if (process.env.npm_lifecycle_event === 'start' && process.env.INIT_CWD) process.chdir(process.env.INIT_CWD);
  await import(cli);
} else {
  await demo();
}
