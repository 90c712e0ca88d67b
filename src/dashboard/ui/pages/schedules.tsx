import { UNNAMED } from '../../../inspect/types.ts';
import type { Timing } from '../../../time/timetable.ts';
import { PauseAction } from '../actions.tsx';
import { useView, type View } from '../api.ts';
import { duration, number, plural } from '../format.ts';
import { Await, Badge, Card, type Column, Empty, Heading, None, Pager, Table, Time } from '../parts.tsx';
import { link } from '../route.ts';
import type { PageProps } from './props.ts';

function When({ timing: { cron, timezone = 'UTC', interval, repeat = -1 } }: { timing: Timing }) {
  if (!cron && !interval) return <>once</>;
  return (
    <>
      {interval ? (
        `every ${duration(interval)}`
      ) : (
        <>
          <code>{cron}</code> <span class="muted">{timezone}</span>
        </>
      )}
      {repeat > 0 && `, ${plural(repeat, 'time')}`}
    </>
  );
}

const COLUMNS: Column<View<'schedules'>['rows'][number]>[] = [
  {
    title: 'Task',
    kind: 'main',
    cell: ({ name }) =>
      name !== UNNAMED ? <a href={link('tasks', { name })}>{name}</a> : <span class="muted">a function</span>,
  },
  { title: 'Key', cell: ({ key }) => (key ? <span class="clip">{key}</span> : <None />) },
  { title: 'Timing', cell: ({ timing }) => <When timing={timing} /> },
  {
    title: 'State',
    cell: ({ active, paused }) => (
      <Badge tone={active ? 'good' : paused ? 'held' : 'plain'}>
        {active ? 'active' : paused ? 'paused' : 'ended'}
      </Badge>
    ),
  },
  { title: 'Next run', cell: ({ active, next }) => <Time at={active ? next : null} /> },
  { title: 'Runs', kind: 'number', cell: ({ runs }) => number(runs) },
  {
    title: 'Actions',
    kind: 'actions',
    cell: ({ id, name, key, active, paused }) =>
      (active || paused) && (
        <PauseAction paused={paused} what={`schedule ${key ?? name}`} target={{ on: 'schedule', id }} />
      ),
  },
];

export function Schedules({ query }: PageProps) {
  const view = useView('schedules', { from: query.from });
  return (
    <>
      <Heading title="Schedules" />
      <Await view={view}>
        {(slice) => (
          <Card>
            {slice.total > 0 ? (
              <Table rows={slice.rows} columns={COLUMNS} id={({ id }) => id} />
            ) : (
              <Empty title="No schedules" code="await manager.schedule('report', {}, { cron: '0 6 * * *' });">
                A schedule adds a task later, at an interval or by cron.
              </Empty>
            )}
            <Pager page="schedules" query={query} slice={slice} />
          </Card>
        )}
      </Await>
    </>
  );
}
