import { ConfigError } from '../../errors.ts';
import { Manager } from '../../index.ts';
import { Inspector } from '../../inspect/inspector.ts';
import type { Overview } from '../../inspect/types.ts';
import { filtersOf, withStore } from '../operate/connect.ts';
import type { FilterFlags } from '../operate/declare.ts';
import { print, safe, toJson } from '../operate/terminal.ts';
import { plural } from '../report/format.ts';
import { UsageError } from '../usage-error.ts';

const DONE = { retry: 'Retried', cancel: 'Cancelled', pause: 'Paused', resume: 'Resumed' };
type Verb = keyof typeof DONE;

/** Returns why the action did not apply, if it did not. */
async function actOnTask(manager: Manager, verb: Verb, id: string): Promise<string | undefined> {
  try {
    if (await Manager.partsOf(manager).named.actOn(verb, id)) return undefined;
  } catch (error) {
    if (error instanceof ConfigError) return error.message;
    throw error;
  }
  const task = await manager.getTask(id);
  return task ? `it is ${task.status}` : 'there is no such task';
}

async function setPaused(manager: Manager, verb: Verb, { channel, json }: FilterFlags): Promise<void> {
  const paused = verb === 'pause';
  const inspector = new Inspector(manager);
  await inspector.setPaused(paused, channel);
  const what = channel === undefined ? 'everything' : `channel "${safe(channel)}"`;
  print([json ? toJson({ paused, channel: channel ?? null }) : `${DONE[verb]} ${what}.`]);
  if (paused && channel === undefined) return;
  // Only afterwards, since counting a large store must not delay a pause.
  const note = noteOn(await inspector.overview(), paused, channel);
  if (note) process.stderr.write(`${note}\n`);
}

/** Why the switch may not have done what was meant. */
function noteOn(overview: Overview, paused: boolean, channel: string | undefined): string | undefined {
  if (channel === undefined) {
    const still = overview.channels.filter((each) => each.paused).length;
    return still > 0 ? `Still paused: ${plural(still, 'channel')}. Use --channel.` : undefined;
  }
  if (!paused && overview.paused) return 'Everything is still paused: use taskager resume.';
  const used = overview.channels.some(({ name, waiting, running }) => name === channel && waiting + running > 0);
  return paused && !used ? 'No task is due or running on it now.' : undefined;
}

export function act(verb: Verb, ids: string[], flags: FilterFlags): Promise<void> {
  const filters = filtersOf(ids, flags);
  const given = Object.keys(filters);
  const switches = verb === 'pause' || verb === 'resume';
  if (ids.length === 0 && switches && given.every((filter) => filter === 'channel'))
    return withStore(flags, (manager) => setPaused(manager, verb, flags));
  if (ids.length + given.length === 0)
    throw new UsageError(`${verb} needs ids, or a filter such as --name or --status`);

  return withStore(flags, async (manager) => {
    let changed = given.length > 0 ? await Manager.partsOf(manager).named.actOnAll(verb, filters) : 0;
    const unchanged: { id: string; reason: string }[] = [];
    for (const id of new Set(ids)) {
      const reason = await actOnTask(manager, verb, id);
      if (reason === undefined) changed++;
      else unchanged.push({ id, reason });
    }
    print([flags.json ? toJson({ changed, unchanged }) : `${DONE[verb]} ${plural(changed, 'task')}.`]);
    if (unchanged.length > 0)
      throw new Error(unchanged.map(({ id, reason }) => `cannot ${verb} ${id}: ${reason}`).join('\n'));
  });
}
