import Heap from 'js-priority-queue';

/** An item carries its own links, so queueing allocates nothing and removal takes constant time. */
export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
  /** The level that holds it, while it is queued. */
  level: Level<T> | undefined;
}

export interface Level<T> {
  readonly priority: number;
  first: T | undefined;
  last: T | undefined;
}

const comparator = <T>(a: Level<T>, b: Level<T>): number => a.priority - b.priority;

/** Lowest priority number first; first in, first out within a priority. */
export class PriorityQueue<T extends Linked<T>> {
  size = 0;
  /** The most urgent level. Most queues only ever have this one, and so need no heap. */
  #top: Level<T> | undefined;
  #others: { heap: Heap<Level<T>>; byPriority: Map<number, Level<T>> } | undefined;

  push(item: T, priority: number): void {
    const level = this.#top?.priority === priority ? this.#top : this.#levelFor(priority);
    item.level = level;
    item.previous = level.last;
    if (level.last) level.last.next = item;
    else level.first = item;
    level.last = item;
    this.size++;
  }

  peek(): T | undefined {
    if (this.size === 0) return undefined;
    let top = this.#top as Level<T>;
    // Empty levels are dropped here, since the heap cannot remove from its middle.
    while (!top.first && this.#others) {
      top = this.#top = this.#others.heap.dequeue();
      this.#others.byPriority.delete(top.priority);
    }
    return top.first;
  }

  remove(item: T): void {
    const { level, previous, next } = item;
    if (!level) return;
    if (previous) previous.next = next;
    else level.first = next;
    if (next) next.previous = previous;
    else level.last = previous;
    item.level = item.previous = item.next = undefined;
    this.size--;
  }

  /** Queues the item under `priority`, and leaves it in its place if it is there already. */
  place(item: T, priority: number): void {
    if (item.level?.priority === priority) return;
    this.remove(item);
    this.push(item, priority);
  }

  /** Every item, in no stated order. */
  toArray(): T[] {
    const items: T[] = [];
    for (const level of [this.#top, ...(this.#others?.byPriority.values() ?? [])]) {
      for (let item = level?.first; item; item = item.next) items.push(item);
    }
    return items;
  }

  #levelFor(priority: number): Level<T> {
    const known = this.#others?.byPriority.get(priority);
    if (known) return known;
    let level: Level<T> | undefined = { priority, first: undefined, last: undefined };
    const made = level;
    const top = this.#top;
    if (!top || priority < top.priority) {
      this.#top = made;
      level = top?.first ? top : undefined;
    }
    if (level) {
      this.#others ??= { heap: new Heap({ comparator }), byPriority: new Map() };
      this.#others.heap.queue(level);
      this.#others.byPriority.set(level.priority, level);
    }
    return made;
  }
}
