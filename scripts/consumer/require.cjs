const assert = require('node:assert/strict');
const Taskager = require('taskager');

assert.equal(Taskager.Manager, Taskager);
assert.ok(Taskager.ConfigError.prototype instanceof Error);

// A config file in TypeScript and a ratelimit reach the dependencies that are loaded on first use.
const { mkdtempSync, writeFileSync } = require('node:fs');
const config = mkdtempSync('settings-');
writeFileSync(`${config}/task.ts`, `const greet: string = 'hello';\nexport default { greet };\n`);

const manager = new Taskager({ config, ratelimit: 50 });
manager.addProcessor({ name: 'greet', asyn: false, func: (task) => `${task.options.greet} ${task.options.who}` });
manager.queue(
  new Taskager.Task({ channel: 'a', who: 'world' }, (error, task) => {
    assert.ifError(error);
    assert.equal(task.result, 'hello world');
    task.done();
    console.log('finished');
  }),
);
