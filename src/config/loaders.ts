import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { types } from 'node:util';
import type * as Cosmiconfig from 'cosmiconfig';
import type * as Jiti from 'jiti';

/** Out of bundlers' sight: cosmiconfig would make them fail on, or take in, all of TypeScript. */
const requireUnbundled = (name: string): unknown => createRequire(import.meta.url)(name);

/** Windows editors add a byte-order mark, and PowerShell writes UTF-16. */
function readText(path: string): { text: string; utf8: boolean } {
  const bytes = readFileSync(path);
  const mark = bytes.length >= 2 ? bytes.readUInt16BE(0) : 0;
  const encoding = mark === 0xfffe ? 'utf-16le' : mark === 0xfeff ? 'utf-16be' : 'utf-8';
  try {
    return { text: new TextDecoder(encoding, { fatal: true }).decode(bytes), utf8: encoding === 'utf-8' };
  } catch (cause) {
    throw new Error(`it is not valid ${encoding.toUpperCase()} text; save it as UTF-8`, { cause });
  }
}

/** Loads a .js, .cjs, .mjs or .ts file synchronously, and writes nothing to disk. */
function loadScript(path: string): unknown {
  const { text, utf8 } = readText(path);
  let exported: unknown;
  if (utf8 && !/\.[cm]?ts$/.test(path)) {
    const load = createRequire(path);
    delete load.cache[load.resolve(path)];
    exported = load(path);
  } else {
    const { createJiti } = requireUnbundled('jiti') as typeof Jiti;
    const jiti = createJiti(path, { fsCache: false, moduleCache: false, interopDefault: false });
    exported = jiti.evalModule(text, { filename: path, forceTranspile: true });
  }
  const module = exported as { __esModule?: boolean; default?: unknown } | undefined;
  if (!module?.__esModule && !types.isModuleNamespaceObject(module)) return exported;
  return module && 'default' in module ? module.default : { ...module };
}

/** In the order of preference, where one name has several files. */
export const EXTENSIONS = ['.js', '.cjs', '.mjs', '.ts', '.json', '.yaml', '.yml'];

export function loadFile(path: string): unknown {
  const { cosmiconfigSync, defaultLoadersSync } = requireUnbundled('cosmiconfig') as typeof Cosmiconfig;
  const data = (extension: '.json' | '.yaml') => (file: string) => {
    const { text } = readText(file);
    return text.trim() === '' ? undefined : defaultLoadersSync[extension](file, text);
  };
  const scripts = { '.js': loadScript, '.cjs': loadScript, '.mjs': loadScript, '.ts': loadScript };
  const loaders = { ...scripts, '.json': data('.json'), '.yaml': data('.yaml'), '.yml': data('.yaml') };
  return cosmiconfigSync('taskager', { cache: false, loaders }).load(path)?.config;
}
