import { randomUUID } from 'node:crypto';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { onTestFinished } from 'vitest';

/** Runs one statement on a connection of its own, and returns the rows. */
export async function sql(url, text) {
  const postgres = url.startsWith('postgres');
  const client = postgres ? new pg.Client(url) : await mysql.createConnection(url);
  if (postgres) await client.connect();
  try {
    const result = await client.query(text);
    return postgres ? result.rows : result[0];
  } finally {
    await client.end();
  }
}

/** The URL of a new schema (PostgreSQL) or database (MySQL) on the server, which goes when the test ends. */
export async function scratchOn(server) {
  const name = `taskager_${randomUUID().slice(0, 8)}`;
  const postgres = server.startsWith('postgres');
  await sql(server, `CREATE SCHEMA ${name}`);
  onTestFinished(() => sql(server, `DROP SCHEMA ${name}${postgres ? ' CASCADE' : ''}`));
  const url = new URL(server);
  if (postgres) url.searchParams.set('options', `-c search_path=${name}`);
  else url.pathname = name;
  return url.href;
}
