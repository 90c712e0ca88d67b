import Heap from 'js-priority-queue';

interface Place<Id> {
  at: number;
  id: Id;
}

const comparator = (a: Place<unknown>, b: Place<unknown>): number => a.at - b.at;

/** An index: ids in the order of a number. */
export class OrderedIds<Id> {
  readonly #places = new Map<Id, Place<Id>>();
  #heap = new Heap<Place<Id>>({ comparator });

  get size(): number {
    return this.#places.size;
  }

  ids(): Iterable<Id> {
    return this.#places.keys();
  }

  /** With null, the id leaves the index. */
  set(id: Id, at: number | null): void {
    if (at === (this.#places.get(id)?.at ?? null)) return;
    if (at === null) this.#places.delete(id);
    else {
      const place = { at, id };
      this.#places.set(id, place);
      this.#heap.queue(place);
    }
    // The heap cannot remove from its middle, so it is rebuilt once most of it is dead.
    if (this.#heap.length > 64 + 2 * this.size)
      this.#heap = new Heap({ comparator, initialValues: [...this.#places.values()] });
  }

  first(limit: number, upTo = Infinity): Id[] {
    return this.#scan(limit, upTo).ids;
  }

  leastAbove(bound: number): number | null {
    return this.#scan(Infinity, bound).next;
  }

  #scan(limit: number, upTo: number): { ids: Id[]; next: number | null } {
    const taken: Place<Id>[] = [];
    while (taken.length < limit && (this.least() ?? Number.NaN) <= upTo) taken.push(this.#heap.dequeue());
    const next = this.least();
    for (const place of taken) this.#heap.queue(place);
    return { ids: taken.map((place) => place.id), next };
  }

  least(): number | null {
    while (this.#heap.length > 0) {
      const place = this.#heap.peek();
      if (this.#places.get(place.id) === place) return place.at;
      this.#heap.dequeue();
    }
    return null;
  }
}

/** Many indexes, each of which exists while it has ids. */
export class Groups<Key, Id> {
  readonly #groups = new Map<Key, OrderedIds<Id>>();

  get(key: Key): OrderedIds<Id> | undefined {
    return this.#groups.get(key);
  }

  set(key: Key, id: Id, at: number | null): void {
    const group = this.#groups.get(key) ?? new OrderedIds<Id>();
    group.set(id, at);
    if (group.size > 0) this.#groups.set(key, group);
    else this.#groups.delete(key);
  }
}
