import type { Entry } from './entry.ts';

function keyOf({ controls }: Entry): string {
  return JSON.stringify([controls.name, controls.key]);
}

/** The unfinished tasks that have a `key`, and those that joined them. */
export class Keys {
  readonly #owners = new Map<string, { owner: Entry; joiners?: Set<Entry> }>();

  /** Returns true where the task joined another. Otherwise it now owns its key. */
  join(entry: Entry): boolean {
    const key = keyOf(entry);
    const group = this.#owners.get(key);
    if (!group) {
      this.#owners.set(key, { owner: entry });
      return false;
    }
    group.joiners ??= new Set();
    group.joiners.add(entry);
    return true;
  }

  /** Returns the tasks that share this one's outcome. */
  leave(entry: Entry): Set<Entry> | undefined {
    const key = keyOf(entry);
    const group = this.#owners.get(key);
    if (group?.owner !== entry) {
      group?.joiners?.delete(entry);
      return undefined;
    }
    this.#owners.delete(key);
    return group.joiners;
  }
}
