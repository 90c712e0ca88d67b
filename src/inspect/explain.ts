import type { TaskInfo } from '../task/stored.ts';
import { formatSpan } from '../time/span.ts';
import { isFull } from './channels.ts';
import type { Situation } from './situation.ts';
import type { ChannelOverview } from './types.ts';

/** Why a task that is neither running nor finished does not start. `channel` is judged for this task alone. */
export function explainWait(task: TaskInfo, channel: ChannelOverview, situation: Situation): string {
  const { now } = situation;
  const { waitingOn, runAt, name } = task;
  if (task.status === 'paused') return 'It is paused until somebody resumes it.';
  if (waitingOn > 0) {
    const [one, many] = task.status === 'suspended' ? ['child', 'children'] : ['dependency', 'dependencies'];
    return `It waits for ${waitingOn} ${waitingOn === 1 ? one : many} to finish.`;
  }
  if (runAt !== null && runAt > now) {
    const span = formatSpan(runAt - now);
    return task.status === 'retrying' ? `Its next attempt is due in ${span}.` : `It is delayed for another ${span}.`;
  }
  const its = `Its channel "${channel.name}"`;
  const next = channel.until === null ? '' : `; the next start is in ${formatSpan(channel.until - now)}`;
  switch (channel.waitingFor) {
    case 'paused':
      return situation.paused ? 'Everything is paused.' : `${its} is paused.`;
    case 'handler':
      return `No live worker has a handler for "${name}".`;
    case 'backoff':
      return `${its} is backing off${next}.`;
    case 'ratelimit':
      return `${its} starts one task every ${formatSpan(channel.ratelimit)}${next}.`;
    case 'limits': {
      const limits = channel.limits.map(({ count, per }) => `${count} per ${formatSpan(per)}`);
      return `${its} has reached its limits (${limits.join(', ')})${next}.`;
    }
    case 'concurrency':
      return isFull(situation, name)
        ? `The handler of "${name}" is at its concurrency of ${situation.handlers.get(name)?.concurrency}.`
        : `${its} is at its concurrency of ${channel.concurrency}.`;
    case 'workers':
      return `Every worker that has a handler for "${name}" is busy.`;
    default:
      return 'It is due, and no shared limit holds it back: a worker takes it in its turn.';
  }
}
