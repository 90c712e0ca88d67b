import { ConfigError, DependencyError, messageOf, show } from '../errors.ts';
import type { Entry } from './entry.ts';

/** A task, stored or not, as something to depend on. */
export interface Node {
  readonly label: string;
  /** Null for a stored task. Undefined once any other has finished. */
  entry: Entry | null | undefined;
  /** A stored task's id, once it has been added. */
  id?: () => Promise<string>;
  /** Why its dependants cannot run. */
  failure?: string;
  waiters?: Set<(failure: string | undefined) => void>;
  /** What it depends on, until that is bound. Text is a name that no task has yet. */
  needs?: (Node | string)[];
  bind?: (needs: Node[]) => void;
}

/** How many finished or stored tasks can surely still be named. */
const REMEMBERED = 100_000;

function storedNode(id: string): Node {
  return { label: `task ${id}`, entry: null, id: async () => id };
}

/** The first cycle that can be reached from `roots`. It keeps its own stack, as a chain may be very long. */
function findCycle(roots: Node[]): Node[] | undefined {
  const seen = new Map<Node, 'open' | 'done'>();
  for (const root of roots) {
    const path = seen.has(root) ? [] : [{ node: root, next: 0 }];
    for (let top = path.at(-1); top; top = path.at(-1)) {
      seen.set(top.node, 'open');
      const need = top.node.needs?.[top.next++];
      if (need === undefined) seen.set((path.pop() as typeof top).node, 'done');
      else if (typeof need === 'string') continue;
      else if (!seen.has(need)) path.push({ node: need, next: 0 });
      else if (seen.get(need) === 'open')
        return [...path.slice(path.findIndex(({ node }) => node === need)).map(({ node }) => node), need];
    }
  }
  return undefined;
}

/** Knows tasks by name and id, and says what the names in `dependsOn` mean. */
export class Dependencies {
  /** Until `start()`, a name may be that of a task still to come. */
  #early: Node[] | undefined;
  readonly #unfinished = new Map<string, Node>();
  #recent = new Map<string, Node>();
  #older = new Map<string, Node>();
  readonly #awaitStored: (id: string) => Promise<unknown> | undefined;

  constructor(started: boolean, awaitStored: (id: string) => Promise<unknown> | undefined) {
    if (!started) this.#early = [];
    this.#awaitStored = awaitStored;
  }

  /** Lets `key`, a name or an id, mean this task. */
  know(key: string, node: Node): void {
    if (node.entry) return void this.#unfinished.set(key, node);
    this.#unfinished.delete(key);
    if (this.#recent.size >= REMEMBERED) [this.#older, this.#recent] = [this.#recent, new Map()];
    this.#recent.set(key, node);
  }

  /**
   * Takes in tasks that are added together, each with its name and its `dependsOn`. Each node's `bind` is called with
   * what it depends on: now, or at `start()`. Nothing is changed where this throws.
   */
  add(tasks: { node: Node; name: string | undefined; dependsOn: readonly string[] | undefined }[]): void {
    const named = new Map<string, Node>();
    const waiters: Node[] = [];
    for (const { node, name, dependsOn } of tasks) {
      node.needs = dependsOn?.map((key) => named.get(key) ?? this.#find(key) ?? key);
      if (dependsOn) waiters.push(node);
      if (name !== undefined) named.set(name, node);
    }
    this.#resolve(waiters, (key) => named.get(key), this.#early !== undefined);
    for (const [name, node] of named) this.know(name, node);
    for (const node of waiters) {
      this.#early?.push(node);
      if (node.needs?.every((need) => typeof need !== 'string')) this.#bind(node);
    }
  }

  /** Binds the names that were left open. Where one is unknown or closes a cycle, it throws and nothing has changed. */
  start(): void {
    const open = this.#early?.filter((node) => node.bind && node.entry !== undefined) ?? [];
    const before = open.map((node) => node.needs);
    try {
      this.#resolve(open, (key) => this.#find(key), false, true);
    } catch (error) {
      for (const [index, node] of open.entries()) node.needs = before[index];
      throw error;
    }
    const early = this.#early ?? [];
    this.#early = undefined;
    for (const node of open) this.#bind(node);
    for (const node of early) node.needs = undefined;
  }

  /** The stored tasks that still wait for `start()`. */
  unbound(): Node[] {
    return this.#early?.filter((node) => node.bind && node.entry === null) ?? [];
  }

  /** Calls `then` once all have completed or were skipped, or with the error once one cannot. Returns how to stop. */
  wait(needs: Node[], then: (error: Error | undefined) => void): () => void {
    const distinct = new Set(needs);
    let left = distinct.size + 1;
    const stop = (): void => {
      left = -1;
      for (const need of distinct) need.waiters?.delete(arrived);
    };
    const arrived = (failure: string | undefined): void => {
      if (left < 0 || (failure === undefined && --left > 0)) return;
      stop();
      then(failure === undefined ? undefined : new DependencyError(failure));
    };
    for (const need of distinct) {
      if (need.entry) {
        need.waiters ??= new Set();
        need.waiters.add(arrived);
      } else if (need.id) {
        const failed = (error: unknown): void => arrived(describe(need, 'failed', error));
        need
          .id()
          .then(this.#awaitStored)
          .then(() => arrived(undefined), failed);
      } else arrived(need.failure);
    }
    arrived(undefined);
    return stop;
  }

  /** `keys` are what the task is known by. */
  finished(node: Node, keys: (string | undefined)[]): void {
    const { status, detail } = node.entry as Entry;
    node.entry = undefined;
    if (status === 'failed' || status === 'cancelled') node.failure = describe(node, status, detail.error);
    for (const key of keys) if (key !== undefined && this.#unfinished.get(key) === node) this.know(key, node);
    for (const arrived of node.waiters ?? []) arrived(node.failure);
    node.waiters = undefined;
  }

  #find(key: string): Node | undefined {
    const known = this.#unfinished.get(key) ?? this.#recent.get(key) ?? this.#older.get(key);
    return known ?? (/^[1-9]\d{0,14}$/.test(key) ? storedNode(key) : undefined);
  }

  #resolve(waiters: Node[], find: (key: string) => Node | undefined, lenient: boolean, whole = false): void {
    let forward = false;
    for (const node of waiters) {
      node.needs = node.needs?.map((need) => {
        const found = typeof need === 'string' ? find(need) : need;
        forward ||= found !== undefined && found !== need;
        if (!found && !lenient)
          throw new ConfigError(`${node.label} depends on ${show(need)}, but this manager knows no such task`);
        if (found && node.entry === null && found.entry !== null) {
          throw new ConfigError(`${node.label} is a named task, and cannot depend on ${found.label}, which is not`);
        }
        return found ?? need;
      });
    }
    // Only a name that was looked up forwards can close a cycle.
    const cycle = forward || whole ? findCycle(waiters) : undefined;
    if (cycle)
      throw new ConfigError(
        `Tasks depend on each other in a cycle: ${cycle
          .slice(-20)
          .map((node) => node.label)
          .join(' -> ')}`,
      );
  }

  #bind(node: Node): void {
    const { bind, needs } = node;
    node.bind = undefined;
    if (!this.#early) node.needs = undefined;
    bind?.(needs as Node[]);
  }
}

function describe(node: Node, status: string, error: unknown): string {
  if (status === 'cancelled') return `Dependency ${node.label} was cancelled`;
  return `Dependency ${node.label} failed: ${DependencyError.rootOf(error instanceof DependencyError, messageOf(error))}`;
}
