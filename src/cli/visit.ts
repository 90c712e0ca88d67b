import type { LinksResponse } from '../../processors/index.ts';
import { isResponse } from '../../processors/response.ts';
import type { Manager, Task } from '../index.ts';
import { channelOf } from './web-url.ts';

export interface Payload {
  url: string;
}

/** One line of output. */
export interface UrlRecord {
  url: string;
  status?: number;
  type?: string;
  bytes?: number;
  ms?: number;
  title?: string;
  from?: string;
  finalUrl?: string;
  location?: string;
  error?: string;
  skipped?: true;
  body?: string;
  bodyEncoding?: 'base64';
}

export interface Visit {
  record: UrlRecord;
  links: string[];
}

function describe(error: unknown): string {
  return error instanceof Error ? error.message.trim() || error.name : String(error);
}

function bodyFields(body: LinksResponse['body']): Pick<UrlRecord, 'body' | 'bodyEncoding'> {
  if (!Buffer.isBuffer(body)) return { body };
  return body.length === 0 ? { body: '' } : { body: body.toString('base64'), bodyEncoding: 'base64' };
}

/** What a task that has been through the flow says about its URL. */
export function outcome({ url }: Payload, task: Task, withBody: boolean): Visit {
  if (task.status === 'skipped')
    return { record: { url, error: task.skipReason ?? 'skipped', skipped: true }, links: [] };
  // A 5xx that outlasted its attempts is still an answer.
  const answer = task.status === 'failed' ? (task.error as { response?: unknown } | null)?.response : task.result;
  if (!isResponse(answer)) {
    return { record: { url, error: describe(task.error ?? 'a processor replaced the response') }, links: [] };
  }
  const { status, type, bytes, ms, title, finalUrl, location, links = [] }: Partial<LinksResponse> = answer;
  const record: UrlRecord = { url, status, type: type || undefined, bytes, ms, title, finalUrl, location };
  return {
    record: withBody ? { ...record, ...bodyFields(answer.body) } : record,
    links: answer.status < 300 ? links : [],
  };
}

/** The work for one URL, from JSON to JSON. Resolves with nothing if it was cancelled, and never rejects. */
export function visit(manager: Manager, payload: Payload, withBody: boolean): Promise<Visit | undefined> {
  return new Promise((resolve) => {
    manager.queue({ url: payload.url, channel: channelOf(payload.url) }, (_error: unknown, task: Task) => {
      resolve(task.status === 'cancelled' ? undefined : outcome(payload, task, withBody));
      task.done();
    });
  });
}
