import { randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const MAX_BYTES = 256 * 1024 * 1024;

export interface Parked {
  position: number;
  length: number;
}

/** A temporary file for batches of URLs whose turn is far off. It has no name, so nothing is left after a kill. */
export class Spool {
  #fd: number | undefined;
  #end = 0;
  #batches = 0;
  #broken = false;

  /** Undefined when the file is full or cannot be written: the caller keeps the batch, and reads less far ahead. */
  park(urls: string[]): Parked | undefined {
    if (this.#broken || this.#end >= MAX_BYTES) return undefined;
    const bytes = Buffer.from(urls.join('\n'));
    try {
      this.#fd ??= openNameless();
      this.#broken = writeSync(this.#fd, bytes, 0, bytes.length, this.#end) < bytes.length;
    } catch {
      this.#broken = true;
    }
    if (this.#broken) return undefined;
    this.#batches++;
    this.#end += bytes.length;
    return { position: this.#end - bytes.length, length: bytes.length };
  }

  take({ position, length }: Parked): string[] {
    const bytes = Buffer.allocUnsafe(length);
    if (this.#fd === undefined || readSync(this.#fd, bytes, 0, length, position) < length) {
      throw new Error('cannot read the temporary copy of the list');
    }
    if (--this.#batches === 0) this.#end = 0;
    return bytes.toString().split('\n');
  }

  close(): void {
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = undefined;
  }
}

export function openNameless(): number {
  const path = join(tmpdir(), `taskager-${randomUUID()}`);
  const fd = openSync(path, 'wx+', 0o600);
  unlinkSync(path);
  return fd;
}
