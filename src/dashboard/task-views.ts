import { type Filters, filterOf, getInfos } from '../named/queries.ts';
import type { Row, Transaction } from '../store/contract.ts';
import type { TaskStatus } from '../task/entry.ts';
import type { TaskInfo } from '../task/stored.ts';

const PREVIEW = 200;
const TREE = { depth: 50, children: 20, expanded: 20 };

export interface Branch {
  id: string;
  name: string;
  status: TaskStatus;
  children: Branch[];
  /** Whether it has children that are not shown. */
  more: boolean;
}

/** What a list shows of a task. A payload may be a mebibyte. */
function lineOf(task: TaskInfo) {
  const { id, name, status, channel, attempt, attempts, error } = task;
  return {
    ...{ id, name, status, channel, attempt, attempts },
    payload: JSON.stringify(task.payload)?.slice(0, PREVIEW) ?? '',
    error: error && (error.message || error.name).slice(0, PREVIEW),
    at: task.finishedAt ?? task.runAt ?? task.startedAt ?? task.createdAt,
  };
}

/** Tasks below the id `before` or above the id `after`, newest first, with the ids from which the next pages go on. */
export async function listTasks(
  tx: Transaction,
  filters: Filters,
  { limit, before, after }: { limit: number; before?: number; after?: number },
) {
  const rising = after !== undefined;
  const page = { limit: limit + 1, order: rising ? 'asc' : 'desc', after: after ?? before } as const;
  const found = await tx.findTasks(await filterOf(tx, filters), page);
  const ids = found.slice(0, limit).sort((a, b) => b - a);
  const more = found.length > limit;
  return {
    rows: (await getInfos(tx, ids)).map(lineOf),
    newer: ((rising ? more : before !== undefined) && ids[0]) || null,
    older: ((rising || more) && ids.at(-1)) || null,
  };
}

/** The workflow that a task is part of: all the way up from it, and a bounded part of the rest. */
export async function treeOf(tx: Transaction, id: number): Promise<Branch | null> {
  const path: Row[] = [];
  for (let next: number | null = id; next !== null && path.length < TREE.depth; ) {
    const [row]: Row[] = await tx.getTasks([next], 'none');
    if (row) path.unshift(row);
    next = row?.parent ?? null;
  }
  let budget = TREE.expanded;
  const grow = async (row: Row): Promise<Branch> => {
    const branch: Branch = {
      id: String(row.id),
      name: row.name,
      status: row.status,
      children: [],
      more: row.stage > 0,
    };
    const place = path.findIndex((each) => each.id === row.id);
    if (row.stage === 0 || (place < 0 && budget-- <= 0)) return branch;
    const found = await tx.findTasks({ parent: row.id }, { limit: TREE.children + 1, order: 'asc' });
    const onPath = place < 0 ? [] : (path[place + 1]?.id ?? []);
    const children = await tx.getTasks([...new Set(found.slice(0, TREE.children).concat(onPath))], 'none');
    for (const child of children.toSorted((a, b) => a.id - b.id)) branch.children.push(await grow(child));
    return { ...branch, more: found.length > TREE.children };
  };
  const tree = path[0] && (await grow(path[0]));
  return tree && tree.children.length > 0 ? tree : null;
}
