import { ConfigError } from '../errors.ts';

/** Loads an optional peer. `load` holds a literal `require()`, so that bundlers can see it. */
export function loadPeer<T>(name: string, neededFor: string, load: () => unknown): T {
  try {
    return load() as T;
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw cause;
    throw new ConfigError(`${neededFor} needs a package that is not installed. Run: npm install ${name}`, { cause });
  }
}
