import { label } from '../config/checks.ts';
import { checkPriority } from '../config/settings.ts';
import { isThenable } from '../flow/attempt.ts';
import type { Entry } from '../task/entry.ts';
import { taskOf } from '../task/task.ts';
import type { Events } from './events.ts';

type Listener = ((...args: unknown[]) => unknown) & { listener?: Listener };

/** Passes the task through the `queue` listeners, one after another. `then` gets the error that refused it, if any. */
export function askListeners(events: Events, entry: Entry, range: number, then: (error?: unknown) => void): void {
  const listeners = events.emitter.rawListeners('queue') as Listener[];
  const task = taskOf(entry);

  const ask = (index: number): void => {
    const listener = listeners[index];
    if (!listener || entry.status !== 'pending') return then();
    let answered = false;
    const done = (error?: unknown): void => {
      if (answered) return;
      answered = true;
      entry.detail.admit = undefined;
      if (error) return then(error);
      try {
        const { channel, priority } = entry.detail.options ?? entry;
        entry.channel = label(channel ?? entry.channel, 'channel');
        entry.priority = checkPriority(priority ?? entry.priority, range);
      } catch (wrong) {
        return then(wrong);
      }
      ask(index + 1);
    };
    // A listener that throws may be a guard, so its task is not let through.
    const thrown = (error: unknown): void => {
      events.error(error);
      done(error);
    };
    entry.detail.admit = () => done();
    try {
      const returned = listener.call(events.emitter, task, done);
      if (isThenable(returned)) returned.then(undefined, thrown);
    } catch (error) {
      return thrown(error);
    }
    if ((listener.listener ?? listener).length < 2) done();
  };
  ask(0);
}
