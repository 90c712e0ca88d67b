import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { describe, expect, it } from 'vitest';
import { ConfigError, Manager } from '../../src/index.ts';
import { parseDuration } from '../../src/time/duration.ts';
import { execute, folder } from '../programs.js';

const optionsOf = (manager, options = {}) => manager.queue(options).options;

describe('layers', () => {
  it('go from the directory over the constructor and the channel to the task', () => {
    const config = folder({
      'manager.json': '{ "concurrency": 9, "rateLimit": "1s" }',
      'task.yaml': 'deep: { file: 1, last: file }\nlist: [1, 2]\ntoken: Not_Set',
    });
    const manager = new Manager({ config, CONCURRENCY: 2, deep: { call: 1, last: 'call' }, ratelimit: undefined });
    manager.addChannel({ options: { deep: { channel: 1, last: 'channel' } } });
    expect(manager.channel().settings).toMatchObject({ concurrency: 2, ratelimit: 1000 });
    expect(optionsOf(manager, { deep: { task: 1, last: undefined }, list: [3] })).toStrictEqual({
      channel: 'default',
      priority: 3,
      deep: { file: 1, call: 1, channel: 1, task: 1, last: 'channel' },
      list: [3],
    });
  });

  it("give a declared key to the user, whatever the manager's options are", async () => {
    const config = folder({
      'task.json': '{ "timeout": "Not_Set", "concurrent": false }',
      'process.cjs': 'module.exports = [{ name: "limits", func: (task) => task.options }]',
    });
    const result = await new Manager({ config, timeout: 'mine', limits: 7, concurrent: true }).run({});
    expect(result).toMatchObject({ timeout: 'mine', limits: 7, concurrent: true });
  });

  it('pass other objects by reference and keep plain ones apart', async () => {
    const [buffer, instance] = [Buffer.from('x'), new (class Agent {})()];
    const defaults = { nested: { list: [{ n: 1 }], buffer } };
    const own = { mine: { n: 1 }, foreign: runInNewContext('({ n: 1 })'), nested: { instance } };
    const manager = new Manager(defaults);
    const { nested, mine, foreign } = optionsOf(manager, own);
    expect(nested.buffer).toBe(buffer);
    expect(nested.instance).toBe(instance);
    nested.list[0].n = mine.n = foreign.n = 2;
    expect([defaults.nested.list[0].n, own.mine.n, own.foreign.n, optionsOf(manager).nested.list[0].n]).toEqual([
      1, 1, 1, 1,
    ]);
  });

  it('take the options as they were when the task was queued', async () => {
    const manager = new Manager().addProcessor({ name: 'n', func: (task) => task.options.page.n });
    const reused = { page: {} };
    const results = [1, 2].map((n) => {
      reused.page.n = n;
      return manager.run(reused);
    });
    expect(await Promise.all(results)).toEqual([1, 2]);
  });

  it('treat __proto__ and constructor as plain data', () => {
    const odd = (n) => JSON.parse(`{ "__proto__": { "p${n}": 1 }, "constructor": { "c${n}": 1 } }`);
    const options = optionsOf(new Manager({ ...odd(1), in: odd(1) }), { ...odd(2), in: odd(2) });
    const merged = '"__proto__":{"p1":1,"p2":1},"constructor":{"c1":1,"c2":1}';
    expect(JSON.stringify(options)).toBe(`{"channel":"default",${merged},"in":{${merged}},"priority":3}`);
    expect([options.p1, {}.p1, {}.p2]).toEqual([undefined, undefined, undefined]);
  });

  it('refuse a misspelt limit, a wrong value and a cycle', () => {
    expect(() => new Manager({ concurency: 1 })).toThrow(/Did you mean "concurrency"/);
    expect(() => new Manager({ rate_limit: 1 })).toThrow(/Did you mean "ratelimit"/);
    expect(() => new Manager().addChannel({ ratelimt: 1 })).toThrow(/Did you mean "ratelimit"/);
    expect(() => new Manager({ concurrency: 0 })).toThrow(/concurrency must be .*; got 0/);
    expect(() => new Manager({ limits: [{ count: 5 }] })).toThrow(/limits\[0\] must be \{ count, per \}/);
    expect(optionsOf(new Manager({ currency: 'EUR', options: { ratelimits: 1 } }))).toMatchObject({ currency: 'EUR' });
    const cycle = {};
    cycle.self = cycle;
    expect(() => new Manager().queue(cycle)).toThrow(/refer to themselves/);
  });
});

describe('the config directory', () => {
  const FILES = {
    'manager.js': 'module.exports = () => ({ concurrency: 7 });',
    'manager.cjs': 'module.exports = { concurrency: 7 };',
    'manager.mjs': 'export default { concurrency: 7 };',
    'manager.ts': 'const concurrency: number = 7;\nexport default () => ({ concurrency });',
    'manager.json': '{\n "concurrency": 7\n}',
    'manager.yaml': '# limits\nconcurrency: 7\n',
  };
  const SAVED = {
    plainly: (text) => text,
    'with a byte-order mark and CRLF': (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
    'as UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  };

  it.each(Object.keys(FILES).flatMap((name) => Object.keys(SAVED).map((how) => [name, how])))(
    'reads %s saved %s, and writes nothing',
    (name, how) => {
      const config = folder({ [name]: SAVED[how](FILES[name]) });
      expect(new Manager({ config }).channel().settings.concurrency).toBe(7);
      expect(readdirSync(config)).toEqual([name]);
    },
  );

  it.each([
    ['task.cjs', 'throw new Error("its own words")', /its own words/],
    ['manager.json', '{ "concurrency": ', /JSON/],
    ['manager.yaml', 'concurency: 2', /Did you mean/],
    ['process.json', '{ "apps": [] }', /a list of/],
  ])('names a broken %s', (name, content, message) => {
    const config = folder({ [name]: content });
    expect(() => new Manager({ config })).toThrow(message);
    expect(() => new Manager({ config })).toThrow(join(config, name));
  });

  it('must exist where it is named', () => {
    expect(() => new Manager({ config: join(folder(), 'none') })).toThrow(ConfigError);
  });

  it("is ./config/taskager, else ./config, where other tools' files are skipped", async () => {
    const source =
      'for (const config of [undefined, false]) console.log(new Manager({ config }).channel().settings.concurrency)';
    const files = { 'config/manager.json': '{ "concurrency": 2 }', 'config/process.json': '{ "apps": [] }' };
    const shared = await execute(source, { cwd: folder(files) });
    expect(shared.stdout).toBe('2\n5\n');
    expect(shared.stderr).toMatch(/Skipped .*process\.json/);
    const own = await execute(source, { cwd: folder({ ...files, 'config/taskager/manager.yaml': 'concurrency: 3' }) });
    expect(own).toMatchObject({ stdout: '3\n5\n', stderr: '' });
  });
});

it.each([
  [250, 250],
  ['250', 250],
  ['500ms', 500],
  ['1.5s', 1500],
  ['1h 30m', 5_400_000],
  ['2d', 172_800_000],
  ['1yy 2mm 5dd 3h 45m 10s', 430 * 86_400_000 + 13_510_000],
  ...['', '-1s', '5 parsecs', '1h 30', 's', -1, null].map((value) => [value, Number.NaN]),
])('reads the duration %j', (value, ms) => {
  expect(parseDuration(value)).toBe(ms);
});
