import type { IncomingMessage } from 'node:http';
import { PermanentError } from '../src/index.ts';
import { BodyReader } from './body.ts';
import { open } from './connection.ts';
import { describe, type HttpRequest, wireHeaders } from './request.ts';
import { mediaType, type ResponseHeaders } from './response.ts';

const LONGEST_TIMER = 2 ** 31 - 1;

export interface ReplyLimits {
  maxBytes: number;
  maxTime: number;
  /** Cut a body at `maxBytes` instead of failing. */
  truncate?: boolean;
  keepBody?: (type: string) => boolean;
}

export interface Reply {
  status: number;
  headers: ResponseHeaders;
  type: string;
  bytes: number;
  data: Buffer | undefined;
}

/** One request and its whole reply. */
export function send(request: HttpRequest, limits: ReplyLimits, signal: AbortSignal): Promise<Reply> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const { url, method } = request;
    const { outgoing, hangUp } = begin(request);
    let reader: BodyReader | undefined;
    let received = false;
    let settled = false;

    const settle = <Value>(end: (value: Value) => void, value: Value) => {
      if (settled) return;
      settled = true;
      clearTimeout(timer);
      signal.removeEventListener('abort', onAbort);
      reader?.destroy();
      if (!received) hangUp();
      end(value);
    };
    const onAbort = () => settle(reject, signal.reason);
    const onLate = () => {
      const message = `${describe(url)} did not finish its reply within ${limits.maxTime} ms (maxTime)`;
      settle(reject, Object.assign(new Error(message), { code: 'ETIMEDOUT' }));
    };
    const tooLarge = () => {
      const message = `The body of ${describe(url)} is larger than ${limits.maxBytes} bytes (maxBytes)`;
      settle(reject, new PermanentError(message));
    };
    const timer = setTimeout(onLate, Math.min(limits.maxTime, LONGEST_TIMER));
    signal.addEventListener('abort', onAbort);

    const onHead = (status: number, headers: ResponseHeaders) => {
      const type = mediaType(headers);
      // A body of no stated type is kept until its first bytes have told what it is.
      const keep = type === '' || (limits.keepBody?.(type) ?? true);
      const end = (bytes: number, data: Buffer | undefined) => settle(resolve, { status, headers, type, bytes, data });
      reader = new BodyReader(headers['content-encoding'], limits.maxBytes, keep, {
        end,
        overflow: (data) => (limits.truncate ? end(limits.maxBytes, data()) : tooLarge()),
        error: (cause) =>
          settle(reject, new Error(`The body of ${describe(url)} cannot be decompressed: ${cause.message}`, { cause })),
      });
      const announced = method === 'HEAD' || status === 304 ? 0 : Number(headers['content-length']);
      if (announced > limits.maxBytes && !reader.compressed && !limits.truncate) tooLarge();
    };

    const onError = (error: Error) => {
      // When every address of a host refuses, Node's error has no message.
      if (error instanceof AggregateError) error.message ||= error.errors.map((each) => each.message).join('; ');
      settle(reject, error);
    };
    const onBreak = () => {
      const message = `${describe(url)} closed the connection before its reply was complete`;
      onError(Object.assign(new Error(message), { code: 'ECONNRESET' }));
    };
    let incoming: IncomingMessage | undefined;
    outgoing.on('response', (message) => {
      incoming = message.on('error', onBreak);
      try {
        onHead(message.statusCode ?? 0, headersOf(message));
      } catch (error) {
        settle(reject, error);
      }
      message.on('data', (chunk: Buffer) => settled || reader?.write(chunk));
      message.on('end', () => {
        received = true;
        if (!settled) reader?.end();
      });
    });
    // Stray bytes after a whole reply are an error of the connection, not of the reply.
    outgoing.on('error', (error) => incoming?.complete || onError(error));
    outgoing.on('close', () => incoming || settled || onBreak());
    outgoing.end(request.body?.data);
  });
}

function begin(request: HttpRequest): ReturnType<typeof open> {
  try {
    return open(request, wireHeaders(request));
  } catch (cause) {
    const message = `Cannot send the request to ${describe(request.url)}: ${(cause as Error).message}`;
    throw new PermanentError(message, { cause });
  }
}

/** Node's own `headers` joins some repeated headers and drops others. */
function headersOf({ headersDistinct }: IncomingMessage): ResponseHeaders {
  return Object.fromEntries(
    Object.entries(headersDistinct).map(([name, values]) => [name, values?.length === 1 ? values[0] : values]),
  );
}
