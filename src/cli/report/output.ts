import { createWriteStream, openSync, statSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { printable } from './printable.ts';
import { RetracedFile } from './retraced-file.ts';

interface Listeners {
  /** The reader has fallen behind; `drained` follows. */
  full(): void;
  drained(): void;
  failed(error: NodeJS.ErrnoException): void;
}

/** Writes JSON lines, each in one piece. */
export class Output {
  readonly isTerminal: boolean;
  readonly #stream: Writable;
  readonly #listeners: Listeners;
  #backedUp = false;

  /** With `retrace`, other runs write the same lines to the same file. */
  constructor(path: string | undefined, retrace: boolean, listeners: Listeners) {
    const toFile = path !== undefined && path !== '-';
    this.#stream = toFile ? createFile(path, retrace) : process.stdout;
    this.isTerminal = !toFile && process.stdout.isTTY;
    this.#listeners = listeners;
    this.#stream.on('error', listeners.failed).on('drain', () => {
      if (!this.#backedUp) return;
      this.#backedUp = false;
      listeners.drained();
    });
  }

  write(record: object): void {
    // JSON leaves C1 and bidirectional controls as they are. Escaped, they still parse to the same text.
    const json = this.isTerminal ? printable(JSON.stringify(record)) : JSON.stringify(record);
    if (this.#stream.write(`${json}\n`) || this.#backedUp) return;
    this.#backedUp = true;
    this.#listeners.full();
  }

  /** Says that these were all the lines. */
  finished(): void {
    if (this.#stream instanceof RetracedFile && this.#stream.writable) this.#stream.cut();
  }

  /** Resolves when every line has left the process, or cannot. */
  close(): Promise<void> {
    return new Promise((resolve) => {
      const done = (error?: Error | null) => {
        if (error) this.#listeners.failed(error);
        resolve();
      };
      if (this.#stream === process.stdout) this.#stream.write('', done);
      else this.#stream.end(done);
    });
  }
}

// Opened at once, so that a bad path is known before any request is made.
function createFile(path: string, retrace: boolean): Writable {
  try {
    if (retrace && (statSync(path, { throwIfNoEntry: false })?.isFile() ?? true)) return new RetracedFile(path);
    return createWriteStream(path, { fd: openSync(path, 'w'), highWaterMark: 1024 * 1024 });
  } catch (error) {
    throw new Error(`cannot write the results: ${(error as Error).message}`, { cause: error });
  }
}
