import { Manager } from '../../index.ts';
import { Inspector } from '../../inspect/inspector.ts';
import { checkQuery, findInfos, getInfos } from '../../named/queries.ts';
import type { TaskInfo } from '../../task/stored.ts';
import { checked, filtersOf, withStore } from '../operate/connect.ts';
import type { FilterFlags } from '../operate/declare.ts';
import { ago, print, safe, table, toJson } from '../operate/terminal.ts';

type Shown = TaskInfo & { why: string | null };

function attemptOf({ attempt, attempts }: TaskInfo): string {
  return attempts === null || attempts === Infinity ? `${attempt}` : `${attempt}/${attempts}`;
}

function noteOf({ why, error, skipReason, status, workerId, progress }: Shown): string {
  if (status === 'running') return `on ${workerId}${progress > 0 ? `, ${Math.round(progress)}%` : ''}`;
  return [why, error && `${error.name}: ${error.message.split('\n', 1)[0]}`, skipReason].filter(Boolean).join(' ');
}

function listOf(shown: Shown[], now: number): string[] {
  const rows = shown.map((task) => [
    ...[task.id, task.name, task.status, task.channel ?? '-', attemptOf(task)],
    ...[ago(task.createdAt, now), noteOf(task)],
  ]);
  return table(['ID', 'NAME', 'STATUS', 'CHANNEL', 'ATTEMPT', 'ADDED', 'WHY'], rows);
}

function detailOf(task: Shown): string[] {
  const { id, name, status, why, channel, priority, tag, key, parentId: parent, workerId: worker } = task;
  const time = (at: number | null): string | null => (at === null ? null : new Date(at).toISOString());
  const fields = {
    ...{ id, name, status, why: why ?? task.skipReason, channel, priority, tag, key, parent, worker },
    ...{ attempt: attemptOf(task), progress: status === 'running' ? `${task.progress}%` : null },
    ...{ added: time(task.createdAt), started: time(task.startedAt), finished: time(task.finishedAt) },
    ...{ payload: JSON.stringify(task.payload), result: JSON.stringify(task.result) },
  };
  const errors = task.errors.flatMap((error, index) => {
    const stack =
      index === task.errors.length - 1 ? error.stack?.split('\n').filter((line) => /^ +at /.test(line)) : [];
    const [first, ...rest] = `attempt ${error.attempt}: ${error.name}: ${error.message}`.split('\n');
    return [['error', first], ...[...rest, ...(stack ?? [])].map((line) => ['', line])];
  });
  return [...Object.entries(fields), ...errors]
    .filter(([, value]) => value !== null && value !== undefined)
    .map(([label, value]) => `${String(label).padEnd(10)}${safe(String(value))}`);
}

export function tasks(ids: string[], flags: FilterFlags & { limit: number; after?: string }): Promise<void> {
  const filters = filtersOf(ids, flags);
  const [, page] = checked(() => checkQuery({ limit: flags.limit + 1, after: flags.after }));
  return withStore(flags, async (manager) => {
    const [found, now] = await Manager.partsOf(manager).named.read(
      async (tx) =>
        [await (ids.length > 0 ? getInfos(tx, ids.map(Number)) : findInfos(tx, filters, page)), tx.now] as const,
    );
    const infos = ids.length > 0 ? found : found.slice(0, flags.limit);
    const whys = await new Inspector(manager).explainAll(infos);
    const shown = infos.map((task, index) => ({ ...task, why: whys[index] ?? null }));
    if (flags.json) print([toJson(shown)]);
    else if (ids.length > 0) print(shown.flatMap((task) => ['', ...detailOf(task)]).slice(1));
    else print(shown.length > 0 ? listOf(shown, now) : ['No task matches.']);
    if (found.length > infos.length) process.stderr.write(`There are more: add --after ${infos.at(-1)?.id}\n`);
    const missing = ids.filter((id) => !found.some((task) => task.id === id));
    if (missing.length > 0) throw new Error(`there is no task ${missing.join(', ')}`);
  });
}
