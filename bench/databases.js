// The database servers that suites run on, and how they fill them.
import { randomUUID } from 'node:crypto';
import { createManager } from './measure.js';

export const SERVERS = {
  PostgreSQL: process.env.POSTGRES_URL ?? 'postgres://postgres@127.0.0.1:5432/test',
  MariaDB: process.env.MYSQL_URL ?? 'mysql://root@127.0.0.1:3306/test',
};
const BATCH = 1000;

/** Runs one statement on a connection of its own, and returns the rows. */
export async function sql(url, text) {
  const postgres = url.startsWith('postgres');
  const { default: driver } = await import(postgres ? 'pg' : 'mysql2/promise');
  const client = postgres ? new driver.Client(url) : await driver.createConnection(url);
  if (postgres) await client.connect();
  try {
    const result = await client.query(text);
    return postgres ? result.rows : result[0];
  } finally {
    await client.end();
  }
}

/** Calls `work(url, name)` with a new schema or database, and drops it afterwards. */
export async function onScratch(kind, work) {
  const server = SERVERS[kind];
  const name = `bench_${randomUUID().slice(0, 8)}`;
  const url = new URL(server);
  if (kind === 'MariaDB') url.pathname = name;
  else url.searchParams.set('options', `${url.searchParams.get('options') ?? ''} -c search_path=${name}`.trim());
  await sql(server, `CREATE SCHEMA ${name}`);
  try {
    return await work(url.href, name);
  } finally {
    await sql(server, `DROP SCHEMA ${name}${kind === 'MariaDB' ? '' : ' CASCADE'}`);
  }
}

export async function rateOf(count, work) {
  const start = performance.now();
  await work();
  return (count * 1000) / (performance.now() - start);
}

export async function inBatches(count, add) {
  for (let from = 0; from < count; from += BATCH)
    await add(Array.from({ length: Math.min(BATCH, count - from) }, (_, index) => from + index));
}

/** Adds tasks named "empty" from a manager of its own, and returns how many a second. */
export async function fill(store, count, controlsOf = () => ({})) {
  const producer = await createManager({ store });
  const task = (payload) => ({ name: 'empty', payload, ...controlsOf(payload) });
  await producer.getTaskStats();
  const rate = await rateOf(count, () => inBatches(count, (payloads) => producer.addMany(payloads.map(task))));
  await producer.stop();
  return rate;
}

export function expectAll(done, count) {
  if (done !== count) throw new Error(`${done} of ${count} tasks are stored as done`);
}
