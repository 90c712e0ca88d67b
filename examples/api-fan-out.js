// Looks up 60 users in an API that refuses more than 20 calls a second and now and then fails.
import { once } from 'node:events';
import { createServer } from 'node:http';
import Manager, { PermanentError, RetryAfter } from 'taskager';

const accepted = [];
const failedOnce = new Set();
const server = createServer((request, response) => {
  const id = Number(request.url.split('/').pop());
  const now = performance.now();
  while (accepted[0] <= now - 1000) accepted.shift();
  if (accepted.length >= 20) return response.writeHead(429, { 'retry-after': '1' }).end();
  accepted.push(now);
  if (id === 13) return response.writeHead(404).end();
  if (id % 10 === 0 && !failedOnce.has(id)) {
    failedOnce.add(id);
    return response.writeHead(500).end();
  }
  response.end(JSON.stringify({ id, name: `User ${id}` }));
});
await once(server.listen(0, '127.0.0.1'), 'listening');
const api = `http://127.0.0.1:${server.address().port}`;

// A little under 20 a second, retries included.
const manager = new Manager({ ratelimit: 52, concurrency: 10, attempts: 3, backoff: { delay: 200 }, timeout: '10s' });

async function getUser(id, task) {
  const response = await fetch(`${api}/users/${id}`, { signal: task.signal });
  const body = await response.text();
  if (response.status === 429) throw new RetryAfter(response.headers.get('retry-after'));
  if (response.status >= 500) throw new Error(`HTTP ${response.status}`);
  if (!response.ok) throw new PermanentError(`HTTP ${response.status}`);
  return JSON.parse(body);
}

function* ids() {
  for (let id = 1; id <= 60; id++) yield id;
}

let found = 0;
for await (const { item, status, reason } of manager.map(ids(), getUser, { settled: true })) {
  if (status === 'fulfilled') found++;
  else console.log(`user ${item}: ${reason.message}`); // prints: user 13: HTTP 404
}
console.log(`found ${found} users`); // prints: found 59 users
server.close();
