import { ConfigError, DependencyError, show } from '../errors.ts';
import { cancelWith } from '../store/operations/actions.ts';
import { type Binding, bind, type Inserted } from '../store/operations/insert.ts';
import type { Ledger } from '../store/operations/ledger.ts';
import type { Dependencies, Node } from '../task/dependencies.ts';
import type { NamedTasks } from './named-tasks.ts';
import type { Draft } from './specs.ts';

export type Linker = (ledger: Ledger, inserted: Inserted[]) => Promise<void>;

const idOf = async (node: Node): Promise<number> => Number(await node.id?.());

/** Turns the `dependsOn` of added tasks into links in the store. */
export class StoredDependencies {
  readonly #dependencies: Dependencies;
  readonly #named: NamedTasks;
  /** What `start()` has bound, to be written together. */
  #late: { node: Node; needs: Node[] }[] = [];
  /** Tasks that joined another by their key. That one keeps its own dependencies. */
  readonly #joined = new WeakSet<Node>();

  constructor(dependencies: Dependencies, named: NamedTasks) {
    this.#dependencies = dependencies;
    this.#named = named;
  }

  /**
   * Makes the tasks known by their names at once. `ids` resolves once they are stored. Where any has dependencies,
   * this gives what links them in the transaction that stores them.
   */
  declare(drafts: Draft[], ids: Promise<string[]>): Promise<Linker> | undefined {
    const nodeOf = (name: string, index: number): Node => ({
      label: show(name),
      entry: null,
      id: async () => (await ids)[index] as string,
    });
    if (!drafts.some(({ controls }) => controls.dependsOn)) {
      const latest = new Map(drafts.map(({ name }, index) => [name, index]));
      for (const [name, index] of latest) this.#dependencies.know(name, nodeOf(name, index));
      return undefined;
    }
    const places = new Map<Node, number>();
    const bound = new Map<Node, Node[]>();
    let adding = true;
    const tasks = drafts.map(({ name, controls: { dependsOn } }, index) => {
      const node = nodeOf(name, index);
      places.set(node, index);
      if (dependsOn) node.bind = (needs) => (adding ? bound.set(node, needs) : this.#bindLater(node, needs));
      return { node, name, dependsOn };
    });
    this.#dependencies.add(tasks);
    adding = false;
    return this.#linker(places, bound);
  }

  /** Tasks whose dependencies were never settled must not wait for ever. */
  async abandon(): Promise<void> {
    const ids = await Promise.allSettled(
      this.#dependencies.unbound().map(async (node) => [node, await idOf(node)] as const),
    );
    const own = ids.flatMap((id) => (id.status === 'fulfilled' && !this.#joined.has(id.value[0]) ? id.value[1] : []));
    const cancel = cancelWith(
      new DependencyError('The manager was stopped before start() had said what the task depends on'),
    );
    if (own.length > 0) await this.#named.write(async (ledger) => cancel(ledger, await ledger.load(own)));
  }

  async #linker(places: Map<Node, number>, bound: Map<Node, Node[]>): Promise<Linker> {
    const earlier = new Map<Node, number>();
    for (const need of [...bound.values()].flat()) if (!places.has(need)) earlier.set(need, await idOf(need));
    return async (ledger, inserted) => {
      const found = new Set((await ledger.load([...earlier.values()])).map((row) => row.id));
      for (const [need, id] of earlier) {
        if (!found.has(id))
          throw new ConfigError(`dependsOn names ${need.label}, but the store has no such task. It may have expired.`);
      }
      const made = (node: Node): Inserted => inserted[places.get(node) as number] as Inserted;
      for (const node of places.keys()) made(node).fresh ? this.#joined.delete(node) : this.#joined.add(node);
      const fresh = [...bound].filter(([node]) => made(node).fresh);
      await bind(
        ledger,
        fresh.map(([node, needs]) => ({
          waiter: made(node).id,
          needs: needs.map((need) => earlier.get(need) ?? made(need).id),
        })),
      );
    };
  }

  #bindLater(node: Node, needs: Node[]): void {
    if (this.#late.push({ node, needs }) === 1) this.#named.inBackground(this.#writeLate());
  }

  async #writeLate(): Promise<void> {
    await undefined;
    const bindings: Binding[] = [];
    for (const { node, needs } of this.#late.splice(0)) {
      // A task that could not be added has the id 0, which no task has, and so fails its dependants.
      const [waiter = 0, ...ids] = await Promise.all([node, ...needs].map((each) => idOf(each).catch(() => 0)));
      if (!this.#joined.has(node)) bindings.push({ waiter, needs: ids });
    }
    await this.#named.insist(() => this.#named.write((ledger) => bind(ledger, bindings)));
  }
}
