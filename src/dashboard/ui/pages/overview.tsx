import { UNNAMED } from '../../../inspect/types.ts';
import type { TaskStatus } from '../../../task/entry.ts';
import { PauseEverything } from '../actions.tsx';
import { useView, type View } from '../api.ts';
import { Chart } from '../chart.tsx';
import { compact, duration, number, plural } from '../format.ts';
import { Await, Badge, Card, type Column, Count, Empty, Heading, Pager, Table, Tabs, Time } from '../parts.tsx';
import { link } from '../route.ts';
import { WaitingFor } from './channels.tsx';
import type { PageProps } from './props.ts';

const SPANS = { '5m': 300_000, '15m': 900_000, '1h': 3_600_000, '6h': 21_600_000, '24h': 86_400_000 };
const TILES = [
  ['pending', 'Pending', 'plain'],
  ['running', 'Running', 'busy'],
  ['retrying', 'Retrying', 'warn'],
  ['failed', 'Failed', 'bad'],
  ['completed', 'Completed', 'good'],
] as const;
export const FIRST_TASK = `manager.use('greet', (task) => \`hello \${task.payload.who}\`);
await manager.add('greet', { who: 'world' });`;

type Name = View<'overview'>['names']['rows'][number];

const counted = (title: string, status: TaskStatus): Column<Name> => ({
  title,
  kind: 'number',
  cell: ({ name, counts }) => (
    <Count value={counts[status]} href={name === UNNAMED ? undefined : link('tasks', { name, status })} />
  ),
});

const NAME_COLUMNS: Column<Name>[] = [
  {
    title: 'Name',
    kind: 'main',
    cell: ({ name }) =>
      name === UNNAMED ? (
        <span title="From queue(), run() and map()">{name}</span>
      ) : (
        <a href={link('tasks', { name })}>{name}</a>
      ),
  },
  ...TILES.map(([status, title]) => counted(title, status)),
  counted('Paused', 'paused'),
  counted('Suspended', 'suspended'),
  {
    title: 'Workers',
    kind: 'number',
    cell: ({ workers, counts }) =>
      workers === 0 && counts.pending + counts.retrying > 0 ? <Badge tone="bad">none</Badge> : number(workers),
  },
];

function Charts({ points }: { points: View<'history'> }) {
  // The last point is still filling, and would look like a fall.
  const whole = points.slice(0, -1);
  const times = whole.map(({ at }) => at);
  const step = (times[1] ?? 60_000) - (times[0] ?? 0);
  const sum = (of: 'completed' | 'failed' | 'retried') => points.reduce((total, point) => total + point[of], 0);
  const rate = (of: 'completed' | 'failed' | 'retried') => whole.map((point) => (point[of] * 60_000) / step);
  const waits = whole.map(({ waitMs }) => waitMs);
  const latest = waits.findLast((wait) => wait !== null);
  return (
    <div class="charts">
      <Chart
        title="Throughput"
        total={`${number(sum('completed'))} completed`}
        times={times}
        lines={[{ label: 'completed per minute', tone: 'good', values: rate('completed') }]}
        format={compact}
      />
      <Chart
        title="Failures"
        total={`${number(sum('failed'))} failed, ${number(sum('retried'))} retried`}
        times={times}
        lines={[
          { label: 'retried', tone: 'warn', values: rate('retried') },
          { label: 'failed per minute', tone: 'bad', values: rate('failed') },
        ]}
        format={compact}
      />
      <Chart
        title="Waiting time"
        total={typeof latest === 'number' ? `${duration(latest)} lately` : 'nothing yet'}
        times={times}
        lines={[{ label: 'mean wait for a start', tone: 'busy', values: waits }]}
        format={duration}
      />
    </div>
  );
}

function HeldBack({ channels }: { channels: View<'overview'>['held'] }) {
  return (
    <Card title="Held back" aside={<a href={link('channels')}>All channels</a>}>
      {channels.length === 0 && <Empty title="Nothing is held back">Tasks start as soon as they are due.</Empty>}
      <ul class="list">
        {channels.map((channel) => (
          <li key={channel.name}>
            <a href={link('channels', { search: channel.name })}>{channel.name}</a>
            <span class="rest muted">{number(channel.waiting)} waiting</span>
            <WaitingFor channel={channel} />
          </li>
        ))}
      </ul>
    </Card>
  );
}

function Failures({ tasks }: { tasks: View<'tasks'>['rows'] }) {
  return (
    <Card title="Failed tasks" aside={<a href={link('tasks', { status: 'failed' })}>All failed</a>}>
      {tasks.length === 0 && <Empty title="Nothing has failed">A task shows here once it is out of attempts.</Empty>}
      <ul class="list">
        {tasks.map(({ id, name, error, at }) => (
          <li key={id}>
            <a href={link('task', { id })}>{name}</a>
            <span class="rest muted">{error}</span>
            <span class="muted">
              <Time at={at} />
            </span>
          </li>
        ))}
      </ul>
    </Card>
  );
}

export function Overview({ query, summary }: PageProps) {
  const span = Object.keys(SPANS).find((each) => each === query.span) ?? (summary.stored ? '1h' : '5m');
  const overview = useView('overview', { from: query.from });
  const history = useView('history', { span: SPANS[span as keyof typeof SPANS] });
  const { counts, sizes, stored } = summary;
  const moved = history.data?.some(({ completed, failed }) => completed + failed > 0);
  const tabs = Object.keys(SPANS).map((title) => ({
    title,
    href: link('', { span: title }),
    current: title === span,
  }));
  return (
    <>
      <Heading title="Overview">
        <Tabs label="Time span" tabs={tabs} />
        <PauseEverything paused={summary.paused} />
      </Heading>
      {Object.values(counts).every((count) => count === 0) && !moved ? (
        <Card>
          <Empty title="No tasks yet" code={FIRST_TASK}>
            {stored
              ? `The store is empty and has ${plural(sizes.workers, 'live worker')}. Add a task from any process that uses it.`
              : 'Give this manager a task, and it shows here at once.'}
          </Empty>
        </Card>
      ) : (
        <>
          <div class="tiles">
            {TILES.map(([status, title, tone]) => (
              <a key={status} class="card" href={link('tasks', { status })}>
                <span>
                  <span class={`dot ${tone}`} /> {title}
                </span>
                <b>{number(counts[status])}</b>
              </a>
            ))}
          </div>
          <Await view={history}>{(points) => <Charts points={points} />}</Await>
          <Await view={overview}>
            {({ held, failures, names }) => (
              <>
                <div class="halves">
                  <HeldBack channels={held} />
                  <Failures tasks={failures} />
                </div>
                {names.total > 0 && (
                  <Card title="Tasks by name">
                    <Table rows={names.rows} columns={NAME_COLUMNS} id={({ name }) => name} />
                    <Pager page="" query={query} slice={names} />
                  </Card>
                )}
              </>
            )}
          </Await>
        </>
      )}
    </>
  );
}
