import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { type AddressInfo, isIP } from 'node:net';
import { loadConfig } from '../../config/directory.ts';
import { isLoopback } from '../../dashboard/guard.ts';
import { dashboard } from '../../dashboard/index.ts';
import { ConfigError, messageOf } from '../../errors.ts';
import { Manager } from '../../index.ts';
import { openStore } from '../../store/open.ts';
import { demoManager } from '../dashboard-demo.ts';
import { printable } from '../report/printable.ts';
import { redact } from '../report/redact.ts';
import { storeFrom } from '../store-option.ts';
import { UsageError } from '../usage-error.ts';

interface DashboardFlags {
  store?: string;
  config?: string;
  port: number;
  host: string;
  allowHost?: string[];
  token?: string;
  readOnly?: boolean;
  demo?: boolean;
}

function log(message: string): void {
  process.stderr.write(`${printable(redact(message))}\n`);
}

function storeManager(flags: DashboardFlags): Manager {
  const store = storeFrom(flags.store, loadConfig(flags.config, () => {}).manager);
  if (store === undefined) throw new UsageError('give --store or set TASKAGER_STORE, or try --demo');
  // Without the config directory, whose limits would overwrite those of the workers.
  return new Manager({ config: false, store: openStore(store, false) });
}

async function listen(server: Server, host: string, port: number): Promise<string> {
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    const taken = (cause as NodeJS.ErrnoException).code === 'EADDRINUSE';
    throw new Error(taken ? `port ${port} is in use; give another with --port` : messageOf(cause), { cause });
  }
  const shown = host === '0.0.0.0' || host === '::' ? 'localhost' : isIP(host) === 6 ? `[${host}]` : host;
  return `http://${shown}:${(server.address() as AddressInfo).port}/`;
}

export async function serveDashboard(flags: DashboardFlags): Promise<void> {
  const { port, readOnly, allowHost = [] } = flags;
  const host = flags.host.toLowerCase().replace(/^\[(.*)\]$/, '$1');
  const token = flags.token ?? (process.env.TASKAGER_TOKEN || undefined);
  if (port > 65_535) throw new UsageError('--port must be 65535 or less');
  if (host === '') throw new UsageError('--host must be an address or a name');
  if (token === undefined && !isLoopback(host)) {
    throw new UsageError(`listening on ${host} needs a token: set TASKAGER_TOKEN, or give --token`);
  }

  const server = createServer();
  let manager: Manager | undefined;
  try {
    manager = flags.demo ? await demoManager() : storeManager(flags);
    manager.on('error', (error) => log(messageOf(error)));
    const handler = dashboard(manager, { token, readOnly, hosts: isIP(host) ? allowHost : [host, ...allowHost] });
    // A mistyped store ends the command, and is not left for the pages to find.
    await manager.getTasks({ limit: 1 });
    server.on('request', (request, response) => {
      if (/^\/(metrics)?(\?|$)/.test(request.url ?? '')) handler(request, response);
      else response.writeHead(404, { 'content-type': 'text/plain' }).end('Not found.\n');
    });
    const url = await listen(server, host, port);
    // The listeners stay, since under npm one Ctrl-C arrives twice.
    const signalled = new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve));
    process.stdout.write(`The dashboard is at ${url}\n`);
    await signalled;
  } catch (error) {
    throw error instanceof ConfigError ? new UsageError(error.message, { cause: error }) : error;
  } finally {
    server.close().closeAllConnections();
    await manager?.stop({ timeout: 0 });
  }
}
