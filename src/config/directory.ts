import { readdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { ConfigError, invalid, messageOf, show } from '../errors.ts';
import { EXTENSIONS, loadFile } from './loaders.ts';
import { isPlain, type Options } from './merge.ts';

export interface ConfigFiles {
  manager: Options;
  task: Options;
  process: unknown[];
  /** The file that each part came from, for error messages. */
  paths: Partial<Record<Part, string>>;
}

type Part = 'manager' | 'task' | 'process';

function fits(part: Part, value: unknown): boolean {
  if (part !== 'process') return isPlain(value);
  return Array.isArray(value) && value.every((item) => typeof item?.func === 'function');
}

function isDirectory(path: string): boolean {
  try {
    return statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
  } catch {
    return false;
  }
}

function read(path: string): unknown {
  try {
    const exported = loadFile(path);
    return typeof exported === 'function' ? exported() : exported;
  } catch (cause) {
    throw new ConfigError(`Cannot load the config file ${path}: ${messageOf(cause)}`, { cause });
  }
}

/** Reads the user's config directory: the given one, the default one, or none for `false`. */
export function loadConfig(option: unknown, warn: (message: string) => void): ConfigFiles {
  const files: ConfigFiles = { manager: {}, task: {}, process: [], paths: {} };
  if (option === false) return files;
  if (option !== undefined && typeof option !== 'string') throw invalid('config', 'a directory or false', option);
  const ours = resolve(option ?? 'config/taskager');
  // Other tools keep files in ./config too.
  const shared = !isDirectory(ours);
  if (shared && option !== undefined) throw new ConfigError(`The config directory ${ours} does not exist`);
  const directory = shared ? resolve('config') : ours;
  if (!isDirectory(directory)) return files;

  const present = new Set(readdirSync(directory));
  for (const part of ['manager', 'task', 'process'] as const) {
    for (const extension of EXTENSIONS) {
      if (!present.has(part + extension)) continue;
      const path = join(directory, part + extension);
      const value = read(path);
      if (value === undefined || value === null) continue;
      if (fits(part, value)) {
        Object.assign(files, { [part]: value });
        files.paths[part] = path;
        break;
      }
      const shape = part === 'process' ? 'a list of { name, asyn, func }' : 'a plain object';
      if (shared) warn(`Skipped ${path}: it is not ${shape}. Use ./config/taskager/ to keep clear of other tools.`);
      else throw new ConfigError(`${path} must give ${shape}, or a synchronous function for one; got ${show(value)}`);
    }
  }
  return files;
}
