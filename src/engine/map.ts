import { invalid } from '../errors.ts';

export type Settled<T, R> =
  | { item: T; status: 'fulfilled'; value: R; reason?: undefined }
  | { item: T; status: 'rejected'; value?: undefined; reason: unknown };

export interface Started<R> {
  result: Promise<R>;
  cancel(): void;
}

export interface MapPlan<T, R> {
  start(item: T): Started<R>;
  ordered: boolean;
  settled: boolean;
  /** The most items that are read and not yet yielded. */
  readAhead(): number;
  signal: AbortSignal | undefined;
  aborted(): Error;
}

export function iteratorOf<T>(source: Iterable<T> | AsyncIterable<T>): Iterator<T> | AsyncIterator<T> {
  const either = Object(source) as Partial<Iterable<T> & AsyncIterable<T>>;
  const iterator = either[Symbol.asyncIterator]?.() ?? either[Symbol.iterator]?.();
  if (!iterator) throw invalid('The source of map()', 'an iterable or an async iterable', source);
  return iterator;
}

/** Runs a task for each item, and yields the outcomes. */
export function mapItems<T, R>(
  source: Iterator<T> | AsyncIterator<T>,
  plan: MapPlan<T, R>,
): AsyncGenerator<R | Settled<T, R>, void, undefined> {
  const exit: Exit = {};
  const outcomes = generate(source, plan, exit);
  // A generator takes these only after its next result, and tasks would go on starting until then. Streams call
  // them when they are destroyed.
  for (const name of ['return', 'throw'] as const) {
    const end = outcomes[name].bind(outcomes);
    outcomes[name] = (value: never) => {
      exit.leave?.();
      return end(value);
    };
  }
  return outcomes;
}

interface Exit {
  leave?(): void;
}

/** Reading and yielding go on side by side, so a slow source holds no result back. */
async function* generate<T, R>(
  source: Iterator<T> | AsyncIterator<T>,
  plan: MapPlan<T, R>,
  exit: Exit,
): AsyncGenerator<R | Settled<T, R>, void, undefined> {
  const unfinished = new Set<Started<R>>();
  /** Outcomes by their place in the output. */
  const finished = new Map<number, Settled<T, R>>();
  let read = 0;
  let arrived = 0;
  let yielded = 0;
  let reading = false;
  let exhausted = false;
  let closed = false;
  /** What the loop throws when it has yielded all that it can. */
  let failure: { error: unknown } | undefined;
  let wake: (() => void) | undefined;

  const cancelRest = (): void => {
    closed = true;
    for (const started of unfinished) started.cancel();
  };
  const fail = (error: unknown): void => {
    failure ??= { error };
    cancelRest();
    wake?.();
  };
  const launch = (item: T): void => {
    const started = plan.start(item);
    const index = read++;
    unfinished.add(started);
    const settle = (outcome: Settled<T, R>): void => {
      unfinished.delete(started);
      if (closed) return;
      if (outcome.status === 'rejected' && !plan.settled) return fail(outcome.reason);
      finished.set(plan.ordered ? index : arrived++, outcome);
      wake?.();
    };
    started.result.then(
      (value) => settle({ item, status: 'fulfilled', value }),
      (reason: unknown) => settle({ item, status: 'rejected', reason }),
    );
  };
  const wantsMore = (): boolean => !exhausted && !closed && read - yielded < plan.readAhead();
  const fill = async (): Promise<void> => {
    reading = true;
    try {
      while (wantsMore()) {
        const pending = source.next();
        const next = 'then' in pending ? await pending : pending;
        if (next.done) exhausted = true;
        else if (!closed) launch(next.value);
      }
    } catch (error) {
      fail(error);
    }
    reading = false;
    wake?.();
  };
  const abort = (): void => fail(plan.aborted());
  exit.leave = (): void => {
    cancelRest();
    wake?.();
  };

  if (plan.signal?.aborted) abort();
  plan.signal?.addEventListener('abort', abort);
  try {
    for (;;) {
      if (!reading && wantsMore()) void fill();
      const outcome = finished.get(yielded);
      if (outcome) {
        finished.delete(yielded++);
        yield plan.settled ? outcome : (outcome.value as R);
      } else if (failure) throw failure.error;
      else if (closed || (exhausted && yielded === read)) return;
      else {
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      }
    }
  } finally {
    plan.signal?.removeEventListener('abort', abort);
    cancelRest();
    if (!exhausted) {
      // A source that is stuck in `next()` would never let the loop end.
      const closing = Promise.resolve(source.return?.());
      if (reading) closing.catch(() => {});
      else await closing;
    }
  }
}
