import type { ComponentChildren } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import type { TaskInfo } from '../../../task/stored.ts';
import type { Branch } from '../../task-views.ts';
import { TaskActions } from '../actions.tsx';
import { useView } from '../api.ts';
import { absolute, duration, number, relative } from '../format.ts';
import { Await, Card, Empty, Heading, Meter, Status } from '../parts.tsx';
import { link } from '../route.ts';
import type { PageProps } from './props.ts';

/** Characters of JSON that are shown before the user asks for all. */
const SHOWN = 20_000;

function Json({ title, value }: { title: string; value: unknown }) {
  const [whole, setWhole] = useState(false);
  const text = useMemo(() => JSON.stringify(value, null, 2) ?? 'undefined', [value]);
  const cut = !whole && text.length > SHOWN;
  const more = (
    <button type="button" onClick={() => setWhole(true)}>
      Show all {number(text.length)} characters
    </button>
  );
  return (
    <Card title={title} aside={cut && more}>
      <pre>{cut ? `${text.slice(0, SHOWN)}…` : text}</pre>
    </Card>
  );
}

function Errors({ errors }: Pick<TaskInfo, 'errors'>) {
  return (
    <Card title="Errors" aside={<span class="muted">latest first</span>}>
      {errors.toReversed().map(({ name, message, stack, attempt, at, failedIn }, index) => (
        <details key={`${errors.length - index}`} open={index === 0}>
          <summary>
            <span class="error">
              {name}: {message}
            </span>
            <span class="muted">
              attempt {attempt}
              {failedIn && `, in ${failedIn}`}, {relative(at)}
            </span>
          </summary>
          <pre>{stack ?? message}</pre>
        </details>
      ))}
    </Card>
  );
}

function Tree({ branch, current }: { branch: Branch; current: string }) {
  const { id, name, status, children, more } = branch;
  return (
    <li>
      <div>
        <a href={link('task', { id })} aria-current={id === current || undefined}>
          <span class="id">#{id}</span> {name}
        </a>
        <Status status={status} />
      </div>
      {(children.length > 0 || more) && (
        <ul>
          {children.map((child) => (
            <Tree key={child.id} branch={child} current={current} />
          ))}
          {more && (
            <li>
              <div>
                <a href={link('tasks', { parentId: id })}>All its children…</a>
              </div>
            </li>
          )}
        </ul>
      )}
    </li>
  );
}

function Facts({ task }: { task: TaskInfo }) {
  const { name, channel, tag, parentId, attempt, attempts, startedAt, finishedAt } = task;
  const time = (at: number | null) => at !== null && absolute(at);
  const facts: Record<string, ComponentChildren> = {
    Name: <a href={link('tasks', { name })}>{name}</a>,
    Channel: channel !== null && <a href={link('channels', { search: channel })}>{channel}</a>,
    Priority: task.priority,
    Attempt: attempts ? `${attempt} of ${attempts}` : attempt,
    Progress: <Meter share={task.progress / 100} label="Progress" />,
    Stage: task.stage > 0 && task.stage,
    Tag: tag !== null && <a href={link('tasks', { tag })}>{tag}</a>,
    Key: task.key,
    Parent: parentId !== null && <a href={link('task', { id: parentId })}>#{parentId}</a>,
    'Depends on':
      task.dependsOn.length > 0 &&
      task.dependsOn.map((each) => (
        <span key={each}>{/^\d+$/.test(each) ? <a href={link('task', { id: each })}>#{each}</a> : each} </span>
      )),
    Worker: task.workerId,
    Added: time(task.createdAt),
    Due: time(task.runAt),
    Started: time(startedAt),
    Finished: time(finishedAt),
    Took: startedAt !== null && finishedAt !== null && duration(Math.max(finishedAt - startedAt, 0)),
    Skipped: task.skipReason,
  };
  return (
    <Card title="Details">
      <dl>
        {Object.entries(facts)
          .filter(([, value]) => value !== null && value !== false)
          .map(([term, value]) => (
            <div key={term}>
              <dt>{term}</dt>
              <dd>{value}</dd>
            </div>
          ))}
      </dl>
    </Card>
  );
}

export function TaskPage({ query: { id } }: PageProps) {
  const view = useView('task', { id });
  const shown = view.data?.task;
  const title = (
    <>
      <span class="id">#{id}</span> {shown?.name} {shown && <Status status={shown.status} />}
    </>
  );
  return (
    <>
      <Heading title={title}>{shown && <TaskActions id={shown.id} status={shown.status} />}</Heading>
      <Await view={view}>
        {(found) =>
          found === null ? (
            <Card>
              <Empty title="There is no such task">
                Finished tasks are deleted after expireAfter, a day by default.
              </Empty>
            </Card>
          ) : (
            <>
              {found.why && (
                <p class="notice busy">
                  <strong>Why it is not running</strong> {found.why}
                </p>
              )}
              <div class="sides">
                <div class="page">
                  {found.task.errors.length > 0 && <Errors errors={found.task.errors} />}
                  <Json title="Payload" value={found.task.payload} />
                  {found.task.result !== undefined && <Json title="Result" value={found.task.result} />}
                  {found.tree && (
                    <Card title="Workflow">
                      <ul class="tree">
                        <Tree branch={found.tree} current={found.task.id} />
                      </ul>
                    </Card>
                  )}
                </div>
                <Facts task={found.task} />
              </div>
            </>
          )
        }
      </Await>
    </>
  );
}
