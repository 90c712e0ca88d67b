import { validateHeaderName, validateHeaderValue } from 'node:http';
import { type Command, InvalidArgumentError } from 'commander';

/** What `crawl` and `fetch` use where neither a flag nor the config directory says otherwise. */
export const politeDefaults = {
  ratelimit: '500ms',
  concurrency: 2,
  maxTasks: 64,
  timeout: '30s',
  attempts: 3,
  adaptive: true,
};

export interface RequestFlags {
  ratelimit?: number | string;
  concurrency?: number;
  maxTasks?: number;
  timeout?: number | string;
  attempts?: number;
  maxBytes?: number;
  header?: Record<string, string>;
  config?: string;
  store?: string;
  out?: string;
  body?: boolean;
}

export function wholeNumber(least: number): (text: string) => number {
  return (text) => {
    if (/^\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
    throw new InvalidArgumentError(`Give a whole number, ${least} or more.`);
  };
}

function count(text: string): number {
  return text === '-1' || text === 'Infinity' ? Number.POSITIVE_INFINITY : wholeNumber(1)(text);
}

// The engine reads durations and says what is wrong with one.
export function duration(text: string): number | string {
  return /^\d+(\.\d+)?$/.test(text) ? Number(text) : text;
}

function size(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?([kmg]?)(?:i?b)?$/.exec(text.toLowerCase()) ?? [];
  const bytes = Math.floor(Number(amount) * 1024 ** ['', 'k', 'm', 'g'].indexOf(unit));
  if (bytes >= 1) return bytes;
  throw new InvalidArgumentError('Give a size such as 65536, 500k or 20M.');
}

function header(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const colon = text.indexOf(':');
  const name = text.slice(0, Math.max(colon, 0)).trim().toLowerCase();
  const value = text.slice(colon + 1).trim();
  try {
    validateHeaderName(name);
    validateHeaderValue(name, value);
  } catch {
    throw new InvalidArgumentError('Give one line of Latin-1 text, such as "Accept-Language: en".');
  }
  const separator = name === 'cookie' ? '; ' : ', ';
  return { ...earlier, [name]: Object.hasOwn(earlier, name) ? earlier[name] + separator + value : value };
}

/** The defaults are only named here: given to commander, they would beat the config directory. */
export function addRequestFlags(command: Command): Command {
  const { ratelimit, concurrency, maxTasks, timeout, attempts } = politeDefaults;
  return command
    .option('--ratelimit <duration>', `least time between two requests to a host (default: ${ratelimit})`, duration)
    .option('--concurrency <n>', `most requests in flight to a host (default: ${concurrency})`, count)
    .option('--max-tasks <n>', `most requests in flight to all hosts (default: ${maxTasks})`, count)
    .option('--timeout <duration>', `time allowed for one try (default: ${timeout})`, duration)
    .option('--attempts <n>', `tries for a network error, a timeout or a 5xx (default: ${attempts})`, wholeNumber(1))
    .option('--max-bytes <size>', 'largest body, after decompression (default: 10M)', size)
    .option('-H, --header <line>', 'send "Name: value" to the given hosts; repeatable', header)
    .option('--config <directory>', 'read settings from this directory; flags beat them')
    .option(
      '--store <url>',
      'keep the work in sqlite:<file> or a database, to resume or share it (env: TASKAGER_STORE)',
    )
    .option('-o, --out <file>', 'write the JSON lines here (default: standard output)')
    .option('--body', 'add each body to its line');
}
