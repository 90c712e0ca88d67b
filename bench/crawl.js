// Crawls a folder of HTML on loopback with `taskager crawl` and with `wget -r`, and judges both by the server's log.
// node bench/crawl.js [folder] [--rounds 3] [--delay 20]
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { extname, join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

const TYPES = { '.html': 'text/html', '.css': 'text/css', '.txt': 'text/plain' };
// A request can be held up on its way while the next is not, so a gap at the server can be shorter than it was sent.
const JITTER = 5;

const cli = fileURLToPath(new URL('../dist/cli.cjs', import.meta.url));
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '3' }, delay: { type: 'string', default: '20' } },
});
const [folder = '/usr/share/doc/sqlite3'] = positionals;
const [rounds, delay] = [Number(values.rounds), Number(values.delay)];
if (!existsSync(join(folder, 'index.html')) || !(rounds >= 1 && delay > 0)) {
  console.error("Give a folder with an index.html, or install Debian's sqlite3-doc. --rounds and --delay are above 0.");
  process.exit(2);
}

const files = new Map(
  readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .map((path) => [encodeURI(`/${path.slice(join(folder, sep).length).replaceAll(sep, '/')}`), readFileSync(path)]),
);

/** Runs one crawler against a server of its own, which answers after `latency`. */
async function trial(command, latency) {
  const log = [];
  let inFlight = 0;
  const server = createServer((request, response) => {
    const path = request.url.split('?')[0].replace(/\/$/, '/index.html');
    const body = files.get(path);
    const type = body ? (TYPES[extname(path)] ?? 'application/octet-stream') : 'text/plain';
    log.push({ url: request.url, at: performance.now(), inFlight: ++inFlight, isPage: type === 'text/html' });
    const answer = () => {
      inFlight--;
      response.writeHead(body ? 200 : 404, { 'content-type': type, 'content-length': body?.length ?? 0 }).end(body);
    };
    if (latency) setTimeout(answer, latency);
    else setImmediate(answer);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  // In memory where there is such a folder, so that wget does not pay for a disk.
  const cwd = mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'taskager-crawl-'));
  try {
    const [program, ...args] = command;
    const began = performance.now();
    const child = spawn(program, [...args, `http://127.0.0.1:${server.address().port}/index.html`], {
      cwd,
      stdio: 'ignore',
    });
    const [status] = await once(child, 'exit');
    // wget ends with 8 after a dead link.
    if (status !== 0 && !(program === 'wget' && status === 8))
      throw new Error(`${command.join(' ')} ended with ${status}`);
    return { seconds: (performance.now() - began) / 1000, log };
  } finally {
    server.close().closeAllConnections();
    rmSync(cwd, { recursive: true });
  }
}

const median = (numbers) => numbers.toSorted((a, b) => a - b)[Math.floor(numbers.length / 2)];
const pagesOf = ({ log }) => new Set(log.filter(({ isPage }) => isPage).map(({ url }) => url));
const gapsOf = ({ log }) => log.slice(1).map(({ at }, index) => at - log[index].at);

function figures(trials) {
  const most = (measure) => Math.max(...trials.map(measure));
  return {
    seconds: Number(median(trials.map(({ seconds }) => seconds)).toFixed(2)),
    pages: Math.min(...trials.map((each) => pagesOf(each).size)),
    requests: most(({ log }) => log.length),
    repeated: most(({ log }) => log.length - new Set(log.map(({ url }) => url)).size),
    'most in flight': most(({ log }) => Math.max(...log.map(({ inFlight }) => inFlight))),
    'least gap, ms': Number(Math.min(...trials.flatMap(gapsOf)).toFixed(1)),
    'median gap, ms': Number(median(trials.flatMap(gapsOf)).toFixed(1)),
  };
}

function verdict(holds, text) {
  console.log(`${holds ? 'met   ' : 'MISSED'}  ${text}`);
}

async function compare({ ratelimit, concurrency, latency, withWget }) {
  console.log(`\nratelimit ${ratelimit} ms, concurrency ${concurrency}, server latency ${latency} ms`);
  const limits = ['--ratelimit', String(ratelimit), '--concurrency', String(concurrency)];
  const commands = { taskager: [process.execPath, cli, 'crawl', ...limits, '--out', 'pages.jsonl'] };
  // Like ours, it follows links to pages and leaves images and style sheets alone.
  const pagesOnly = ['--follow-tags=a,area,frame,iframe,embed,object,meta'];
  if (withWget)
    commands.wget = ['wget', '-q', '-r', '-l', 'inf', '--no-proxy', ...pagesOnly, `--wait=${ratelimit / 1000}`];

  const trials = { taskager: [], wget: [] };
  for (let round = 0; round < rounds; round++) {
    const order = round % 2 ? Object.keys(commands).reverse() : Object.keys(commands);
    for (const name of order) trials[name].push(await trial(commands[name], latency));
  }
  const table = Object.fromEntries(Object.keys(commands).map((name) => [name, figures(trials[name])]));
  console.table(table);

  const { taskager: ours, wget: theirs } = table;
  const missing = [...reference].filter((url) => trials.taskager.some((each) => !pagesOf(each).has(url)));
  verdict(missing.length === 0, `finds every page that wget finds ${missing.slice(0, 5).join(' ')}`);
  verdict(ours.repeated === 0, 'asks for nothing twice');
  verdict(ours['most in flight'] <= concurrency, `at most ${concurrency} in flight`);
  if (ratelimit) {
    const gaps = trials.taskager.flatMap(gapsOf);
    const short = gaps.filter((gap) => gap < ratelimit - JITTER).length;
    verdict(short === 0, `no gap under ${ratelimit} ms less ${JITTER} ms of jitter: ${short} of ${gaps.length} were`);
  }
  if (theirs)
    verdict(ours.seconds <= theirs.seconds, `no slower: ${(ours.seconds / theirs.seconds).toFixed(2)} of wget's time`);
}

const everything = await trial(['wget', '-q', '-r', '-l', 'inf', '--no-proxy'], 0);
const reference = pagesOf(everything);
const htmlFiles = [...files.keys()].filter((path) => path.endsWith('.html')).length;
console.log(`${folder}: ${htmlFiles} HTML files. Medians of ${rounds} rounds.`);
console.log(
  `Plain wget -r: ${reference.size} pages, ${everything.log.length} requests, ${everything.seconds.toFixed(2)} s`,
);

// wget has one request in flight, so that is the limit wherever the two are compared.
await compare({ ratelimit: 0, concurrency: 1, latency: 0, withWget: true });
await compare({ ratelimit: delay, concurrency: 1, latency: 0, withWget: true });
await compare({ ratelimit: 0, concurrency: 4, latency: delay, withWget: false });
