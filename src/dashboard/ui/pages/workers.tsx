import { useView, type View } from '../api.ts';
import { number } from '../format.ts';
import { Await, Card, type Column, Empty, Heading, Pager, Table, Time } from '../parts.tsx';
import { link } from '../route.ts';
import type { PageProps } from './props.ts';

const COLUMNS: Column<View<'workers'>['rows'][number]>[] = [
  { title: 'Worker', kind: 'main', cell: ({ workerId }) => <span title={workerId}>{workerId}</span> },
  {
    title: 'Handlers',
    kind: 'wide',
    cell: ({ names }) => (
      <div class="chips">
        {names.map((name) => (
          <a key={name} href={link('tasks', { name })}>
            {name}
          </a>
        ))}
      </div>
    ),
  },
  { title: 'Tasks held', kind: 'number', cell: ({ held }) => number(held) },
  { title: 'Last seen', cell: ({ seenAt }) => <Time at={seenAt} /> },
];

export function Workers({ query, summary }: PageProps) {
  const view = useView('workers', { from: query.from });
  const code = summary.stored ? 'taskager worker handlers.js --store <url>' : "manager.use('greet', handler);";
  return (
    <>
      <Heading title="Workers" />
      <Await view={view}>
        {(slice) => (
          <Card>
            {slice.total > 0 ? (
              <Table rows={slice.rows} columns={COLUMNS} id={({ workerId }, index) => `${index} ${workerId}`} />
            ) : (
              <Empty title="No live worker" code={code}>
                Named tasks wait until a process has a handler for them.
              </Empty>
            )}
            <Pager page="workers" query={query} slice={slice} />
          </Card>
        )}
      </Await>
    </>
  );
}
