import type { Transform } from 'node:stream';
import { createBrotliDecompress, createGunzip, createInflate, createInflateRaw } from 'node:zlib';

const CODINGS = new Set(['gzip', 'x-gzip', 'deflate', 'br']);
const MAX_CODINGS = 3;

export interface BodyEvents {
  end(bytes: number, data: Buffer | undefined): void;
  /** The limit was passed. `data` is the part within it. */
  overflow(data: () => Buffer): void;
  error(error: Error): void;
}

/** Collects a body as it arrives, undoes its content codings and counts it against a limit. */
export class BodyReader {
  readonly #codings: string[];
  readonly #maxBytes: number;
  readonly #events: BodyEvents;
  readonly #chunks: Buffer[] | undefined;
  readonly #decoders: Transform[] = [];
  #received = 0;
  #bytes = 0;

  constructor(encoding: string | string[] | undefined, maxBytes: number, keep: boolean, events: BodyEvents) {
    // Servers also put `identity`, `none` and `utf-8` here, and mean nothing by it.
    const names =
      encoding === undefined
        ? []
        : String(encoding)
            .toLowerCase()
            .split(/\s*,\s*/);
    this.#codings = names.filter((name) => CODINGS.has(name)).reverse();
    this.#maxBytes = maxBytes;
    this.#events = events;
    this.#chunks = keep ? [] : undefined;
  }

  get compressed(): boolean {
    return this.#codings.length > 0;
  }

  write(chunk: Buffer): void {
    if (chunk.length === 0) return;
    if (!this.compressed) {
      this.#take(chunk);
      return;
    }
    if (this.#received === 0) this.#open(chunk);
    this.#received += chunk.length;
    // Endless input can decompress to nothing. The margin is for data that compression made larger.
    if (this.#received > this.#maxBytes * 1.1 + 1024) this.#overflow();
    else this.#decoders[0]?.write(chunk);
  }

  end(): void {
    if (this.#decoders[0]) this.#decoders[0].end();
    else this.#finish();
  }

  destroy(): void {
    for (const decoder of this.#decoders) decoder.destroy();
  }

  #open(first: Buffer): void {
    if (this.#codings.length > MAX_CODINGS) {
      this.#events.error(new Error(`it is compressed more than ${MAX_CODINGS} times over`));
      return;
    }
    let last: Transform | undefined;
    for (const coding of this.#codings) {
      const decoder = decoderFor(coding, last ? undefined : first).on('error', this.#events.error);
      last?.pipe(decoder);
      last = decoder;
      this.#decoders.push(decoder);
    }
    last?.on('data', (chunk: Buffer) => this.#take(chunk)).on('end', () => this.#finish());
  }

  #take(chunk: Buffer): void {
    this.#bytes += chunk.length;
    this.#chunks?.push(chunk);
    if (this.#bytes > this.#maxBytes) this.#overflow();
  }

  #overflow(): void {
    this.#events.overflow(() => Buffer.concat(this.#chunks ?? []).subarray(0, this.#maxBytes));
  }

  #finish(): void {
    const chunks = this.#chunks;
    this.#events.end(this.#bytes, chunks?.length === 1 ? chunks[0] : chunks && Buffer.concat(chunks, this.#bytes));
  }
}

function decoderFor(coding: string, first: Buffer | undefined): Transform {
  if (coding === 'br') return createBrotliDecompress();
  if (coding !== 'deflate') return createGunzip();
  // "deflate" should have a zlib header, whose low four bits are 8, but some servers leave it out.
  return ((first?.[0] ?? 8) & 0x0f) === 8 ? createInflate() : createInflateRaw();
}
