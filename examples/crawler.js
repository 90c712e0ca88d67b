// A crawler in a few lines. It serves a small site of its own and lists the pages that it finds there.
import { once } from 'node:events';
import { createServer } from 'node:http';
import Manager from 'taskager';
import { http, links, robots } from 'taskager/processors';

const pages = {
  '/robots.txt': 'User-agent: *\nDisallow: /drafts',
  '/': '<title>Home</title><a href="/tea">Tea</a> <a href="/coffee">Coffee</a> <a href="/drafts">Drafts</a>',
  '/tea': '<title>Tea</title><a href="/">Home</a> <a href="coffee#beans">Coffee</a>',
  '/coffee': '<title>Coffee</title><a href="/cocoa">Cocoa</a>',
};
const server = createServer(({ url }, response) => {
  response.writeHead(pages[url] ? 200 : 404, { 'content-type': url.endsWith('.txt') ? 'text/plain' : 'text/html' });
  response.end(pages[url] ?? '<title>Not found</title>');
});
await once(server.listen(0, '127.0.0.1'), 'listening');
const start = new URL(`http://127.0.0.1:${server.address().port}/`);

const manager = new Manager({ config: false, ratelimit: '100ms', concurrency: 2, timeout: '30s', attempts: 3 });
manager.addProcessor(robots({ userAgent: 'examplebot/1.0' }));
// A redirect comes back as a result, so that its target goes through `visit` like any link.
manager.addProcessor(http({ maxRedirects: 0 }));
manager.addProcessor(links());

const seen = new Set();

function visit(url) {
  const { host, pathname } = new URL(url);
  if (host !== start.host || seen.has(url)) return;
  seen.add(url);
  manager.queue({ url, channel: host }, (error, task) => {
    if (error) {
      console.log(pathname, 'failed:', error.message);
    } else if (task.status === 'skipped') {
      console.log(pathname, task.skipReason);
    } else {
      const page = task.result;
      console.log(pathname, page.status, page.title);
      for (const link of page.location ? [page.location] : page.links) visit(link);
    }
    task.done();
  });
}

visit(start.href);
await manager.idle();
server.close();

// prints: / 200 Home
// prints: /tea 200 Tea
// prints: /coffee 200 Coffee
// prints: /drafts disallowed by robots.txt
// prints: /cocoa 404 Not found
