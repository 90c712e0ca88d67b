import { once } from 'node:events';
import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { open } from '../../processors/connection.ts';

test('at most 500 connections are kept idle, over all hosts', async () => {
  const held = [];
  const perHost = 130;
  const answerTogether = (_request, response) => {
    if (held.push(response) === 4 * perHost) for (const each of held) each.end();
  };
  const requests = [];
  for (let host = 0; host < 4; host++) {
    const server = createServer(answerTogether);
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => server.close().closeAllConnections());
    const url = new URL(`http://127.0.0.1:${server.address().port}/`);
    for (let index = 0; index < perHost; index++) requests.push(open({ url, method: 'GET' }, {}).outgoing);
  }
  const sockets = await Promise.all(
    requests.map(async (request) => {
      request.on('response', (response) => response.resume()).end();
      const [[socket]] = await Promise.all([
        request.socket ? [request.socket] : once(request, 'socket'),
        once(request, 'close'),
      ]);
      return socket;
    }),
  );
  await new Promise(setImmediate);
  expect(sockets.filter((socket) => !socket.destroyed).length).toBeLessThanOrEqual(500);
});
