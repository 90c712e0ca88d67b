import assert from 'node:assert/strict';
import Manager, { Task } from 'taskager';
import { http, links } from 'taskager/processors';

// The ratelimit and the processors reach dependencies that are loaded on first use, which the bundle must hold.
const manager = new Manager({ ratelimit: 50 });
manager.addProcessor(http());
manager.addProcessor(links());
manager.queue({ url: process.argv[2] }, (error, task) => {
  assert.ifError(error);
  assert.ok(task instanceof Task);
  assert.notEqual(task.result, undefined);
  task.done();
  console.log('finished');
});
