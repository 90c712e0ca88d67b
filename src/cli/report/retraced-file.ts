import { closeSync, constants, ftruncateSync, openSync, readSync, writeSync } from 'node:fs';
import { Writable } from 'node:stream';

/**
 * A file that other runs have written, or are writing, with the same bytes. What is there already is left alone, and
 * the file is cut where it differs. So a resume mends a torn line, and processes share the file with no lock.
 */
export class RetracedFile extends Writable {
  readonly #fd: number;
  #position = 0;

  constructor(path: string) {
    super({ highWaterMark: 1024 * 1024 });
    this.#fd = openSync(path, constants.O_RDWR | constants.O_CREAT);
  }

  /** Drops what follows the last line. Until the run has finished, that may be the lines of a process that is ahead. */
  cut(): void {
    ftruncateSync(this.#fd, this.#position);
  }

  override _write(line: Buffer, _encoding: string, done: (error?: Error) => void): void {
    try {
      const there = Buffer.allocUnsafe(line.length);
      let at = readSync(this.#fd, there, 0, line.length, this.#position);
      if (line.compare(there, 0, at, 0, at) !== 0) {
        this.cut();
        at = 0;
      }
      while (at < line.length) at += writeSync(this.#fd, line, at, line.length - at, this.#position + at);
      this.#position += line.length;
    } catch (error) {
      done(error as Error);
      return;
    }
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    closeSync(this.#fd);
    done(error);
  }
}
