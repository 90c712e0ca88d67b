import { once } from 'node:events';
import { createServer } from 'node:http';

const page = (title, links = []) =>
  `<!doctype html><meta charset="utf-8"><title>${title}</title><h1>${title}</h1>
${links.map((link) => `<a href="${link}">${link}</a>`).join('\n')}`;

/** A front page that links to `count` numbered pages, each of which links to the next and back. */
function section(name, folder, count, more = []) {
  const paths = Array.from({ length: count }, (_, index) => `/${folder}/${index + 1}`);
  return new Map([
    ['/', page(name, [...more, ...paths])],
    ...paths.map((path, index) => [path, page(`${name} ${index + 1}`, ['/', paths[(index + 1) % count]])]),
  ]);
}

async function serve(about, pages, intercept) {
  const seen = { requests: 0, inFlight: 0, mostInFlight: 0, refused: 0 };
  const server = createServer((request, response) => {
    seen.requests++;
    seen.mostInFlight = Math.max(seen.mostInFlight, ++seen.inFlight);
    const body = pages.get(request.url);
    const type = request.url.endsWith('.txt') ? 'text/plain' : 'text/html';
    const [status, headers] = intercept(request.url) ?? [body ? 200 : 404];
    if (status === 429) seen.refused++;
    // As slow as a server across the world, so that there is something to watch.
    setTimeout(() => {
      seen.inFlight--;
      response.writeHead(status, { 'content-type': type, ...headers });
      response.end(status === 200 ? body : page(`Status ${status}`));
    }, 120);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const close = () => server.close().closeAllConnections();
  return { about, seen, close, url: `http://127.0.0.1:${server.address().port}/` };
}

/** Serves three small sites, each on a loopback port of its own. */
export function serveDemo() {
  const manual = section('Manual', 'chapter', 24, ['/private/drafts', '/start', '/lost']);
  manual.set('/robots.txt', 'User-agent: *\nDisallow: /private/\n');

  let hasFailed = false;
  const failOnce = (path) => {
    if (path !== '/post/3' || hasFailed) return undefined;
    hasFailed = true;
    return [500];
  };

  let served = [];
  const throttle = () => {
    served = served.filter((time) => time > performance.now() - 2000);
    if (served.length >= 6) return [429, { 'retry-after': '2' }];
    served.push(performance.now());
    return undefined;
  };

  return Promise.all([
    serve('a manual with a robots.txt, a redirect and a dead link', manual, (path) =>
      path === '/start' ? [301, { location: '/chapter/1' }] : undefined,
    ),
    serve('a blog where one page fails the first time', section('Blog', 'post', 18), failOnce),
    serve('a shop that answers 429 past six requests in two seconds', section('Shop', 'item', 11), throttle),
  ]);
}
