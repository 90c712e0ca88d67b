const assert = require('node:assert/strict');
const { Session } = require('node:inspector');

// Everything else, whether for HTML, cron, CSV, the command line or a database, must wait for its first use.
const allowed = ['taskager', 'bottleneck', 'cosmiconfig', 'deepmerge', 'js-priority-queue'];

// The debugger sees every script, the ES modules that require.cache leaves out included.
const packages = new Set();
const session = new Session();
session.connect();
session.on('Debugger.scriptParsed', ({ params }) => {
  const name = /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(params.url)?.[1];
  if (name) packages.add(name);
});
session.post('Debugger.enable');

const Manager = require('taskager');

new Manager()
  .run(() => {})
  .then(() => {
    session.disconnect();
    assert.ok(packages.has('taskager'));
    assert.deepEqual(
      [...packages].filter((name) => !allowed.includes(name)),
      [],
    );
    console.log('finished');
  });
