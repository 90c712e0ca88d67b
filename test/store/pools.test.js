// The user's own pools, databases and transactions, on each server.
import { randomUUID } from 'node:crypto';
import mysqlCallbacks from 'mysql2';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Manager } from '../../src/index.ts';
import { service } from '../services.js';
import { sql } from './databases.js';
import { fleetOn, reaches, SERVERS, until } from './stores.js';

const AWKWARD = `it's \\ "ünï" ☃ 😀 ? :name $1 \\' --`;

function closing(pool) {
  onTestFinished(() => (pool.promise?.() ?? pool).end());
  return pool;
}

const pgPool = (url, options) => closing(new pg.Pool({ connectionString: url, ...options }));
const mysqlPool = (url, options) => closing(mysql.createPool({ uri: url, ...options }));

function sessionPool(url, setting) {
  const pool = closing(mysqlCallbacks.createPool({ uri: url }));
  return pool.on('connection', (connection) => connection.query(`SET SESSION ${setting}`));
}

const POOLS = {
  postgres: {
    'a plain pool': pgPool,
    'a pool of one connection': (url) => pgPool(url, { max: 1 }),
    'type parsers of its own': (url) => pgPool(url, { types: { getTypeParser: () => (text) => ({ text }) } }),
    'global type parsers'(url) {
      for (const oid of [20, 23, 25, 701]) {
        const before = pg.types.getTypeParser(oid);
        pg.types.setTypeParser(oid, (text) => [text]);
        onTestFinished(() => pg.types.setTypeParser(oid, before));
      }
      return pgPool(url);
    },
    'other session defaults'(url) {
      const changed = new URL(url);
      const more = 'default_transaction_isolation=serializable standard_conforming_strings=off TimeZone=Asia/Kathmandu';
      changed.searchParams.set('options', [changed.searchParams.get('options'), ...more.split(' ')].join(' -c '));
      return pgPool(changed.href);
    },
  },
  mysql: {
    'a promise pool': mysqlPool,
    'a callback pool': (url) => closing(mysqlCallbacks.createPool({ uri: url })),
    'a pool of one connection': (url) => mysqlPool(url, { connectionLimit: 1 }),
    bigNumberStrings: (url) => mysqlPool(url, { supportBigNumbers: true, bigNumberStrings: true }),
    'a typeCast of its own': (url) => mysqlPool(url, { typeCast: (field) => ({ text: field.string() }) }),
    'no typeCast': (url) => mysqlPool(url, { typeCast: false }),
    'other shapes of rows': (url) => mysqlPool(url, { rowsAsArray: true, nestTables: '_', namedPlaceholders: true }),
    NO_BACKSLASH_ESCAPES: (url) => sessionPool(url, "sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI'"),
    "MySQL 8's default sql_mode": (url) => sessionPool(url, "sql_mode = 'ONLY_FULL_GROUP_BY,TRADITIONAL'"),
    auto_increment_increment: (url) => sessionPool(url, 'auto_increment_increment = 7, auto_increment_offset = 3'),
    'no autocommit, and a time zone': (url) => sessionPool(url, "autocommit = 0, time_zone = '+05:45'"),
    async 'latin1 in the database and the connection'(url) {
      await sql(url, 'ALTER DATABASE CHARACTER SET latin1');
      return mysqlPool(url, { charset: 'latin1_swedish_ci' });
    },
  },
};

describe.each(SERVERS)('$kind', ({ kind, missing, create }) => {
  const postgres = kind === 'postgres';
  const poolOn = postgres ? pgPool : mysqlPool;

  /** A connection of the user's, and a manager on the same database. */
  async function shop() {
    const make = await fleetOn({ create });
    await sql(make.store, 'CREATE TABLE orders (item text)');
    const db = postgres ? new pg.Client(make.store) : await mysql.createConnection(make.store);
    if (postgres) await db.connect();
    onTestFinished(() => db.end());
    const manager = make();
    const stored = async () => [
      (await sql(make.store, 'SELECT item FROM orders')).map((row) => row.item),
      (await manager.getTasks()).map((task) => task.payload),
    ];
    return { make, manager, db, stored };
  }

  async function beginRepeatable(db) {
    if (!postgres) await db.query('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ');
    await db.query(postgres ? 'BEGIN ISOLATION LEVEL REPEATABLE READ' : 'BEGIN');
    await db.query('SELECT * FROM orders');
  }

  describe.skipIf(missing)("the user's pool", () => {
    it.each(Object.keys(POOLS[kind]))('works with %s, and is left open', async (name) => {
      const pool = await POOLS[kind][name](await create());
      const manager = (await fleetOn({ create: () => pool }))();
      manager.addChannel({ channel: AWKWARD, ratelimit: 1, concurrency: 2 });
      const payloads = [AWKWARD, { big: 2 ** 53 - 1, nul: '\0' }, null];
      const controls = { channel: AWKWARD, tag: AWKWARD };
      const ids = await manager.addMany(
        payloads.map((payload, key) => ({ name: AWKWARD, payload, key: `${key}`, ...controls })),
      );
      expect(await manager.add(AWKWARD, 0, { key: '1' })).toBe(ids[1]);
      const parent = await manager.add('parent', 0, { delay: 10, dependsOn: ids });
      manager.use({
        [AWKWARD]: (task) => task.payload,
        parent: (task, next) => (task.stage ? task.children[0].result : next([{ name: AWKWARD, payload: 7 }])),
      });
      expect(await Promise.all([...ids, parent].map((id) => manager.result(id)))).toEqual([...payloads, 7]);
      const tasks = await manager.getTasks(controls);
      expect(tasks.map(({ id, name, attempt }) => [id, name, attempt])).toEqual(ids.map((id) => [id, AWKWARD, 1]));
      expect(Math.abs(tasks[0].createdAt - Date.now())).toBeLessThan(600_000);
      expect((await manager.getTaskStats())[AWKWARD].completed).toBe(4);
      await manager.stop();
      await expect((pool.promise?.() ?? pool).query('SELECT 1')).resolves.toBeDefined();
    });

    it('gets its connection back with the settings that it had', async () => {
      const pool = poolOn(await create(), postgres ? { max: 1 } : { connectionLimit: 1 });
      const text = postgres
        ? 'SELECT pg_backend_pid(), name, setting FROM pg_settings'
        : "SHOW VARIABLES WHERE variable_name REGEXP 'timeout|isolation|autocommit|in_transaction|pseudo_thread_id'";
      const settings = () => pool.query(text).then((result) => result.rows ?? result[0]);
      const before = await settings();
      const manager = (await fleetOn({ create: () => pool }))().use('echo', () => 1);
      await manager.result(await manager.add('echo'));
      await manager.stop();
      expect(await settings()).toEqual(before);
    });

    it('can have its only connection in the transaction that adds', async () => {
      const pool = poolOn(await create(), postgres ? { max: 1 } : { connectionLimit: 1 });
      const manager = (await fleetOn({ create: () => pool }))({ ratelimit: 1 }).use('echo', (task) => task.payload);
      const db = await (postgres ? pool.connect() : pool.getConnection());
      await db.query('BEGIN');
      const id = await manager.add('echo', 1, { transaction: db });
      await db.query('COMMIT');
      db.release();
      expect(await manager.result(id)).toBe(1);
    });
  });

  describe.skipIf(missing)("the user's transaction", () => {
    it('shows the task to workers only at its commit, and holds up no other', async () => {
      const { make, manager, db, stored } = await shop();
      const ran = [];
      make().use('mail', (task) => void ran.push(task.payload));
      await db.query('BEGIN');
      await db.query("INSERT INTO orders VALUES ('tea')");
      const id = await manager.add('mail', 'inside', { transaction: db });
      await manager.result(await manager.add('mail', 'outside'));
      expect([ran, await stored()]).toEqual([['outside'], [[], ['outside']]]);
      await db.query('COMMIT');
      await manager.result(id);
      expect(await stored()).toEqual([['tea'], ['inside', 'outside']]);
    });

    it('takes the tasks and their keys with it when it rolls back', async () => {
      const { manager, db, stored } = await shop();
      await db.query('BEGIN');
      await db.query("INSERT INTO orders VALUES ('tea')");
      const ids = await Promise.all([1, 2].map((n) => manager.add('mail', n, { transaction: db, key: 'k' })));
      expect(ids[1]).toBe(ids[0]);
      await db.query('ROLLBACK');
      await manager.add('mail', 3, { key: 'k' });
      expect(await stored()).toEqual([[], [3]]);
    });

    it.each(['COMMIT', 'ROLLBACK'])('makes another add with its key wait for its %s', async (ending) => {
      const { make, manager, db, stored } = await shop();
      await db.query('BEGIN');
      const first = await manager.add('mail', 1, { transaction: db, key: 'k' });
      const second = make().add('mail', 2, { key: 'k' });
      const waiting = postgres
        ? "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'transactionid' AND query LIKE 'INSERT INTO taskager%'"
        : "SELECT 1 FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'INSERT INTO taskager%'";
      await until(async () => (await sql(make.store, waiting)).length > 0);
      await db.query(ending);
      expect((await second) === first).toBe(ending === 'COMMIT');
      expect(await stored()).toEqual([[], [ending === 'COMMIT' ? 1 : 2]]);
    });

    it('goes on after an add that is refused', async () => {
      const { manager, db, stored } = await shop();
      await db.query('BEGIN');
      await db.query("INSERT INTO orders VALUES ('tea')");
      await expect(manager.add('mail', 1, { transaction: db, dependsOn: ['999'] })).rejects.toThrow('999');
      await manager.add('mail', 2, { transaction: db });
      await db.query('COMMIT');
      expect(await stored()).toEqual([['tea'], [2]]);
    });

    it('can be REPEATABLE READ, and never doubles a key that its snapshot hides', async () => {
      const { manager, db, stored } = await shop();
      await manager.getTaskStats();
      await beginRepeatable(db);
      const first = await manager.add('mail', 1, { key: 'k' });
      const add = () => manager.add('mail', 2, { transaction: db, key: 'k' });
      if (postgres) {
        await expect(add()).rejects.toMatchObject({ code: '40001' });
        await db.query('ROLLBACK');
        await beginRepeatable(db);
      }
      expect(await add()).toBe(first);
      await manager.add('mail', 3, { transaction: db, key: 'other' });
      await db.query('COMMIT');
      expect(await stored()).toEqual([[], [1, 3]]);
    });

    it('must be a connection on which one has begun', async () => {
      const { make, manager, db, stored } = await shop();
      for (const transaction of [db, poolOn(make.store), {}, 'db', null]) {
        const refusal = { code: 'ERR_TASKAGER_CONFIG', message: expect.stringContaining('transaction must be') };
        await expect(manager.add('mail', 1, { transaction })).rejects.toMatchObject(refusal);
      }
      expect(await stored()).toEqual([[], []]);
    });

    if (postgres) return;

    it('can be on a callback connection', async () => {
      const { make, manager } = await shop();
      const db = closing(mysqlCallbacks.createConnection(make.store));
      await db.promise().beginTransaction();
      const id = await manager.add('mail', 1, { transaction: db });
      expect(await manager.getTasks()).toEqual([]);
      await db.promise().commit();
      await reaches(manager, id, 'pending');
    });
  });
});

const server = await service('postgres');

describe.skipIf(!server)('PostgreSQL refuses', () => {
  // A result that it cannot hold would otherwise fail every round of its worker.
  it('a database whose encoding cannot hold all text', async () => {
    const url = new URL(server);
    const name = `taskager_${randomUUID().slice(0, 8)}`;
    url.pathname = name;
    await sql(server, `CREATE DATABASE ${name} ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0`);
    onTestFinished(() => sql(server, `DROP DATABASE ${name} WITH (FORCE)`));
    const manager = (await fleetOn({ create: () => url.href }))();
    const refusal = { code: 'ERR_TASKAGER_STORE_UNUSABLE', message: expect.stringMatching(/LATIN1.*UTF8/) };
    await expect(manager.add('mail', 1)).rejects.toMatchObject(refusal);
    expect(await sql(url.href, "SELECT 1 FROM pg_tables WHERE tablename LIKE 'taskager%'")).toEqual([]);
  });

  it('a pool that asks for binary results', () => {
    expect(() => new Manager({ config: false, store: pgPool(server, { binary: true }) })).toThrow('binary');
  });
});
