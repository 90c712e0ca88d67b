// npm run bench [-- suite… --rounds N]. docs/benchmarks.md has the method and the shape of a suite.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { availableParallelism, cpus, loadavg } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { report } from './report.js';

const folder = fileURLToPath(new URL('.', import.meta.url));
const readJson = (...path) => JSON.parse(readFileSync(join(folder, ...path), 'utf8'));
const known = readdirSync(join(folder, 'suites')).map((file) => file.replace(/\.js$/, ''));

function readArguments() {
  try {
    const options = { rounds: { type: 'string', default: '5' } };
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    const unknown = positionals.find((name) => !known.includes(name));
    if (unknown) throw new Error(`There is no suite "${unknown}"`);
    if (!/^[1-9]\d*$/.test(values.rounds)) throw new Error(`--rounds takes a count, not "${values.rounds}"`);
    return { suites: positionals.length > 0 ? positionals : known, rounds: Number(values.rounds) };
  } catch (error) {
    console.error(`${error.message}\nUsage: npm run bench -- [--rounds N] [${known.join(' | ')}]…`);
    process.exit(2);
  }
}

function installPeers() {
  const peers = Object.entries(readJson('package.json').dependencies);
  const isInstalled = ([name, version]) =>
    existsSync(join(folder, 'node_modules', name)) &&
    readJson('node_modules', name, 'package.json').version === version;
  if (!peers.every(isInstalled))
    execFileSync('npm', ['ci', '--no-audit', '--no-fund'], { cwd: folder, stdio: 'inherit' });
  return peers.map((peer) => peer.join(' '));
}

function trial(suite, index, contender) {
  // Figures come back on a descriptor of their own, so a contender is free to log.
  const args = ['--expose-gc', 'trial.js', suite, index, contender];
  const { status, error, output } = spawnSync(process.execPath, args, {
    cwd: folder,
    stdio: ['ignore', 'inherit', 'inherit', 'pipe'],
    timeout: 600_000,
  });
  if (status !== 0) throw new Error(`${contender} failed in ${suite}`, { cause: error });
  return JSON.parse(output[3]);
}

const { suites, rounds } = readArguments();
const peers = installPeers();
console.log(
  `Node ${process.version}, ${availableParallelism()} × ${cpus()[0]?.model}, load ${loadavg()[0].toFixed(1)}`,
);
console.log(`${peers.join(', ')}\nRounds: ${rounds}${rounds < 5 ? ', too few to publish' : ''}`);

const verdicts = [];
for (const suite of suites) {
  const { default: benchmarks } = await import(`./suites/${suite}.js`);
  for (const [index, benchmark] of benchmarks.entries()) {
    console.log(`\n${suite}: ${benchmark.title}`);
    const names = Object.keys(benchmark.contenders);
    const samples = Object.fromEntries(names.map((name) => [name, []]));
    for (let round = 0; round < Math.min(rounds, benchmark.rounds ?? rounds); round++) {
      // Each round starts one contender later, so that none always follows the same one.
      for (let turn = 0; turn < names.length; turn++) {
        const name = names[(round + turn) % names.length];
        samples[name].push(trial(suite, index, name));
      }
    }
    verdicts.push(...report(benchmark, samples));
  }
}
console.log(`\n${verdicts.filter(Boolean).length} of ${verdicts.length} targets met`);
