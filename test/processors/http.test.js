import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { describe, expect, test, vi } from 'vitest';
import { http, json } from '../../processors/index.ts';
import { PermanentError } from '../../src/index.ts';
import { finish, inTurn, managerWith, redirect, serve, text } from './site.js';

const get = (url, settings, options) => managerWith([http(settings)]).run({ url, ...options });
const RETRY = { attempts: 3, backoff: 1 };

describe('requests', () => {
  test('the result is plain data', async () => {
    const site = await serve({ '/a?b=1': text('héllo', 'Text/Plain; charset=utf-8') });
    expect(await get(`${site.url}/a?b=1#c`)).toStrictEqual({
      url: `${site.url}/a?b=1#c`,
      status: 200,
      headers: expect.objectContaining({ 'content-type': 'Text/Plain; charset=utf-8' }),
      type: 'text/plain',
      bytes: 6,
      ms: expect.any(Number),
      body: 'héllo',
    });
  });

  test('a task without a url, or with http: false, is passed over', async () => {
    const manager = managerWith([http()]);
    expect(await manager.run({})).toBeUndefined();
    expect(await manager.run({ url: 'ftp://127.0.0.1/', http: false })).toBeUndefined();
  });

  test('headers are layered from the settings, the channel and the task in any letter case', async () => {
    const site = await serve({});
    const manager = managerWith([http({ headers: { A: 'factory', B: 'factory', C: 'factory' } })]);
    manager.addChannel({ channel: 'api', options: { method: 'put', headers: { B: 'channel', C: 'channel' } } });
    await manager.run({
      channel: 'api',
      url: site.url,
      headers: { c: 3, accept: null },
      http: { headers: { d: 'd' } },
    });
    const [{ method, headers }] = site.log;
    expect(method).toBe('PUT');
    expect(headers).toMatchObject({ a: 'factory', b: 'channel', c: '3', d: 'd', 'user-agent': 'taskager' });
    expect(headers.accept).toBeUndefined();
  });

  const form = new FormData();
  form.set('a', 'b');
  test.each([
    ['text', /^text$/, /^text\/plain/],
    [{ a: 1 }, /^{"a":1}$/, /^application\/json$/],
    [new URLSearchParams('a=b c'), /^a=b\+c$/, /urlencoded$/],
    [Buffer.from('bytes'), /^bytes$/, /^undefined$/],
    [form, /name="a"/, /^multipart\/form-data; boundary/],
  ])('posts the body %o', async (body, sent, type) => {
    const site = await serve({});
    await get(site.url, {}, { body });
    expect(site.log[0]).toMatchObject({ method: 'POST', body: expect.stringMatching(sent) });
    expect(String(site.log[0].headers['content-type'])).toMatch(type);
  });

  test('a name and password in the URL become basic authentication', async () => {
    const site = await serve({});
    await get(site.url.replace('//', '//me:p%40ss@'));
    expect(site.log[0].headers.authorization).toBe(`Basic ${btoa('me:p@ss')}`);
  });

  test.each([
    [{ url: 'file:///nothing' }, /http or https/],
    [{ url: 'nonsense' }, /got 'nonsense'/],
    [{ method: 'GET /' }, /method must be/],
    [{ headers: { a: 'b\r\nc: d' } }, /Invalid character in header content \["a"\]/],
    [{ headers: 'a: b' }, /headers must be an object/],
    [{ proxy: 'nonsense' }, /proxy must be/],
    [{ body: new Map() }, /body must be/],
    [{ http: { maxBytes: '1MB' } }, /maxBytes must be a number, 0 or more, got '1MB'/],
  ])('%o fails at once and sends nothing', async (options, message) => {
    const site = await serve({});
    const task = await finish(managerWith([http()]), { url: site.url, ...options }, RETRY);
    expect(task.error).toBeInstanceOf(PermanentError);
    expect(task.error.message).toMatch(message);
    expect([task.attempt, site.log]).toEqual([1, []]);
  });

  test('the factory refuses an unknown setting', () => {
    expect(() => http({ maxbytes: 1 })).toThrow(/no setting 'maxbytes'; it has maxBytes/);
  });

  test('connections are reused', async () => {
    const site = await serve({ '*': text('a') });
    const manager = managerWith([http()]);
    for (let i = 0; i < 20; i++) await manager.run({ url: site.url });
    expect(site.connections).toBe(1);
  });

  test('importing loads no HTML parser, and an idle connection lets the process end', async () => {
    const site = await serve({ '/': text('a') });
    site.server.keepAliveTimeout = 600_000;
    const program = `
      const Manager = require('taskager');
      const { http } = require('taskager/processors');
      console.log(Object.keys(require.cache).some((file) => /htmlparser2/.test(file)));
      const manager = new Manager({ config: false });
      manager.addProcessor(http());
      manager.run({ url: process.argv[1] }).then((response) => console.log(response.body));`;
    const { stdout } = await promisify(execFile)(process.execPath, ['-e', program, site.url], { timeout: 50_000 });
    expect(stdout).toBe('false\na\n');
  });

  test("a channel's proxy gets the request and its own password", async () => {
    const site = await serve({});
    const proxy = await serve({ '*': text('proxied') });
    const manager = managerWith([http()]);
    manager.addChannel({ channel: 'p', options: { proxy: proxy.url.replace('//', '//u:p@') } });
    expect((await manager.run({ channel: 'p', url: `${site.url}/a` })).body).toBe('proxied');
    expect(proxy.log).toMatchObject([{ path: `${site.url}/a`, headers: { 'proxy-authorization': 'Basic dTpw' } }]);
    expect(site.log).toEqual([]);
  });

  test('https goes through a proxy by CONNECT', async () => {
    const site = await serve({});
    const proxy = await serve({});
    const targets = [];
    proxy.server.on('connect', (request, socket) => {
      targets.push(request.url);
      socket.end('HTTP/1.1 403 Forbidden\r\n\r\n');
    });
    await expect(get(site.url.replace('http', 'https'), {}, { proxy: proxy.url })).rejects.toThrow(/403/);
    expect(targets).toEqual([new URL(site.url).host]);
  });
});

describe('bodies', () => {
  test.each([
    ['gzip', gzipSync],
    ['br', brotliCompressSync],
    ['deflate', deflateSync],
    ['deflate', deflateRawSync],
    ['gzip, br', (data) => brotliCompressSync(gzipSync(data))],
    ['identity', (data) => data],
  ])('undoes %s', async (coding, compress) => {
    const body = 'abc'.repeat(50_000);
    const site = await serve({ '/': text(compress(body), 'text/plain', { 'content-encoding': coding }) });
    expect(await get(site.url)).toMatchObject({ body, bytes: body.length });
  });

  test('a cut gzip stream is an error, not a short page', async () => {
    const site = await serve({
      '/': text(gzipSync('hello').subarray(0, 14), 'text/plain', { 'content-encoding': 'gzip' }),
    });
    await expect(get(site.url)).rejects.toThrow(/cannot be decompressed/);
  });

  test('HEAD has no body, whatever its headers announce', async () => {
    const site = await serve({ '/': text('', 'text/plain', { 'content-length': 1e9 }) });
    expect(await get(site.url, {}, { method: 'HEAD' })).toMatchObject({ status: 200, bytes: 0 });
  });

  const latin = (source) => Buffer.from(source, 'latin1');
  test.each([
    ['the mark before the header', 'text/html; charset=latin1', Buffer.from('\ufeffé'), 'é'],
    ['UTF-16', 'text/plain', Buffer.from('\ufeffé', 'utf16le'), 'é'],
    ['big-endian UTF-16', 'text/plain', Buffer.from('\ufeffé', 'utf16le').swap16(), 'é'],
    ['the header before the tag', 'text/html; charset="koi8-r"', latin('<meta charset=utf-8>\xc4'), 'д'],
    ['the tag', 'text/html', latin('<META CHARSET="shift_jis">\x82\xa0'), 'あ'],
    ['http-equiv', 'text/html', latin('<meta content="text/html; charset=cp1251" http-equiv=content-type>\xe4'), 'д'],
    ['no tag in a comment', 'text/html', Buffer.from('<!-- <meta charset=koi8-r> -->é'), 'é'],
    ['no UTF-16 from a tag', 'text/html', Buffer.from('<meta charset=utf-16>é'), 'é'],
    ['the XML declaration', 'text/xml', latin('<?xml version="1.0" encoding="koi8-r"?>\xc4'), 'д'],
    ['Latin-1 as windows-1252', 'text/plain; charset=iso-8859-1', latin('\x80\x93'), '€“'],
    ['the bytes under an unknown label', 'text/plain; charset=what', latin('caf\xe9'), 'café'],
  ])('character set: %s', async (_, type, data, ending) => {
    const site = await serve({ '/': text(data, type) });
    const { body } = await get(site.url);
    expect(body.slice(-ending.length)).toBe(ending);
    expect(body).not.toContain('\ufeff');
  });

  test('other types are Buffers, and HTML without a type is recognised', async () => {
    const site = await serve({ '/png': text(Buffer.of(255, 0), 'image/png'), '/': [200, {}, '<!DOCTYPE html>'] });
    expect((await get(`${site.url}/png`)).body).toEqual(Buffer.of(255, 0));
    expect(await get(site.url)).toMatchObject({ type: 'text/html', body: '<!DOCTYPE html>' });
  });

  test('keepBody counts and drops', async () => {
    const site = await serve({ '/': text('12345', 'image/png') });
    const response = await get(site.url, { keepBody: (type) => type !== 'image/png' });
    expect(response.bytes).toBe(5);
    expect(response).not.toHaveProperty('body');
  });

  test('the default limit is 10 MiB after decompression, and a task can raise it', async () => {
    const zipped = (size) => text(gzipSync(Buffer.alloc(size)), 'a/b', { 'content-encoding': 'gzip' });
    const site = await serve({ '/fits': zipped(10 * 2 ** 20), '/over': zipped(10 * 2 ** 20 + 1) });
    expect((await get(`${site.url}/fits`)).bytes).toBe(10 * 2 ** 20);
    await expect(get(`${site.url}/over`)).rejects.toThrow(PermanentError);
    expect((await get(`${site.url}/over`, {}, { http: { maxBytes: Infinity } })).status).toBe(200);
  });

  const endless = (headers, chunk) => (_, response) => {
    response.writeHead(200, headers);
    const timer = setInterval(() => response.write(chunk), 1);
    response.on('close', () => clearInterval(timer));
  };
  test.each([
    ['an endless body', endless({}, 'x'.repeat(500))],
    ['an endless body that inflates to nothing', endless({ 'content-encoding': 'gzip' }, gzipSync(''))],
    [
      'a body announced as too large',
      (_, response) => response.writeHead(200, { 'content-length': 1e9 }).flushHeaders(),
    ],
  ])('%s is cut off', async (_, route) => {
    const site = await serve({ '/': route });
    await expect(get(site.url, { maxBytes: 1000 })).rejects.toThrow(/larger than 1000 bytes/);
  });

  test.each([
    ['dripping', endless({}, 'x')],
    ['silent', () => {}],
  ])('a %s reply ends without a task timeout', async (_, route) => {
    const site = await serve({ '/': route });
    await expect(get(site.url, { maxTime: '100ms' })).rejects.toMatchObject({ code: 'ETIMEDOUT' });
  });

  test('cancelling the task hangs up', async () => {
    const site = await serve({ '/': () => {} });
    const controller = new AbortController();
    const ending = finish(managerWith([http()]), { url: site.url }, { signal: controller.signal });
    const [, response] = await once(site.server, 'request');
    await vi.waitUntil(() => site.log[0].body !== undefined, 30_000);
    controller.abort();
    await once(response, 'close');
    expect((await ending).status).toBe('cancelled');
  });
});

describe('redirects', () => {
  test('each hop waits for a start', async () => {
    const site = await serve({ '/': redirect('b'), '/b': redirect('/c#top', 308), '/c': text('end') });
    const manager = managerWith([http()], { ratelimit: 100, concurrency: 1 });
    const began = performance.now();
    expect(await manager.run({ url: site.url })).toMatchObject({
      url: site.url,
      finalUrl: `${site.url}/c`,
      body: 'end',
    });
    expect(site.log[2].at - began).toBeGreaterThanOrEqual(200);
  });

  test('channelOf names the channel that a hop waits for', async () => {
    const site = await serve({ '/': redirect('/b') });
    const manager = managerWith([http({ channelOf: (url) => new URL(url).pathname })]);
    const began = performance.now();
    manager.addChannel({ channel: '/b' }).backoff(300);
    await manager.run({ url: site.url });
    expect(site.log[1].at - began).toBeGreaterThanOrEqual(300);
  });

  test.each([
    [301, 'GET', ''],
    [302, 'GET', ''],
    [303, 'GET', ''],
    [307, 'POST', 'data'],
    [308, 'POST', 'data'],
  ])('after a POST, %i leads to a %s', async (status, method, body) => {
    const site = await serve({ '/': redirect('/b', status) });
    await get(site.url, {}, { body: 'data', headers: { 'Content-Type': 'a/b' } });
    expect(site.log[1]).toMatchObject({ method, body });
    expect(site.log[1].headers['content-type']).toBe(body ? 'a/b' : undefined);
  });

  test("the user's headers stay on their host", async () => {
    const other = await serve({});
    const site = await serve({ '/': redirect('/b'), '/b': redirect(other.url) });
    const settings = { headers: { 'x-key': 'secret' }, userAgent: 'Bot/1' };
    await get(site.url.replace('//', '//me:pw@'), settings, { headers: { cookie: 'secret' } });
    expect(site.log[1].headers).toMatchObject({ 'x-key': 'secret', cookie: 'secret', authorization: 'Basic bWU6cHc=' });
    expect(Object.keys(other.log[0].headers).sort().join()).toBe('accept,accept-encoding,connection,host,user-agent');
    expect(other.log[0].headers['user-agent']).toBe('Bot/1');
  });

  test.each([{ follow: async () => false }, { maxRedirects: 0 }])(
    'with %o the redirect is the result',
    async (settings) => {
      const site = await serve({ '/': redirect('b') });
      const response = await get(site.url, settings);
      expect(response).toMatchObject({ status: 302, location: `${site.url}/b` });
      expect([response.finalUrl, site.log.length]).toEqual([undefined, 1]);
    },
  );

  test('a Location in raw UTF-8 is followed', async () => {
    const site = await serve({
      '/': (request) => void request.socket.end('HTTP/1.1 302 Found\r\nLocation: /é\r\nConnection: close\r\n\r\n'),
    });
    expect((await get(site.url)).finalUrl).toBe(`${site.url}/%C3%A9`);
  });

  test.each([
    [{ '/': redirect('/b'), '/b': redirect('/') }, /loop/, 2],
    [{ '*': (request) => redirect(`${request.url}x`) }, /more than 10 times/, 11],
    [{ '/': redirect('file:///nothing') }, /file: URL/, 1],
    [{ '/': redirect('http://[') }, /not a URL/, 1],
  ])('one that leads nowhere fails for good (%#)', async (routes, message, requests) => {
    const site = await serve(routes);
    const task = await finish(managerWith([http()]), { url: site.url }, RETRY);
    expect(task.error.message).toMatch(message);
    expect(site.log).toHaveLength(requests);
  });
});

describe('failures', () => {
  test('a 4xx is a result', async () => {
    const site = await serve({});
    expect((await managerWith([http()]).run({ url: site.url }, RETRY)).status).toBe(404);
    expect(site.log).toHaveLength(1);
  });

  test('a 5xx is retried, and the last error carries the response', async () => {
    const site = await serve({ '/': [502, { 'content-type': 'text/plain' }, 'down'] });
    const task = await finish(managerWith([http()]), { url: site.url }, RETRY);
    expect(task.error).toMatchObject({ code: 'ERR_HTTP_STATUS', response: { status: 502, body: 'down' } });
    expect(site.log).toHaveLength(3);
  });

  test('a reply that breaks off is retried', async () => {
    const site = await serve({
      '/': ({ socket }, response) =>
        site.log.length > 1 ? text('whole') : void response.write('half', () => socket.resetAndDestroy()),
    });
    expect((await managerWith([http()]).run({ url: site.url }, RETRY)).body).toBe('whole');
  });

  test.each([
    [429, { 'retry-after': '1' }],
    [503, { 'retry-after': 'Sun, 06 Nov 1994 08:49:38 GMT', date: 'Sun, 06 Nov 1994 08:49:37 GMT' }],
    [429, {}],
  ])('%i with %o waits and uses no attempt', async (status, headers) => {
    const site = await serve({ '/': inTurn([status, headers], text('ok')) });
    expect((await get(site.url)).body).toBe('ok');
    expect(site.log[1].at - site.log[0].at).toBeGreaterThanOrEqual(1000);
  });

  test('a server that refuses for ever is given up, and maxWait bounds its demands', async () => {
    const site = await serve({ '/': [429, { 'retry-after': '99999999' }] });
    await expect(get(site.url, { maxWait: 1 })).rejects.toMatchObject({ response: { status: 429 } });
  });

  test('a spent quota holds the next task back', async () => {
    const site = await serve({ '/': text('ok', 'text/plain', { ratelimit: '"a";r=0;t=1' }) });
    const manager = managerWith([http()]);
    await manager.run({ url: site.url });
    await manager.run({ url: site.url });
    expect(site.log[1].at - site.log[0].at).toBeGreaterThanOrEqual(1000);
  });
});

describe('json()', () => {
  const run = async (route) => managerWith([http(), json()]).run({ url: (await serve({ '/': route })).url });

  test.each(['application/json', 'application/problem+json; charset=utf-8'])('parses %s', async (type) => {
    expect(await run(text('\ufeff{"a":"é"}', type))).toMatchObject({ status: 200, json: { a: 'é' } });
  });

  test.each([[text('1')], [text('', 'application/json')], [[404, { 'content-type': 'application/json' }, '<p>']]])(
    'passes over %j',
    async (route) => expect(await run(route)).not.toHaveProperty('json'),
  );

  test('broken JSON fails with the response', async () => {
    await expect(run(text('{', 'application/json'))).rejects.toMatchObject({
      message: expect.stringContaining('not valid JSON'),
      response: { body: '{' },
    });
  });
});
