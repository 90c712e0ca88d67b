import { useLayoutEffect, useRef } from 'preact/hooks';
import { FilterActions, TaskActions } from '../actions.tsx';
import { useView, type View } from '../api.ts';
import { capital } from '../format.ts';
import {
  Await,
  Card,
  type Column,
  Empty,
  Heading,
  None,
  STATUSES,
  Status,
  Step,
  Table,
  Tabs,
  Time,
} from '../parts.tsx';
import { link, type Query } from '../route.ts';
import { FIRST_TASK } from './overview.tsx';
import type { PageProps } from './props.ts';

const FIELDS = { name: 'Name', channel: 'Channel', tag: 'Tag', parentId: 'Parent id', id: 'Go to id' };

const COLUMNS: Column<View<'tasks'>['rows'][number]>[] = [
  {
    title: 'Task',
    kind: 'main',
    cell: ({ id, name }) => (
      <a href={link('task', { id })}>
        <span class="id">#{id}</span> {name}
      </a>
    ),
  },
  { title: 'Status', cell: ({ status }) => <Status status={status} /> },
  { title: 'Channel', cell: ({ channel }) => (channel === null ? <None /> : <span class="clip">{channel}</span>) },
  { title: 'Attempt', cell: ({ attempt, attempts }) => (attempts ? `${attempt} of ${attempts}` : attempt) },
  {
    title: 'Error or payload',
    kind: 'wide',
    cell: ({ error, payload }) => (error ? <span class="error">{error}</span> : <code>{payload}</code>),
  },
  { title: 'When', cell: ({ at }) => <Time at={at} /> },
  { title: 'Actions', kind: 'actions', cell: ({ id, status }) => <TaskActions id={id} status={status} /> },
];

function Filters({ filters, narrowed }: { filters: Query; narrowed: boolean }) {
  const form = useRef<HTMLFormElement>(null);
  // Only a new address replaces what was typed. A refresh does not.
  useLayoutEffect(() => {
    for (const input of form.current?.querySelectorAll('input') ?? []) input.value = filters[input.name] ?? '';
  }, [link('tasks', filters)]);
  const submit = (event: Event) => {
    event.preventDefault();
    const { id, ...given } = Object.fromEntries(new FormData(event.target as HTMLFormElement)) as Query;
    location.hash = id ? link('task', { id: id.replace('#', '').trim() }) : link('tasks', { ...filters, ...given });
  };
  return (
    <form ref={form} class="filters" aria-label="Filters" onSubmit={submit}>
      {Object.entries(FIELDS).map(([name, label]) => (
        <label key={name}>
          {label}
          <input name={name} autocomplete="off" spellcheck={false} />
        </label>
      ))}
      <button type="submit" class="primary">
        Apply
      </button>
      {narrowed && <Step href={link('tasks', { status: filters.status })}>Clear</Step>}
    </form>
  );
}

export function Tasks({ query, summary }: PageProps) {
  const { status, name, channel, tag, parentId, after, before } = query;
  const filters = { status, name, channel, tag, parentId };
  const view = useView('tasks', { ...filters, after, before });
  const narrowed = Boolean(name || channel || tag || parentId);
  const counts = view.data?.counts;
  const tabs = [undefined, ...STATUSES].map((each) => ({
    title: capital(each ?? 'all'),
    href: link('tasks', { ...filters, status: each }),
    current: each === status,
    count: (each && counts?.[each]) || undefined,
  }));
  return (
    <>
      <Heading title="Tasks">{summary.sizes.tasks > 0 && <FilterActions filters={filters} />}</Heading>
      <Tabs label="Status" tabs={tabs} />
      <Filters filters={filters} narrowed={narrowed} />
      <Await view={view}>
        {({ rows, newer, older }) => (
          <Card>
            {rows.length > 0 ? (
              <Table rows={rows} columns={COLUMNS} id={({ id }) => id} />
            ) : narrowed || status || after || before ? (
              <Empty title="No task matches">Filters match whole values, and finished tasks expire.</Empty>
            ) : (
              <Empty title="No named tasks" code={FIRST_TASK}>
                Tasks from add() are listed here. Those from queue(), run() and map() count under Channels.
              </Empty>
            )}
            {(after || before || older) && (
              <nav class="pager" aria-label="Pages">
                <span>Newest first</span>
                <Step href={Boolean(after || before) && link('tasks', filters)}>Newest</Step>
                <Step href={newer !== null && link('tasks', { ...filters, after: newer })}>Newer</Step>
                <Step href={older !== null && link('tasks', { ...filters, before: older })}>Older</Step>
              </nav>
            )}
          </Card>
        )}
      </Await>
    </>
  );
}
