import * as is from '../config/checks.ts';
import { Manager } from '../index.ts';
import { Costly } from '../inspect/costly.ts';
import type { Inspector } from '../inspect/inspector.ts';
import { UNNAMED } from '../inspect/types.ts';
import { checkFilters, filterOf, STATUSES } from '../named/queries.ts';
import type { TaskStatus } from '../task/entry.ts';
import { PAGE_SIZE, type Query, slice, targetsOf, wholeNumber } from './query.ts';
import { listTasks, treeOf } from './task-views.ts';

type Counts = Record<TaskStatus, number>;
export type Views = ReturnType<typeof viewsOf>;

/** Rows in each short list of the overview. */
const GLANCE = 5;
/** Fewer channels and schedules than this are read anew for each request. */
const FEW = 1000;
const span = is.numberWhere('milliseconds, up to a day', (ms) => ms > 0 && ms <= 86_400_000);

function total(names: { counts: Counts }[]): Counts {
  const sum = (status: TaskStatus) => names.reduce((all, { counts }) => all + counts[status], 0);
  return Object.fromEntries(STATUSES.map((status) => [status, sum(status)])) as Counts;
}

/** What the pages read. Each answer is of a bounded size, however much the store holds. */
export function viewsOf(manager: Manager, inspector: Inspector, readOnly: boolean) {
  const named = () => Manager.partsOf(manager).named;
  const state = new Costly(async () => {
    const value = await inspector.overview();
    return { value, cheap: value.channels.length + value.schedules.length < FEW };
  });
  return {
    async summary() {
      const { now, paused, names, channels, schedules, workers } = await state.get();
      const counts = total(names);
      const tasks = Object.values(total(names.filter(({ name }) => name !== UNNAMED))).reduce(
        (all, count) => all + count,
      );
      const sizes = { tasks, channels: channels.length, schedules: schedules.length, workers: workers.length };
      return { now, paused, readOnly, stored: named().store.shared, counts, sizes };
    },

    async overview(query: Query) {
      const { names, channels } = await state.get();
      const held = channels.filter(({ waitingFor }) => waitingFor !== null).sort((a, b) => b.waiting - a.waiting);
      const failures = await named().read((tx) => listTasks(tx, { status: ['failed'] }, { limit: GLANCE }));
      return { names: slice(names, query), held: held.slice(0, GLANCE), failures: failures.rows };
    },

    history: (query: Query) => inspector.history(span(query.span, 'span')),

    async channels(query: Query) {
      const search = query.search?.trim().toLowerCase() ?? '';
      const found = (await state.get()).channels.filter(({ name }) => name.toLowerCase().includes(search));
      const reasons: Partial<Record<string, number>> = {};
      for (const { waitingFor } of found) if (waitingFor) reasons[waitingFor] = (reasons[waitingFor] ?? 0) + 1;
      const chosen = found.filter(({ waitingFor }) => !query.waitingFor || waitingFor === query.waitingFor);
      // Several pages come busiest first. One goes by name, so that a row does not move from under the pointer.
      if (chosen.length <= PAGE_SIZE) chosen.sort((a, b) => (a.name < b.name ? -1 : 1));
      return { ...slice(chosen, query), found: found.length, reasons };
    },

    async tasks({ before, after, ...given }: Query) {
      const filters = checkFilters(given);
      const page = is.checkAll({ before: wholeNumber, after: wholeNumber }, { before, after }, 'page');
      const list = await named().read((tx) => listTasks(tx, filters, { ...page, limit: PAGE_SIZE }));
      // Counts by anything but the name would scan the store.
      if (filters.channel || filters.tag || filters.parentId) return { ...list, counts: null };
      const { names } = await state.get();
      return {
        ...list,
        counts: total(names.filter(({ name }) => name !== UNNAMED && name === (filters.name ?? name))),
      };
    },

    async count(query: Query) {
      const filters = targetsOf(query);
      const groups = await named().read(async (tx) => tx.countTasks(await filterOf(tx, filters)));
      return { count: groups.reduce((all, { count }) => all + count, 0) };
    },

    async task({ id }: Query) {
      const task = await manager.getTask(is.label(id, 'id'));
      if (!task) return null;
      const tree = await named().read((tx) => treeOf(tx, Number(task.id)));
      return { task, tree, why: await inspector.explain(task) };
    },

    schedules: async (query: Query) => slice((await state.get()).schedules, query),
    workers: async (query: Query) => slice((await state.get()).workers, query),
  };
}
