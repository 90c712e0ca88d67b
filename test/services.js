// What tests need from the machine. A test skips where one of these gives undefined; under .ci/run they throw.
import { accessSync, constants, existsSync, readdirSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { delimiter, join } from 'node:path';

const services = {
  redis: { variable: 'REDIS_URL', local: 'redis://127.0.0.1:6379' },
  postgres: { variable: 'POSTGRES_URL', local: 'postgres://postgres@127.0.0.1:5432/test' },
  mysql: { variable: 'MYSQL_URL', local: 'mysql://root@127.0.0.1:3306/test' },
};

/** The URL of 'redis', 'postgres' or 'mysql': from the environment, else the usual local port if it answers. */
export async function service(name) {
  if (!Object.hasOwn(services, name)) throw new Error(`Unknown service "${name}": use ${Object.keys(services)}`);
  const { variable, local } = services[name];
  if (process.env[variable]) return process.env[variable];
  const url = new URL(local);
  return (await answers(url)) ? local : missing(`${name} is not at ${url.host} and ${variable} is not set`);
}

/** The path of an executable, on PATH or where Debian keeps servers. */
export function program(name) {
  const folders = [...(process.env.PATH ?? '').split(delimiter).filter(Boolean), '/usr/sbin', ...postgresFolders()];
  return folders.map((folder) => join(folder, name)).find(isExecutable) ?? missing(`${name} is not installed`);
}

function missing(reason) {
  if (process.env.TASKAGER_NO_SKIPS) throw new Error(`${reason}, and TASKAGER_NO_SKIPS forbids skipping`);
  console.warn(`${reason}: skipping the tests that need it`);
  return undefined;
}

function answers({ hostname, port }) {
  return new Promise((resolve) => {
    const socket = connect(Number(port), hostname, () => {
      socket.destroy();
      resolve(true);
    });
    socket.on('error', () => resolve(false));
  });
}

function postgresFolders() {
  const base = '/usr/lib/postgresql';
  const versions = existsSync(base) ? readdirSync(base) : [];
  return versions.sort((a, b) => b - a).map((version) => join(base, version, 'bin'));
}

function isExecutable(path) {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}
