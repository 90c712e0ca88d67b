import type { IncomingMessage, ServerResponse } from 'node:http';
import * as is from '../config/checks.ts';
import { ConfigError, invalid, messageOf, StoppedError, StoreError } from '../errors.ts';
import { Manager } from '../index.ts';
import { Inspector } from '../inspect/inspector.ts';
import type { TaskTypes } from '../named/types.ts';
import { actionsOf } from './actions.ts';
import { ASSETS, type Content, PAGE } from './assets.ts';
import { discardBody, Guard, hostOf } from './guard.ts';
import { keyOf, type Query } from './query.ts';
import { Refusal } from './refusal.ts';
import { viewsOf } from './views.ts';

export interface DashboardOptions {
  /**
   * What callers must give, or false where your application decides who gets here.
   * Default: none, and only requests straight to a loopback address are served.
   */
  token?: string | false;
  /** The host names under which it is reached. Default: localhost and bare addresses only. */
  hosts?: readonly string[];
  /** Refuse every action, and show no button for one. Default: false. */
  readOnly?: boolean;
}

const CHECKS = {
  readOnly: is.flag,
  token(value: unknown, name: string): string | false {
    if (value === false || (typeof value === 'string' && /^[!-~]{1,1000}$/.test(value))) return value;
    // What was given may be the secret, so it is not repeated.
    throw new ConfigError(`${name} must be 1 to 1,000 printable ASCII characters with no space`);
  },
  hosts(value: unknown, name: string): string[] {
    const hosts = Array.isArray(value) ? value.map((each) => typeof each === 'string' && hostOf(each)) : [false];
    if (hosts.every(Boolean)) return hosts as string[];
    throw invalid(name, 'a list of host names, such as ["jobs.example.com"]', value);
  },
};

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; " +
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  'cross-origin-resource-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'same-origin',
  'cache-control': 'no-store',
};

const json = (value: unknown): Content => ({ type: 'application/json', body: JSON.stringify(value) });

function send(response: ServerResponse, status: number, { type, body }: Content, headers?: object): void {
  // The application's own timeout may have answered meanwhile.
  if (response.headersSent) return;
  const own = { 'content-type': `${type}; charset=utf-8`, 'content-length': Buffer.byteLength(body) };
  response.writeHead(status, { ...HEADERS, ...own, ...headers }).end(body);
}

function statusOf(error: unknown): number {
  if (error instanceof Refusal) return error.status;
  if (error instanceof ConfigError) return 400;
  return error instanceof StoreError || error instanceof StoppedError ? 503 : 500;
}

/** A request handler that serves the pages under whatever path it is mounted, and Prometheus metrics at `metrics`. */
export function dashboard<Tasks extends TaskTypes<Tasks>>(
  manager: Manager<Tasks>,
  options: DashboardOptions = {},
): (request: IncomingMessage, response: ServerResponse) => void {
  if (!(manager instanceof Manager)) throw invalid('The first argument of dashboard()', 'a Manager', manager);
  const { token, hosts = [], readOnly = false } = is.checkAll(CHECKS, options, 'dashboard option');
  const untyped = manager as unknown as Manager;
  const guard = new Guard(token, hosts);
  const inspector = new Inspector(untyped);
  const actions = actionsOf(untyped, inspector);
  let views = viewsOf(untyped, inspector, readOnly);

  async function act({ on, ...query }: Query): Promise<Content> {
    if (readOnly) throw new Refusal(403, 'This dashboard is read-only.');
    const count = await actions[keyOf(actions, on, 'on')](query);
    // What they have kept is from before the action.
    views = viewsOf(untyped, inspector, readOnly);
    return json({ count });
  }

  async function answer(request: IncomingMessage): Promise<Content> {
    const { method = '', url = '' } = request;
    guard.checkAddress(request);
    if (!['GET', 'HEAD', 'POST'].includes(method)) {
      throw new Refusal(405, 'The method is not allowed.', { allow: 'GET, HEAD, POST' });
    }
    await discardBody(request);
    const [, path = '', search] = /^([^?]*)\??(.*)/s.exec(url) ?? [];
    const { view, asset, ...query }: Query = Object.fromEntries(new URLSearchParams(search));
    if (method !== 'POST' && view === undefined) {
      if (asset !== undefined) return ASSETS[keyOf(ASSETS, asset, 'asset')];
      if (!path.endsWith('/metrics')) return PAGE;
    }
    guard.checkCaller(request);
    if (method === 'POST') return act(query);
    if (view !== undefined) return json(await views[keyOf(views, view, 'view')](query));
    return { type: 'text/plain; version=0.0.4', body: await inspector.metrics() };
  }

  return (request, response) => {
    answer(request).then(
      (content) => send(response, 200, content),
      (error: unknown) => {
        const headers = {
          ...(error instanceof Refusal && error.headers),
          // The rest of its body is not waited for.
          ...(!request.complete && request.httpVersionMajor === 1 && { connection: 'close' }),
        };
        send(response, statusOf(error), { type: 'text/plain', body: `${messageOf(error)}\n` }, headers);
      },
    );
  };
}
