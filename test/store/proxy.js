import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/**
 * A TCP proxy to the database at `target`, whose `url` stands in for it. `watch(text, link)` sees what a client sends
 * before the server does. It may set `link.answer`, which then gets the server's data in place of the client.
 */
export async function proxyTo(target) {
  const url = new URL(target);
  const [host, port] = [url.hostname, Number(url.port || (target.startsWith('postgres') ? 5432 : 3306))];
  const links = new Set();
  const proxy = {
    /** 'up'; 'down', which drops each connection; or 'silent', which passes nothing on, as a dead network does. */
    state: 'up',
    turnedAway: 0,
    watch() {},
    cut() {
      for (const link of links) link.cut();
    },
    down() {
      proxy.state = 'down';
      proxy.cut();
    },
    up() {
      proxy.state = 'up';
    },
  };
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    if (proxy.state === 'down') {
      proxy.turnedAway++;
      return client.destroy();
    }
    const upstream = connect({ host, port, noDelay: true });
    const link = {
      pass: (data) => client.write(data),
      cut() {
        links.delete(link);
        client.destroy();
        upstream.destroy();
      },
    };
    const heard = (action) => (data) => proxy.state === 'silent' || action(data);
    links.add(link);
    client.on('data', (data) => proxy.watch(data.toString('latin1'), link));
    client.on(
      'data',
      heard((data) => upstream.write(data)),
    );
    upstream.on(
      'data',
      heard((data) => (link.answer ?? link.pass)(data)),
    );
    client
      .on(
        'end',
        heard(() => upstream.end()),
      )
      .on('error', link.cut);
    upstream
      .on(
        'end',
        heard(() => client.end()),
      )
      .on('error', link.cut);
    client.on('close', link.cut);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    proxy.cut();
  });
  url.host = `127.0.0.1:${server.address().port}`;
  return Object.assign(proxy, { url: url.href });
}

/** Lets the next transaction that has sent `statement` commit, and drops its connection in place of the answer. */
export function loseCommit(proxy, statement) {
  return new Promise((resolve) => {
    let chosen;
    proxy.watch = (text, link) => {
      if (statement.test(text)) chosen ??= link;
      if (link !== chosen || !/COMMIT(?!TED)/.test(text)) return;
      proxy.watch = () => {};
      link.answer = () => resolve(link.cut());
    };
  });
}
