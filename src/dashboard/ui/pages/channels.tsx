import { useLayoutEffect, useRef } from 'preact/hooks';
import { PauseAction } from '../actions.tsx';
import { useView, type View } from '../api.ts';
import { absolute, duration, number, relative } from '../format.ts';
import { Await, Badge, Card, type Column, Empty, Heading, Meter, None, Pager, Table, Tabs } from '../parts.tsx';
import { link } from '../route.ts';
import type { PageProps } from './props.ts';

type Channel = View<'channels'>['rows'][number];

const REASONS = {
  ratelimit: ['Ratelimit', 'busy', 'Its ratelimit spaces the starts.'],
  limits: ['Limits', 'busy', 'It has used all the starts of a window.'],
  concurrency: ['Concurrency', 'busy', 'All its slots are taken.'],
  backoff: ['Backoff', 'warn', 'It was asked to start nothing for a while.'],
  paused: ['Paused', 'held', 'It starts nothing until it is resumed.'],
  handler: ['No handler', 'bad', 'No live worker has a handler for its tasks.'],
  workers: ['Busy workers', 'warn', 'Every worker that could run its tasks is busy.'],
} as const;

export function WaitingFor({ channel: { waitingFor, until } }: { channel: Channel }) {
  if (waitingFor === null) return <None />;
  const [title, tone, meaning] = REASONS[waitingFor];
  const ends = until === null ? '' : relative(until);
  return (
    <span class="reason" title={until === null ? meaning : `${meaning} Until ${absolute(until)}.`}>
      <Badge tone={tone}>{title}</Badge>
      {ends.startsWith('in ') && (
        <span class="muted">
          {' '}
          {waitingFor === 'backoff' ? 'ends' : 'next'} {ends}
        </span>
      )}
    </span>
  );
}

function limitsOf({ ratelimit, concurrency, limits }: Channel): string[] {
  return [
    ...(ratelimit ? [`1 every ${duration(ratelimit)}`] : []),
    ...limits.map(({ count, per }) => `${number(count)} per ${duration(per)}`),
    ...(concurrency === null ? [] : [`${number(concurrency)} at once`]),
  ];
}

const COLUMNS: Column<Channel>[] = [
  { title: 'Channel', kind: 'main', cell: ({ name }) => <a href={link('tasks', { channel: name })}>{name}</a> },
  { title: 'Waiting', kind: 'number', cell: ({ waiting }) => number(waiting) },
  { title: 'Running', kind: 'number', cell: ({ running }) => number(running) },
  { title: 'Limit', cell: (channel) => limitsOf(channel).join(', ') || <span class="muted">none</span> },
  { title: 'Used', cell: ({ used }) => (used === null ? <None /> : <Meter share={used} label="Limit used" />) },
  { title: 'Waiting for', cell: (channel) => <WaitingFor channel={channel} /> },
  {
    title: 'Actions',
    kind: 'actions',
    cell: ({ name, paused }) => (
      <PauseAction paused={paused} what={`channel ${name}`} target={{ on: 'channel', name }} />
    ),
  },
];

export function Channels({ query }: PageProps) {
  const { search, waitingFor, from } = query;
  const view = useView('channels', { search, waitingFor, from });
  const field = useRef<HTMLInputElement>(null);
  // While it is typed in, the field is ahead of the address.
  useLayoutEffect(() => {
    if (field.current && field.current !== document.activeElement) field.current.value = search ?? '';
  }, [search]);
  const reasons = view.data?.reasons ?? {};
  const tabs = [
    { title: 'All', href: link('channels', { search }), current: !waitingFor, count: view.data?.found },
    ...Object.entries(REASONS)
      .filter(([reason]) => reason === waitingFor || reasons[reason])
      .map(([reason, [title]]) => ({
        title,
        href: link('channels', { search, waitingFor: reason }),
        current: reason === waitingFor,
        count: reasons[reason] ?? 0,
      })),
  ];
  return (
    <>
      <Heading title="Channels">
        <input
          type="search"
          aria-label="Find a channel"
          placeholder="Find a channel"
          ref={field}
          onInput={(event) => location.replace(link('channels', { waitingFor, search: event.currentTarget.value }))}
        />
      </Heading>
      <Tabs label="Waiting for" tabs={tabs} />
      <Await view={view}>
        {(slice) => (
          <Card>
            {slice.total > 0 ? (
              <Table rows={slice.rows} columns={COLUMNS} id={({ name }) => name} />
            ) : search || waitingFor ? (
              <Empty title="No channel matches">Try a shorter part of its name, or another tab.</Empty>
            ) : (
              <Empty title="No channels" code="manager.addChannel({ channel: 'api', ratelimit: '200ms' });">
                A channel shows here while it has unfinished tasks, or settings of its own.
              </Empty>
            )}
            <Pager page="channels" query={query} slice={slice} />
          </Card>
        )}
      </Await>
    </>
  );
}
