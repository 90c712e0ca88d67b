// Every release must open the stores that earlier ones wrote. fixtures/make-version-1.js says what is in these.
import { copyFileSync, readFileSync } from 'node:fs';
import Database from 'better-sqlite3';
import { describe, expect, it } from 'vitest';
import { runOnce } from '../../src/rules/index.ts';
import { sql } from './databases.js';
import { fleetOn, STORES, until } from './stores.js';

const pathOf = (store) => store.slice('sqlite:'.length);

async function restore(kind, store) {
  const fixture = (ending) => new URL(`fixtures/version-1.${ending}`, import.meta.url);
  if (kind === 'sqlite') copyFileSync(fixture(kind), pathOf(store));
  else {
    const url = new URL(store);
    if (kind === 'mysql') url.searchParams.set('multipleStatements', 'true');
    await sql(url.href, readFileSync(fixture(`${kind}.sql`), 'utf8'));
  }
  return store;
}

const SCHEMAS = {
  sqlite(store) {
    const db = new Database(pathOf(store));
    const rows = db.prepare('SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL ORDER BY name').pluck().all();
    db.close();
    return rows.map((text) => text.replace(/\s+/g, ' '));
  },
  postgres: (store) =>
    sql(
      store,
      `SELECT relname, reloptions, replace(pg_get_indexdef(c.oid), current_schema(), '') AS definition, attname,
        atttypid, attcollation, attnotnull, attidentity, pg_get_expr(adbin, adrelid) AS fallback
      FROM pg_class c JOIN pg_attribute ON attrelid = c.oid LEFT JOIN pg_attrdef ON adrelid = c.oid AND adnum = attnum
      WHERE relnamespace = current_schema()::regnamespace AND attnum > 0 ORDER BY relname, attnum`,
    ),
  async mysql(store) {
    const tables = (await sql(store, 'SHOW TABLES')).flatMap(Object.values);
    const shown = await Promise.all(tables.map((table) => sql(store, `SHOW CREATE TABLE ${table}`)));
    // No column is text, so the table's character set plays no part.
    return shown.map(([row]) => row['Create Table'].replace(/ (AUTO_INCREMENT|DEFAULT CHARSET|COLLATE)=\w+/g, ''));
  },
};

const byTag = async (manager) =>
  Object.fromEntries((await manager.getTasks()).filter(({ tag }) => tag).map((task) => [task.tag, task]));

for (const { kind, missing, create } of STORES.filter(({ shared }) => shared)) {
  describe.skipIf(missing)(kind, () => {
    const open = () => fleetOn({ create: async () => restore(kind, await create()) });

    it('reads a store of format 1', async () => {
      const manager = (await open())();
      const tasks = await byTag(manager);
      expect(tasks).toMatchObject({
        completed: { status: 'completed', result: { text: 'naïve \0 ☃', list: [1, null] }, workerId: 'old' },
        failed: { status: 'failed', error: { name: 'PermanentError', message: 'broken for good' } },
        skipped: { status: 'skipped', skipReason: expect.stringContaining('version') },
        cancelled: { status: 'cancelled' },
        paused: { status: 'paused' },
        pending: { status: 'pending', key: 'k', channel: 'slow', priority: 1 },
        delayed: { status: 'pending', runAt: tasks.delayed.createdAt + 3_600_000 },
        dependant: { status: 'pending', waitingOn: 1 },
        retrying: { status: 'retrying', attempt: 2, error: { message: 'not yet' } },
        running: { status: 'running', progress: 40 },
        suspended: { status: 'suspended', stage: 1, waitingOn: 1 },
      });
      expect(await manager.add('later', 0, { key: 'k' })).toBe(tasks.pending.id);
      expect(await manager.state.get('plan')).toEqual({ seats: 3 });
      const schedules = (await manager.schedules()).map(({ payload, active }) => [payload, active]);
      expect(Object.fromEntries(schedules)).toEqual({ twice: true, yearly: true, paused: false });
    });

    it('runs a store of format 1 to its end', async () => {
      const manager = (await open())().addCondition('version', 1);
      const runs = [];
      const note = (task) => {
        runs.push(task.payload);
        return task.payload;
      };
      manager.use({
        ...Object.fromEntries(['echo', 'later', 'flaky', 'hang', 'tick'].map((name) => [name, note])),
        broken: () => 'mended',
        migrate: { handler: note, modifiers: [runOnce(['version'])] },
        parent: (task) => task.children.reduce((sum, child) => sum + child.result, task.context.base),
      });
      const before = await byTag(manager);
      await until(() => runs.length >= 9);
      await Promise.all(['suspended', 'dependant', 'running'].map((tag) => manager.result(before[tag].id)));
      expect(runs.toSorted()).toEqual([10, 2, 5, 6, 8, 9, 'twice', 'twice', 'yearly']);
      expect(runs.indexOf(8)).toBeGreaterThan(runs.indexOf(5));
      expect(manager.channel('slow').settings).toMatchObject({
        ratelimit: 20,
        concurrency: 2,
        limits: [{ count: 100 }],
      });

      manager.channel('held').resume();
      await manager.resumeTask(before.paused.id);
      await manager.retryTask(before.failed.id);
      await manager.add('migrate', 'again', { tag: 'again' });
      await manager.idle();
      expect(runs.slice(9).toSorted()).toEqual([4, 7]);
      const after = await byTag(manager);
      expect(after).toMatchObject({
        completed: before.completed,
        failed: { result: 'mended' },
        running: { attempt: 2, errors: [{ code: 'ERR_TASKAGER_LEASE' }] },
        suspended: { result: 13 },
      });
      const others = Object.values(after).filter(({ status }) => status !== 'completed');
      expect(others.map(({ tag }) => tag)).toEqual(['skipped', 'cancelled', 'again']);
      expect(after.again.status).toBe('skipped');
    });

    // A change to a released step would reach new stores and no old one.
    it('gives an old store the same tables as a new one', async () => {
      const schemaOf = async (make) => {
        await make().getTaskStats();
        return SCHEMAS[kind](make.store);
      };
      expect(await schemaOf(await open())).toEqual(await schemaOf(await fleetOn({ create })));
    });
  });
}
