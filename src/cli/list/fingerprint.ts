import { createHash } from 'node:crypto';
import { createReadStream, writeFileSync } from 'node:fs';
import type { Readable } from 'node:stream';
import { openNameless } from './spool.ts';

/** Reads a list to its end, for a digest of its bytes and a copy that cannot change while it is stored. */
export async function fingerprint(source: Readable): Promise<{ digest: string; copy: Readable }> {
  const hash = createHash('sha256');
  try {
    const fd = openNameless();
    for await (const chunk of source) {
      hash.update(chunk);
      writeFileSync(fd, chunk);
    }
    return { digest: hash.digest('hex'), copy: createReadStream('', { fd, start: 0 }) };
  } catch (error) {
    throw new Error(`cannot make a temporary copy of the list: ${(error as Error).message}`, { cause: error });
  }
}
