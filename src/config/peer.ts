import { ConfigError } from '../errors.ts';

/**
 * What to throw when an optional peer did not load. Its `require()` must stand directly in a `try`, or bundlers fail
 * where the peer is not installed.
 */
export function peerError(name: string, neededFor: string, cause: unknown): unknown {
  if ((cause as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') return cause;
  return new ConfigError(`${neededFor} needs a package that is not installed. Run: npm install ${name}`, { cause });
}
