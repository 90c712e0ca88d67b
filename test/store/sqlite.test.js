import { chmodSync, cpSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import Database from 'better-sqlite3';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { MIGRATIONS } from '../../src/store/sql/schema.ts';
import { execute, folder, launch } from '../programs.js';
import { aborted, fleetOn, latch, reaches, until } from './stores.js';

const UNUSABLE = 'ERR_TASKAGER_STORE_UNUSABLE';
const PAGE = 4096;

/** Like `fleetOn`, with the file's `path`, a `connect()` to it, and `program()` for other processes. */
async function open(path = join(folder(), 'jobs.db'), query = '') {
  const make = await fleetOn({ create: () => `sqlite:${path}${query}` });
  const connect = () => {
    const db = new Database(path);
    onTestFinished(() => db.close());
    return db;
  };
  const program = (body) =>
    `const manager = new Manager({ config: false, store: ${JSON.stringify(make.store)} }); ${body}`;
  return Object.assign(make, { path, connect, program });
}

/** A store with tasks in it, which nothing has open. */
async function filled() {
  const make = await open();
  const manager = make();
  await manager.addMany(Array.from({ length: 500 }, (_, index) => ({ name: 't', payload: `task ${index}` })));
  await manager.stop();
  return make;
}

const inDatabase = (path, body) => `const Database = require('better-sqlite3');
  const db = new Database(${JSON.stringify(path)}); ${body}`;
const sql = (text) => (path) => new Database(path).exec(text).close();
/** Leaves the change in the write-ahead log, as a crash does. */
const sqlThenKill = (text) => (path) =>
  execute(inDatabase(path, `db.exec(${JSON.stringify(text)}); process.kill(process.pid, 'SIGKILL')`));
const edit = (change) => (path) => writeFileSync(path, change(readFileSync(path)));
const replace = (change) => (path) => {
  writeFileSync(path, '');
  return change(path);
};

/** The index of the log, `-shm`, is SQLite's scratch space and holds no data. */
function filesBeside(path) {
  const names = readdirSync(dirname(path)).filter((name) => !name.endsWith('-shm'));
  return Object.fromEntries(names.map((name) => [name, readFileSync(join(dirname(path), name), 'base64')]));
}

describe('a file that cannot be used', () => {
  const [foreign, damaged, newer] = [/is not a taskager store/, /is damaged/, /has format 99.*Upgrade taskager/];
  const [table, future] = ['CREATE TABLE users (name)', 'INSERT INTO taskager_format VALUES (99)'];
  it.each([
    ['text', edit(() => 'name,email\n'.repeat(500)), foreign],
    ['one byte', edit(() => '\n'), foreign],
    ["another program's database", replace(sql(table)), foreign],
    ["another program's database after a crash", replace(sqlThenKill(`PRAGMA journal_mode = WAL; ${table}`)), foreign],
    ['half a store', edit((bytes) => bytes.subarray(0, PAGE * Math.floor(bytes.length / PAGE / 2))), damaged],
    ['a store without its last bytes', edit((bytes) => bytes.subarray(0, -3)), damaged],
    ['a store with its last pages overwritten', edit((bytes) => bytes.fill(0xab, bytes.length - 2 * PAGE)), damaged],
    ['a store with a page of zeros', edit((bytes) => bytes.fill(0, PAGE, 2 * PAGE)), damaged],
    ['a store with its header overwritten', edit((bytes) => bytes.fill(0xab, 0, 100)), foreign],
    ['a store without a version', sql('DELETE FROM taskager_format'), damaged],
    ['a newer format', sql(future), newer],
    ['a newer format after a crash', sqlThenKill(future), newer],
  ])('%s is refused and left untouched', async (_what, spoil, message) => {
    const make = await filled();
    await spoil(make.path);
    const before = filesBeside(make.path);
    const refusal = { code: UNUSABLE, message: expect.stringMatching(message) };

    const producer = make();
    await expect(producer.add('t')).rejects.toMatchObject(refusal);
    await expect(producer.getTasks()).rejects.toThrow(make.path);
    await expect(producer.result('1')).rejects.toMatchObject(refusal);
    const worker = make().use('t', () => {});
    await expect(worker.idle()).rejects.toMatchObject(refusal);
    await Promise.all([producer.stop(), worker.stop()]);
    expect(make.errors.splice(0)).toMatchObject([refusal]);
    expect(filesBeside(make.path)).toEqual(before);
  });

  it('names a missing folder, and does not make it', async () => {
    const make = await open(join(folder(), 'missing', 'jobs.db'));
    const message = expect.stringMatching(/missing.jobs\.db.*directory does not exist/);
    await expect(make().add('t')).rejects.toMatchObject({ code: UNUSABLE, message });
    expect(existsSync(dirname(make.path))).toBe(false);
  });

  it('refuses a folder', async () => {
    const make = await open(folder());
    await expect(make().add('t')).rejects.toMatchObject({ code: UNUSABLE });
  });

  it.each([
    ['file', 0o777, 0o444],
    ['folder', 0o555, 0o666],
  ])('refuses a read-only %s, and leaves nothing behind', async (_what, folderMode, fileMode) => {
    const make = await filled();
    chmodSync(make.path, fileMode);
    chmodSync(dirname(make.path), folderMode);
    onTestFinished(() => chmodSync(dirname(make.path), 0o700));
    const before = filesBeside(make.path);
    // Root may write anything, so the process gives that up once it has loaded the driver.
    const { stdout } = await execute(
      make.program(`new (require('better-sqlite3'))(':memory:').close();
        if (process.getuid() === 0) process.setuid(65534);
        await manager.add('t').catch((error) => console.log(error.code, error.message));`),
    );
    expect(stdout).toMatch(new RegExp(`^${UNUSABLE} .*jobs.db.*(permission denied|cannot be written)`));
    expect(filesBeside(make.path)).toEqual(before);
  });
});

it('names the command that installs a missing better-sqlite3', async () => {
  const root = fileURLToPath(new URL('../..', import.meta.url));
  const project = folder();
  cpSync(join(root, 'dist'), join(project, 'dist'), { recursive: true });
  for (const name of ['bottleneck', 'deepmerge', 'js-priority-queue']) {
    cpSync(join(root, 'node_modules', name), join(project, 'node_modules', name), { recursive: true });
  }
  const { stdout } = await execute(
    `const Bare = require('./dist/index.cjs');
    try { new Bare({ store: 'sqlite:jobs.db' }); } catch (error) { console.log(error.code, error.message); }`,
    { cwd: project, env: { NODE_PATH: '' } },
  );
  expect(stdout).toMatch(/^ERR_TASKAGER_CONFIG .*Run: npm install better-sqlite3\n$/);
});

describe('a full disk', () => {
  const prefix = ['sh', '-c', 'ulimit -f 2000 && exec "$@"', 'sh'];

  it('rejects add, and keeps exactly what was acknowledged', async () => {
    const make = await open();
    const body = `const [ids, errors] = [[], []];
      while (errors.length < 5) await manager.add('t', 'x'.repeat(20_000)).then((id) => ids.push(id), (error) => errors.push(error.code));
      require('node:fs').writeSync(1, JSON.stringify({ ids, errors }));
      process.kill(process.pid, 'SIGKILL');`;
    const { ids, errors } = JSON.parse((await execute(make.program(body), { prefix })).stdout);
    expect(errors).toEqual(Array(5).fill('ERR_TASKAGER_STORE_UNAVAILABLE'));
    expect(ids.length).toBeGreaterThan(5);
    const manager = make().use('t', (task) => task.payload.length);
    await manager.idle();
    expect((await manager.getTasks()).map(({ id, result }) => [id, result])).toEqual(ids.map((id) => [id, 20_000]));
  });

  it('keeps an outcome until there is room, and does not run the task again', async () => {
    const make = await open();
    const manager = make();
    const id = await manager.add('t');
    // The log is all but full. A checkpoint from outside lets it begin again.
    const db = make.connect().exec('CREATE TABLE ballast (data); INSERT INTO ballast VALUES (zeroblob(600000))');
    const body = `manager.on('error', (error) => console.log(error.code));
      manager.use('t', () => { console.log('ran'); return 'x'.repeat(400_000); });
      await manager.idle(); await manager.stop();`;
    const run = launch(make.program(body), { prefix });
    await until(() => run.stdout.includes('UNAVAILABLE'));
    expect(await manager.getTask(id)).toMatchObject({ status: 'running' });
    db.exec('DROP TABLE ballast; PRAGMA wal_checkpoint(TRUNCATE)');
    expect(await run.ended).toMatchObject({ code: 0, stdout: 'ran\nERR_TASKAGER_STORE_UNAVAILABLE\n' });
    expect(await manager.getTask(id)).toMatchObject({ status: 'completed', attempt: 1 });
  });
});

it('loses no lease while another process holds the write lock for longer than one', async () => {
  const make = await open();
  const [finish, runs] = [latch(), []];
  const handler = (task) => {
    runs.push(task.id);
    return finish;
  };
  const worker = () => make({ lease: 1500 }).use('t', handler);
  const [first] = [worker(), worker()];
  const ids = await first.addMany(Array(8).fill({ name: 't' }));
  await until(() => runs.length === 8);

  const hold = "db.exec('BEGIN IMMEDIATE'); console.log('locked'); setTimeout(() => db.exec('COMMIT'), 2000);";
  const locker = launch(inDatabase(make.path, hold));
  await until(() => locker.stdout);
  // These have never seen the store, so only their wait tells them that the others could not renew.
  for (let count = 0; count < 6; count++) worker();
  ids.push(await first.add('t'));
  expect(await locker.ended).toMatchObject({ code: 0 });
  await until(() => runs.length >= 9);
  finish.open();
  await first.idle();
  expect(runs.toSorted()).toEqual(ids);
  expect(await first.getTasks()).toMatchObject(Array(9).fill({ status: 'completed', attempt: 1, errors: [] }));
});

it('does not wait out a write lock past the timeout of stop()', { timeout: 25_000 }, async () => {
  const make = await open();
  const manager = make().use('t', aborted);
  const id = await manager.add('t');
  await reaches(manager, id, 'running');
  const db = make.connect().exec('BEGIN IMMEDIATE');
  await manager.stop({ timeout: 0 });
  db.exec('COMMIT');
  expect(make.errors.splice(0)).toMatchObject([{ code: 'ERR_TASKAGER_STORE_UNAVAILABLE' }]);
  expect(await make().getTask(id)).toMatchObject({ status: 'running' });
});

describe("the caller's transaction", () => {
  async function shop() {
    const make = await open();
    const manager = make().use('mail', (task) => task.payload);
    await manager.idle();
    return { make, manager, db: make.connect().exec('CREATE TABLE orders (item)') };
  }

  it('commits and rolls back with the task', async () => {
    const { make, manager, db } = await shop();
    db.exec("BEGIN IMMEDIATE; INSERT INTO orders VALUES ('lost')");
    await manager.add('mail', 'lost', { transaction: db, key: 'k' });
    db.exec("ROLLBACK; BEGIN IMMEDIATE; INSERT INTO orders VALUES ('kept')");
    const [id] = await manager.addMany([{ name: 'mail', payload: 'kept', key: 'k' }], { transaction: db });
    expect(await make().getTasks()).toEqual([]);
    db.exec('COMMIT');
    expect(await manager.result(id)).toBe('kept');
    expect(await make().getTasks()).toHaveLength(1);
    expect(db.prepare('SELECT item FROM orders').all()).toEqual([{ item: 'kept' }]);
  });

  it('takes several calls at once, big integers and a link to the file', async () => {
    const { make, manager } = await shop();
    const link = join(folder(), 'link.db');
    symlinkSync(make.path, link);
    const db = new Database(link).defaultSafeIntegers(true).exec('BEGIN IMMEDIATE');
    const ids = await Promise.all(['a', 'a', 'b'].map((key) => manager.add('mail', key, { transaction: db, key })));
    db.exec('COMMIT').close();
    expect(ids).toEqual(['1', '1', '2']);
    expect(await Promise.all(ids.map((id) => manager.result(id)))).toEqual(['a', 'a', 'b']);
  });

  it('sets up a new file', async () => {
    const make = await open();
    const db = make.connect().exec('BEGIN IMMEDIATE');
    const id = await make().add('mail', 1, { transaction: db });
    db.exec('COMMIT');
    await reaches(
      make().use('mail', () => {}),
      id,
      'completed',
    );
  });

  it.each([undefined, 'k'])('writes nothing from within db.transaction(), which cannot wait (key %s)', async (key) => {
    const { manager, db } = await shop();
    let adding;
    db.transaction(() => {
      adding = manager.add('mail', 1, { transaction: db, key });
    })();
    await expect(adding).rejects.toThrow(/BEGIN IMMEDIATE/);
    expect(await manager.getTasks()).toEqual([]);
  });

  it('refuses what is not a connection to the store, and a newer format', async () => {
    const make = await filled();
    const manager = make();
    const other = (await open()).connect().exec('BEGIN');
    for (const transaction of [{}, null, other]) {
      await expect(manager.add('t', 1, { transaction })).rejects.toThrow(/must be a better-sqlite3 database on/);
    }
    const db = make.connect().exec('INSERT INTO taskager_format VALUES (99); BEGIN');
    await expect(manager.add('t', 1, { transaction: db })).rejects.toMatchObject({ code: UNUSABLE });
    expect(db.inTransaction).toBe(true);
  });
});

describe('sync', () => {
  it.each([
    ['', 1],
    ['?sync=normal', 1],
    ['?sync=full', 2],
  ])('"%s" writes to a log with synchronous = %i', async (query, level) => {
    const make = await open(undefined, query);
    const prepare = vi.spyOn(Database.prototype, 'prepare');
    onTestFinished(() => prepare.mockRestore());
    await make().add('t');
    const db = prepare.mock.contexts.at(-1);
    const pragma = (name) => db.pragma(name, { simple: true });
    expect([db.name, pragma('journal_mode'), pragma('synchronous')]).toEqual([make.path, 'wal', level]);
  });

  it.each(['?sync=off', '?synch=full'])('refuses %s', async (query) => {
    expect(await open(undefined, query)).toThrow(/sync/);
  });
});

describe('a migration', () => {
  const versions = (db) => db.prepare('SELECT version FROM taskager_format').pluck().all();
  function addStep(...statements) {
    const length = MIGRATIONS.push(() => statements) - 1;
    onTestFinished(() => MIGRATIONS.splice(length));
  }

  it('runs once and keeps the tasks, and older code then refuses the store', async () => {
    const make = await filled();
    const db = make.connect();
    const before = versions(db);
    addStep(
      'ALTER TABLE taskager_tasks ADD COLUMN extra INTEGER DEFAULT 0',
      'UPDATE taskager_tasks SET extra = extra + 1',
    );
    await Promise.all([make(), make()].map((manager) => manager.use('t', () => {}).idle()));
    expect(versions(db)).toEqual([...before, before.length + 1]);
    expect(db.prepare('SELECT status, extra, COUNT(*) AS count FROM taskager_tasks GROUP BY 1, 2').all()).toEqual([
      { status: 'completed', extra: 1, count: 500 },
    ]);
    MIGRATIONS.pop();
    await expect(make().add('t')).rejects.toThrow(/Upgrade taskager/);
  });

  it('changes nothing if it fails half way', async () => {
    const make = await filled();
    const before = filesBeside(make.path);
    addStep('DELETE FROM taskager_tasks', 'DROP TABLE missing');
    await expect(make().add('t')).rejects.toThrow(/no such table: missing/);
    expect(filesBeside(make.path)).toEqual(before);
  });
});

describe('a process', () => {
  it('exits by itself with handlers and no store', async () => {
    const run = await execute(`const manager = new Manager({ config: false }).use('t', (task) => task.payload);
      manager.on('taskDone', (task) => console.log(task.result)).add('t', 'late', { delay: 100 });`);
    expect(run).toMatchObject({ code: 0, stdout: 'late\n', stderr: '' });
  });

  it('exits by itself as a producer, once its tasks are stored or its result has come', async () => {
    const make = await open();
    expect(await execute(make.program("manager.add('t', 1, { delay: '1h' })"))).toMatchObject({ code: 0, stderr: '' });
    const waiting = launch(make.program("console.log(await manager.result(await manager.add('t', 2)))"));
    const manager = make();
    await reaches(manager, '2', 'pending');
    manager.use('t', (task) => task.payload);
    expect(await waiting.ended).toMatchObject({ code: 0, stdout: '2\n', stderr: '' });
  });

  it('stays as a worker, until stop()', async () => {
    const make = await open();
    const worker = launch(
      make.program(`manager.use('t', () => { manager.stop(); return process.pid; });
        process.on('beforeExit', () => console.log('ends'));
        await manager.idle(); console.log('idle');`),
    );
    await until(() => worker.stdout);
    const manager = make();
    expect(await manager.result(await manager.add('t', 1, { delay: 1000 }))).toBe(worker.child.pid);
    expect(await worker.ended).toMatchObject({ code: 0, stdout: 'idle\nends\n', stderr: '' });
  });
});

it("searches no backlog, of its own names or of others', to run tasks and become idle", async () => {
  const make = await filled();
  const db = make.connect();
  const prepare = vi.spyOn(Database.prototype, 'prepare');
  onTestFinished(() => prepare.mockRestore());
  const manager = make().use({
    parent: (task, next) => task.stage || next([{ name: 'child', key: 'k', delay: 20 }]),
    child: { handler: () => {}, concurrency: 1 },
  });
  await manager.add('parent');
  await manager.idle();

  const statements = prepare.mock.calls.map(([text]) => text).filter((text) => /^(SELECT|UPDATE|DELETE)/.test(text));
  const steps = statements.flatMap((text) => {
    const unbound = text.replace(/\?|:\w+/g, "'1'");
    return db.prepare(`EXPLAIN QUERY PLAN ${unbound}`).all();
  });
  const ofTasks = steps.map((step) => step.detail).filter((detail) => /\btaskager_tasks\b/.test(detail));
  expect(ofTasks.length).toBeGreaterThan(10);
  expect(ofTasks.filter((detail) => /^SCAN|\(status=\?\)/.test(detail))).toEqual([]);
});
