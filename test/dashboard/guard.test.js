import { expect, test } from 'vitest';
import { call, dashboard, managed, post, serve } from './harness.js';

const statusOf = async (url, headers) => (await call(url, { headers })).status;

/** Serves on loopback, and tells the handler that the request came in on another address. */
function seemingAt(localAddress, handler) {
  return serve((request, response) => {
    Object.defineProperty(request.socket, 'localAddress', { value: localAddress });
    handler(request, response);
  });
}

test.each([
  ['127.8.0.1', 200],
  ['::1', 200],
  ['::ffff:127.0.0.1', 200],
  ['192.0.2.7', 403],
  ['::ffff:192.0.2.7', 403],
  ['2001:db8::7', 403],
  [undefined, 403],
])('without a token, a request that came in on %s gets %i', async (address, status) => {
  const url = await seemingAt(address, dashboard(managed()));
  for (const path of ['/', '/?view=summary', '/metrics']) expect(await statusOf(url + path)).toBe(status);
});

test('a proxy on this machine does not pass for loopback', async () => {
  const headers = { 'x-forwarded-for': '192.0.2.7' };
  expect(await statusOf(await serve(dashboard(managed())), headers)).toBe(403);
  const open = await seemingAt('192.0.2.7', dashboard(managed(), { token: false }));
  expect(await statusOf(`${open}/?view=summary`, headers)).toBe(200);
});

test('a token guards the data, the metrics and the actions', async () => {
  const manager = managed();
  const id = await manager.add('mail');
  const url = await seemingAt('192.0.2.7', dashboard(manager, { token: 's3cret%' }));
  for (const path of ['/?view=tasks', '/metrics', '/metrics?view=tasks&asset=icon']) {
    expect(await statusOf(url + path)).toBe(401);
    expect(await statusOf(url + path, { authorization: 'Bearer s3cret' })).toBe(401);
    expect(await statusOf(url + path, { 'x-taskager': 'token=%' })).toBe(401);
    expect(await statusOf(url + path, { authorization: 'Bearer s3cret%' })).toBe(200);
  }
  const cancel = `${url}/?on=task&action=cancel&id=${id}`;
  expect((await post(cancel)).status).toBe(401);
  expect((await manager.getTask(id)).status).toBe('pending');
  await post(cancel, { 'x-taskager': 'token=s3cret%25' });
  expect((await manager.getTask(id)).status).toBe('cancelled');
});

test.each([
  ['localhost:7400', {}, 200],
  ['[::1]:7400', {}, 200],
  ['other.example', {}, 403],
  ['localhost.other.example', {}, 403],
  ['127.0.0.1.other.example', {}, 403],
  ['other.example@localhost', {}, 403],
  ['192.0.2.7', {}, 403],
  ['192.0.2.7:7400', { token: 't' }, 200],
  ['other.example', { token: 't', hosts: ['jobs.example'] }, 403],
  ['other.example', { token: false }, 403],
  ['JOBS.example.:8443', { token: 't', hosts: ['Jobs.example'] }, 200],
])('Host %s with %j gets %i', async (host, options, status) => {
  expect(await statusOf(await serve(dashboard(managed(), options)), { host })).toBe(status);
});

test('other origins may link to the page, and can neither read nor act', async () => {
  const manager = managed();
  const id = await manager.add('mail');
  const url = await serve(dashboard(manager));
  const cancel = `${url}/?on=task&action=cancel&id=${id}`;
  for (const headers of [
    { origin: 'https://other.example' },
    { origin: 'http://127.0.0.1:1' },
    { origin: 'null' },
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'same-site' },
  ]) {
    expect(await statusOf(url, headers)).toBe(200);
    expect(await statusOf(`${url}/?view=tasks`, headers)).toBe(403);
    expect(await statusOf(`${url}/metrics`, headers)).toBe(403);
    expect((await post(cancel, headers)).status).toBe(403);
  }
  expect((await call(cancel, { method: 'POST' })).status).toBe(403);
  expect((await call(cancel, { method: 'OPTIONS' })).status).toBe(405);
  await call(cancel);
  expect((await manager.getTask(id)).status).toBe('pending');
  expect((await post(cancel, { origin: url })).text).toBe('{"count":1}');
});

test('a large body is refused, declared or not, and its action is not taken', async () => {
  const manager = managed();
  const id = await manager.add('mail');
  const url = `${await serve(dashboard(manager))}/?on=task&action=cancel&id=${id}`;
  const send = (body, more) => call(url, { method: 'POST', body, headers: { 'x-taskager': 'token=', ...more } });
  const chunked = { 'transfer-encoding': 'chunked' };
  expect((await send('', { 'content-length': 2 ** 30 })).status).toBe(413);
  expect((await send('x'.repeat(2000), chunked)).status).toBe(413);
  expect((await manager.getTask(id)).status).toBe('pending');
  expect((await send('{}', chunked)).status).toBe(200);
});

test('read-only refuses every action', async () => {
  const manager = managed();
  const id = await manager.add('mail');
  const url = await serve(dashboard(manager, { readOnly: true }));
  for (const on of [`task&id=${id}`, 'tasks', 'channel&name=default', 'schedule&id=1', 'everything']) {
    expect(await post(`${url}/?action=pause&on=${on}`)).toMatchObject({
      status: 403,
      text: expect.stringContaining('read-only'),
    });
  }
  expect((await manager.getTask(id)).status).toBe('pending');
});

test('wrong options are named, and a token is never repeated', () => {
  expect(() => dashboard({})).toThrow(/must be a Manager/);
  expect(() => dashboard(managed(), { tokn: 'x' })).toThrow(/Did you mean "token"/);
  expect(() => dashboard(managed(), { token: '' })).toThrow(/token must be/);
  expect(() => dashboard(managed(), { token: 'my secret' })).toThrow(/no space$/);
  expect(() => dashboard(managed(), { hosts: ['https://jobs.example'] })).toThrow(/list of host names/);
});
