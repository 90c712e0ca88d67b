// A database server that a test starts for itself, and so may crash.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync } from 'node:fs';
import { createServer } from 'node:net';
import { promisify } from 'node:util';
import { onTestFinished, vi } from 'vitest';
import { folder } from '../programs.js';
import { program } from '../services.js';
import { sql } from './databases.js';

// As it starts, MariaDB deletes the temporary tables in its tmpdir, even those of other servers.
const mariadbIn = (root) => ['--no-defaults', `--datadir=${root}/data`, `--tmpdir=${root}`];

const KINDS = {
  postgres: {
    programs: ['initdb', 'postgres'].map(program),
    install: () => '-D data -U postgres --auth trust --encoding UTF8 --locale C --no-sync'.split(' '),
    serve: (_root, port) => ['-D', 'data', '-h', '127.0.0.1', '-p', port, '-k', ''],
    url: (port) => `postgres://postgres@127.0.0.1:${port}/postgres`,
    // Unlike SIGKILL, this ends its child processes too. It writes nothing more, and the next start is a recovery.
    crash: 'SIGQUIT',
  },
  mysql: {
    programs: ['mariadb-install-db', 'mariadbd'].map(program),
    install: (root) => [...mariadbIn(root), '--auth-root-authentication-method=normal'],
    serve: (root, port) => [
      ...mariadbIn(root),
      `--socket=${root}/socket`,
      '--bind-address=127.0.0.1',
      `--port=${port}`,
    ],
    url: (port) => `mysql://root@127.0.0.1:${port}/test`,
    crash: 'SIGKILL',
  },
};

export const canStart = (kind) => KINDS[kind].programs.every(Boolean);

async function sparePort() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  return String(port);
}

/** Starts an empty server of 'postgres' or 'mysql', which is ended with the test. */
export async function startServer(kind) {
  const { programs, install, serve, url, crash } = KINDS[kind];
  const root = folder();
  const options = { cwd: root };
  // Neither runs as root. Their packages each make a user of the kind's name.
  if (process.getuid() === 0) {
    [options.uid, options.gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, kind])));
    chownSync(root, options.uid, options.gid);
  }
  await promisify(execFile)(programs[0], install(root), options);
  const port = await sparePort();
  let child;
  let exited;
  const server = {
    url: url(port),
    async start() {
      let log = '';
      child = spawn(programs[1], serve(root, port), { ...options, stdio: ['ignore', 'ignore', 'pipe'] });
      child.stderr.on('data', (data) => (log += data));
      exited = once(child, 'close');
      await vi
        .waitFor(() => sql(server.url, 'SELECT 1'), { timeout: 120_000, interval: 100 })
        .catch((cause) => Promise.reject(new Error(`${kind} did not start:\n${log}`, { cause })));
    },
    async crash() {
      child.kill(crash);
      await exited;
    },
  };
  onTestFinished(server.crash);
  await server.start();
  return server;
}
