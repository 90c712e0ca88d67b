// An API that enforces its limit, and the clients that call it.
import { once } from 'node:events';
import { Agent, createServer, get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';

export const CONCURRENCY = 10;
const LATENCY = 20;

/** Takes `limit` calls in any rolling second, and `later` from `changeAt` ms after the first call. */
function serve({ limit, later = limit, changeAt = Infinity, failEvery = Infinity }) {
  const log = [];
  const window = [];
  const failed = new Set();
  let first;
  const server = createServer((request, response) => {
    if (request.url === '/warm') return setTimeout(() => response.end(), LATENCY);
    const at = performance.now();
    first ??= at;
    while (window[0] <= at - 1000) window.shift();
    const refused = window.length >= (at - first < changeAt ? limit : later);
    const item = Number(request.url.slice(1));
    const fails = !refused && (item + 1) % failEvery === 0 && !failed.has(item);
    if (fails) failed.add(item);
    if (!refused) window.push(at);
    log.push({ at: at - first, refused });
    response.writeHead(refused ? 429 : fails ? 500 : 200, refused ? { 'retry-after': '1' } : {});
    setTimeout(() => response.end(), LATENCY);
  });
  server.listen(0, '127.0.0.1', () => parentPort.postMessage(server.address().port));
  parentPort.on('message', () => parentPort.postMessage(log));
}

if (!isMainThread) serve(workerData);

/** The server has a thread of its own, so that a busy client cannot shift its clock readings. */
export async function startApi(settings) {
  const worker = new Worker(new URL(import.meta.url), { workerData: settings });
  const [port] = await once(worker, 'message');
  /** What the server saw, as a function of a stretch in seconds. */
  async function finish() {
    worker.postMessage('log');
    const [log] = await once(worker, 'message');
    return (from = 0, to = log.at(-1).at / 1000) => {
      const calls = log.filter(({ at }) => at >= from * 1000 && at < to * 1000);
      const refused = calls.filter((call) => call.refused).length;
      return { rate: (calls.length - refused) / (to - from), refused, refusedShare: (100 * refused) / calls.length };
    };
  }
  return { port, finish };
}

/** `call(item)` throws an error with `retryAfter` in milliseconds for a 429, and a plain one for a 500. */
export async function connect(port) {
  const agent = new Agent({ keepAlive: true });
  const call = (item) =>
    new Promise((resolve, reject) => {
      get({ host: '127.0.0.1', port, path: `/${item}`, agent }, (response) => {
        const { statusCode, headers } = response;
        const retryAfter = 1000 * headers['retry-after'];
        response.resume().on('end', () => {
          if (statusCode === 200) resolve();
          else reject(Object.assign(new Error(`HTTP ${statusCode}`), { retryAfter }));
        });
      }).on('error', reject);
    });
  await Promise.all(Array.from({ length: CONCURRENCY }, () => call('warm')));
  return call;
}

export async function taskagerClient(call, options) {
  const { Manager, RetryAfter } = await import('../dist/index.mjs');
  const manager = new Manager({ config: false, concurrency: CONCURRENCY, attempts: 3, backoff: 100, ...options });
  const refusal = (error) => Promise.reject(error.retryAfter ? new RetryAfter(error.retryAfter) : error);
  return (item) => manager.run(() => call(item).catch(refusal));
}

/**
 * A peer at its best: each retry goes through the queue again. Under an unknown limit a 429 holds every call back.
 * Under a known one it does not, as the held calls would leave together and be refused in turn.
 */
async function withRetries(call, ratelimit, submit) {
  const { default: pRetry } = await import('p-retry');
  let heldUntil = 0;
  const work = async (item) => {
    while (heldUntil > performance.now()) await sleep(heldUntil - performance.now());
    await call(item).catch((error) => {
      if (error.retryAfter && !ratelimit) heldUntil = performance.now() + error.retryAfter;
      throw error;
    });
  };
  return (item) => pRetry(() => submit(() => work(item)), { retries: 12, minTimeout: 100, factor: 1 });
}

/** By name, what makes a function that takes an item through the library. `ratelimit` 0 is an unknown limit. */
export const clients = {
  taskager: (call, ratelimit) => taskagerClient(call, ratelimit ? { ratelimit } : { adaptive: true }),
  async 'p-queue + p-retry'(call, ratelimit) {
    const { default: PQueue } = await import('p-queue');
    const pace = ratelimit ? { interval: ratelimit, intervalCap: 1, strict: true } : {};
    const queue = new PQueue({ concurrency: CONCURRENCY, ...pace });
    return withRetries(call, ratelimit, (work) => queue.add(work));
  },
  async 'Bottleneck + p-retry'(call, ratelimit) {
    const { default: Bottleneck } = await import('bottleneck/light.js');
    const limiter = new Bottleneck({ maxConcurrent: CONCURRENCY, minTime: ratelimit });
    return withRetries(call, ratelimit, (work) => limiter.schedule(work));
  },
};

/** One contender for each client. */
export const eachClient = (trial) =>
  Object.fromEntries(Object.entries(clients).map(([name, client]) => [name, () => trial(client)]));
