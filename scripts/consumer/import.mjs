import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import Manager, * as imported from 'taskager';
import { Task } from 'taskager';

const require = createRequire(import.meta.url);
const required = require('taskager');
assert.equal(Manager, required);
assert.deepEqual(Object.keys(imported), [...Object.keys(required), 'default'].sort());
for (const name of Object.keys(imported)) assert.equal(imported[name], required[name], name);

for (const subpath of Object.keys(require('taskager/package.json').exports)) {
  if (subpath === '.' || subpath === './package.json') continue;
  const specifier = `taskager${subpath.slice(1)}`;
  const module = await import(specifier);
  const entries = Object.entries(require(specifier));
  assert.notEqual(entries.length, 0, specifier);
  for (const [name, value] of entries) assert.equal(module[name], value, `${name} of ${specifier}`);
}

assert.equal(await new Manager().run((task) => task instanceof Task), true);
console.log('finished');
