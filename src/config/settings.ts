import shippedManager from '../../config/manager.ts';
import shippedProcess from '../../config/process.ts';
import shippedTask from '../../config/task.ts';
import { ConfigError, invalid, messageOf, show } from '../errors.ts';
import * as is from './checks.ts';
import { loadConfig } from './directory.ts';
import { copy, isPlain, merge, type Options, withoutUnset } from './merge.ts';
import type { SharedLimiter } from './options.ts';

export interface Window {
  count: number;
  per: number;
}

const positive = is.numberWhere('a number above 0', (n) => n > 0 && n < Infinity);
const percent = is.numberWhere('a percentage above 0, up to 100', (n) => n > 0 && n <= 100);
const share = is.numberWhere('true, false or a number from 0 to 1', (n) => n >= 0 && n <= 1);

const limits: is.Check<Window[]> = (value, name) => {
  if (!Array.isArray(value)) throw invalid(name, 'a list such as [{ count: 10, per: "1s" }]', value);
  return value.map((item, index) => {
    const { count, per } = is.checkAll(
      { count: positive, per: is.period },
      item,
      'limit setting',
      `${name}[${index}].`,
    );
    if (count === undefined || per === undefined) throw invalid(`${name}[${index}]`, '{ count, per }', item);
    return { count, per };
  });
};

const limiter: is.Check<false | SharedLimiter | Options> = (value, name) => {
  if (value === false || typeof (value as SharedLimiter | null)?.schedule === 'function') return value as SharedLimiter;
  if (isPlain(value)) return copy(value);
  throw invalid(name, 'Bottleneck options, a Bottleneck instance or false', value);
};

const BACKOFF_CHECKS = {
  delay: is.duration,
  factor: is.numberWhere('a number from 1', (n) => n >= 1 && n < Infinity),
  max: is.duration,
  jitter: (value: unknown, name: string) => (typeof value === 'boolean' ? Number(value) / 2 : share(value, name)),
};
export type BackoffRule = Required<is.Checked<typeof BACKOFF_CHECKS>>;

const backoff: is.Check<Partial<BackoffRule>> = (value, name) => {
  if (isPlain(value)) return is.checkAll(BACKOFF_CHECKS, value, 'backoff setting', `${name}.`);
  const delay = is.duration(value, name);
  return { delay, factor: 1, max: delay, jitter: 0 };
};

export const ATTEMPT_CHECKS = {
  // 0 means none, as it does for Node's own timeouts.
  timeout: (value: unknown, name: string) => is.durationOrNever(value, name) || Infinity,
  grace: is.durationOrNever,
  attempts: is.capacity,
  backoff,
};

export const CHANNEL_CHECKS = {
  ratelimit: is.duration,
  concurrency: is.capacity,
  autostart: is.flag,
  loadbalance: (value: unknown, name: string) => (typeof value === 'boolean' ? value : is.label(value, name)),
  limiter,
  limits,
  adaptive: is.flag,
  options: is.record,
};

const MANAGER_CHECKS = {
  ...CHANNEL_CHECKS,
  ...ATTEMPT_CHECKS,
  priorityrange: is.count,
  returnxargs: is.flag,
  maxTasks: is.capacity,
  maxCpu: percent,
  maxMem: percent,
  pollRate: is.period,
  store: (value: unknown): unknown => value,
  workerId: (value: unknown, name: string): string => {
    const id = is.label(value, name);
    if (Buffer.byteLength(id) > 200 || /\p{Cc}/u.test(id))
      throw invalid(name, 'printable text of at most 200 bytes', value);
    return id;
  },
  pollInterval: is.period,
  lease: is.period,
  expireAfter: is.durationOrNever,
  maxPayload: is.count,
};
const MANAGER_KEYS = Object.keys(MANAGER_CHECKS);

export type ChannelChanges = is.Checked<typeof CHANNEL_CHECKS>;
export type ChannelSettings = Required<Omit<ChannelChanges, 'limiter' | 'limits'>> & ChannelChanges;
type Given = is.Checked<typeof MANAGER_CHECKS>;
type Shipped = keyof typeof shippedManager;

export interface Settings extends Omit<Given, Shipped | 'options'>, Required<Pick<Given, Shipped | 'options'>> {
  backoff: BackoffRule;
  processors: unknown[];
  /** The options that the user set, as opposed to shipped defaults. */
  given: Given;
}

export function checkPriority(value: unknown, range: number): number {
  const priority = is.numeric(value);
  if (Number.isNaN(priority)) throw invalid('priority', `a number from 0 (first) to ${range - 1}`, value);
  return Math.max(0, Math.min(range - 1, Math.floor(priority)));
}

/** Sorts a flat object into manager options and defaults for tasks. */
function split(flat: Options, declared: Set<string>, shadowing: boolean): Given {
  const own: [string, unknown][] = [];
  const rest: [string, unknown][] = [];
  for (const pair of Object.entries(flat)) {
    const [key] = pair;
    if (key === 'config') continue;
    const known = is.sameName(key, MANAGER_KEYS) && !(shadowing && declared.has(key));
    const near = known || declared.has(key) ? undefined : is.nearMiss(key, ['ratelimit', 'concurrency']);
    if (near) {
      throw new ConfigError(
        `Unknown option ${show(key)}. Did you mean "${near}"? A task option of that name goes under "options".`,
      );
    }
    (known ? own : rest).push(pair);
  }
  const given = is.checkAll(MANAGER_CHECKS, Object.fromEntries(own), 'option');
  return { ...given, options: merge(given.options ?? {}, Object.fromEntries(rest)) };
}

/** Lays the constructor's options over the user's config directory, and that over the shipped defaults. */
export function resolveSettings(input: unknown): Settings {
  const flat = is.record(input, 'The options');
  const files = loadConfig(flat.config, (message) => process.emitWarning(message, 'TaskagerWarning'));
  const processors = [...shippedProcess, ...files.process];
  const declared = new Set([...Object.keys(files.task), ...processors.map((item) => (item as { name: string }).name)]);

  let fromFile: Given;
  try {
    fromFile = split(files.manager, declared, false);
  } catch (cause) {
    throw new ConfigError(`In the config file ${files.paths.manager}: ${messageOf(cause)}`, { cause });
  }
  const fromCall = split(flat, declared, true);
  const shipped = is.checkAll(MANAGER_CHECKS, shippedManager, 'option');
  const given = { ...fromFile, ...fromCall };
  const layers = [fromFile.options, files.task, fromCall.options];
  const settings = {
    ...shipped,
    ...given,
    backoff: { ...shipped.backoff, ...fromFile.backoff, ...fromCall.backoff },
    options: withoutUnset(layers.reduce<Options>(merge, shippedTask)),
    processors,
    given,
  } as Settings;
  const { options, priorityrange } = settings;
  options.channel = is.label(options.channel ?? shippedTask.channel, 'channel');
  options.priority = checkPriority(options.priority ?? Math.floor(priorityrange / 2), priorityrange);
  return settings;
}
