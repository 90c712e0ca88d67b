/** Watches each AbortSignal with one listener, however many tasks it serves. */
export class Signals<T> {
  readonly #watched = new Map<AbortSignal, { items: Set<T>; listener: () => void }>();
  readonly #abort: (item: T, reason: unknown) => void;

  constructor(abort: (item: T, reason: unknown) => void) {
    this.#abort = abort;
  }

  add(signal: AbortSignal, item: T): void {
    let watch = this.#watched.get(signal);
    if (!watch) {
      const items = new Set<T>();
      const listener = (): void => {
        for (const each of items) this.#abort(each, signal.reason);
      };
      watch = { items, listener };
      this.#watched.set(signal, watch);
      signal.addEventListener('abort', listener, { once: true });
    }
    watch.items.add(item);
  }

  remove(signal: AbortSignal, item: T): void {
    const watch = this.#watched.get(signal);
    if (!watch?.items.delete(item) || watch.items.size > 0) return;
    signal.removeEventListener('abort', watch.listener);
    this.#watched.delete(signal);
  }
}
