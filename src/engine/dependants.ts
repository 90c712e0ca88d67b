import { show } from '../errors.ts';
import { Dependencies, type Node } from '../task/dependencies.ts';
import { type Entry, isFinal } from '../task/entry.ts';
import { taskOf } from '../task/task.ts';

/** Connects queued tasks to the dependencies. A task without a name, whose id nobody has read, costs nothing here. */
export class Dependants {
  readonly dependencies: Dependencies;

  constructor(started: boolean, awaitStored: (id: string) => Promise<unknown> | undefined) {
    this.dependencies = new Dependencies(started, awaitStored);
  }

  /** Throws where `dependsOn` names what cannot be. */
  admit(entry: Entry): void {
    const { name, dependsOn } = entry.controls;
    const node = this.#nodeOf(entry);
    if (dependsOn) {
      node.bind = (needs) => {
        entry.detail.needs = needs;
        entry.detail.onBound?.();
      };
    }
    this.dependencies.add([{ node, name, dependsOn }]);
  }

  /** Its id has been read, so others may now use it. */
  identified(entry: Entry): void {
    const node = this.#nodeOf(entry);
    this.dependencies.know(taskOf(entry).id, node);
    if (node.entry && isFinal(entry.status)) this.finished(entry);
  }

  /** Calls `then` once the task's dependencies have all finished, or one has failed. */
  wait(entry: Entry, then: (error: Error | undefined) => void): void {
    const { detail } = entry;
    detail.onBound = () => {
      const { needs = [] } = detail;
      detail.needs = detail.onBound = undefined;
      detail.stopWaiting = this.dependencies.wait(needs, then);
    };
    if (detail.needs) detail.onBound();
  }

  finished(entry: Entry): void {
    const { detail, controls } = entry;
    detail.stopWaiting?.();
    detail.stopWaiting = detail.onBound = undefined;
    if (detail.node?.entry)
      this.dependencies.finished(detail.node, [controls.name, detail.serial ? taskOf(entry).id : undefined]);
  }

  #nodeOf(entry: Entry): Node {
    const { name } = entry.controls;
    entry.detail.node ??= {
      label: name === undefined ? `task ${entry.detail.serial ? taskOf(entry).id : 'without a name'}` : show(name),
      entry,
    };
    return entry.detail.node;
  }
}
