import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import Manager from 'taskager';
import { dashboard } from 'taskager/dashboard';

const manager = new Manager();
const server = createServer(dashboard(manager)).listen(0, '127.0.0.1', async () => {
  const get = async (path) => (await fetch(`http://127.0.0.1:${server.address().port}/${path}`)).text();
  const [, script] = /<script defer src="(.*?)"/.exec(await get(''));
  assert.match(await get(script), /No tasks yet/);
  assert.match(await get('metrics'), /^# TYPE taskager_/m);
  server.close().closeAllConnections();
  await manager.stop();
  console.log('finished');
});
