import * as is from '../config/checks.ts';
import { CONTROL_CHECKS, type Controls } from '../task/controls.ts';
import type { Callback, Entry } from '../task/entry.ts';
import { entryToRun, type Task } from '../task/task.ts';
import { abortError, type Engine } from './engine.ts';
import { iteratorOf, mapItems, type Started } from './map.ts';

export interface MapOptions {
  /** Yield in the order of the source, and not as results come. Default: false. */
  ordered?: boolean;
  /** Yield `{ item, status, value, reason }` for every item, and do not throw. Default: false. */
  settled?: boolean;
  /** The most items that are read and not yet yielded. Default: 1,000, or twice the tasks running if that is more. */
  readAhead?: number;
}

const MAP_CHECKS = { ordered: is.flag, settled: is.flag, readAhead: is.count };

/** `manager.map()`: checks its arguments, and makes a task of each item. */
export function mapTasks<T, R>(
  engine: Engine,
  source: Iterable<T> | AsyncIterable<T>,
  work: (item: T, task: Task) => R | PromiseLike<R>,
  controls: (Controls & MapOptions) | ((item: T) => Controls),
  options: MapOptions,
): AsyncGenerator<unknown, void, undefined> {
  is.callable(work, 'The function of map()');
  const perItem = typeof controls === 'function' ? controls : undefined;
  const { ordered, settled, readAhead, signal, ...shared } = {
    ...is.checkAll({ ...CONTROL_CHECKS, ...MAP_CHECKS }, perItem ? {} : controls, 'control'),
    ...is.checkAll(MAP_CHECKS, options, 'map option'),
  };
  const start = (item: T): Started<R> => {
    engine.assertOpen();
    let entry: Entry | undefined;
    const result = new Promise<R>((resolve) => {
      const own = perItem ? perItem(item) : shared;
      const made = entryToRun((task: Task) => work(item, task), own, resolve as Callback);
      engine.admit(made, own);
      entry = made;
    });
    return { result, cancel: () => entry && engine.cancel(entry, 'its map() ended') };
  };
  return mapItems(iteratorOf(source), {
    start,
    ordered: ordered ?? false,
    settled: settled ?? false,
    readAhead: () => readAhead ?? Math.min(Math.max(1000, 2 * engine.capacity.running), 10_000),
    signal,
    aborted: () => abortError(signal?.reason),
  });
}
