import type { ComponentChildren } from 'preact';
import type { TaskStatus } from '../../task/entry.ts';
import type { Loaded } from './api.ts';
import { absolute, number, relative } from './format.ts';
import { link, type Query } from './route.ts';

export type Tone = 'good' | 'busy' | 'warn' | 'bad' | 'held' | 'plain';
type Children = { children?: ComponentChildren };

const TONES: Record<TaskStatus, Tone> = {
  pending: 'plain',
  running: 'busy',
  retrying: 'warn',
  paused: 'held',
  suspended: 'held',
  completed: 'good',
  failed: 'bad',
  skipped: 'plain',
  cancelled: 'plain',
};
export const STATUSES = Object.keys(TONES) as TaskStatus[];

export const Badge = ({ tone, children }: { tone: Tone } & Children) => <span class={`badge ${tone}`}>{children}</span>;
export const Status = ({ status }: { status: TaskStatus }) => <Badge tone={TONES[status]}>{status}</Badge>;
export const None = () => <span class="faint">–</span>;
export const Time = ({ at }: { at: number | null }) =>
  at === null ? <None /> : <time title={absolute(at)}>{relative(at)}</time>;
export const Count = ({ value, href }: { value: number; href?: string }) =>
  value === 0 ? <span class="faint">0</span> : href ? <a href={href}>{number(value)}</a> : <span>{number(value)}</span>;

export function Heading({ title, children }: { title: ComponentChildren } & Children) {
  return (
    <header class="heading">
      <h1 tabIndex={-1}>{title}</h1>
      <div class="buttons">{children}</div>
    </header>
  );
}

export function Card({ title, aside, children }: { title?: string; aside?: ComponentChildren } & Children) {
  return (
    <section class="card" aria-label={title}>
      {title && (
        <header>
          <h2>{title}</h2>
          {aside}
        </header>
      )}
      {children}
    </section>
  );
}

export function Empty({ title, code, children }: { title: string; code?: string } & Children) {
  return (
    <div class="empty">
      <strong>{title}</strong>
      <p>{children}</p>
      {code && <pre>{code}</pre>}
    </div>
  );
}

export function Meter({ share, label }: { share: number; label: string }) {
  const percent = Math.round(100 * Math.min(Math.max(share, 0), 1));
  return (
    <span class="meter">
      <progress max={100} value={percent} aria-label={label} />
      <span>{percent}%</span>
    </span>
  );
}

/** Shows a view once it has come, and what went wrong with it. */
export function Await<T>({ view, children }: { view: Loaded<T>; children: (data: T) => ComponentChildren }) {
  return (
    <>
      {view.error && (
        <p class="notice bad" role="alert">
          {view.error} {view.data !== undefined && 'What you see is from before that.'}
        </p>
      )}
      {view.data !== undefined ? children(view.data) : !view.error && <p class="loading">Loading…</p>}
    </>
  );
}

export interface Column<T> {
  title: string;
  /** `main` leads its row on a narrow screen, and `wide` takes the space that is left. */
  kind?: 'main' | 'number' | 'wide' | 'actions';
  cell(row: T): ComponentChildren;
}

export function Table<T>({
  rows,
  columns,
  id,
}: {
  rows: T[];
  columns: Column<T>[];
  id(row: T, index: number): string;
}) {
  return (
    <div class="scroll">
      <table>
        <thead>
          <tr>
            {columns.map(({ title, kind }) => (
              <th key={title} scope="col" class={kind}>
                <span class={kind === 'actions' ? 'unseen' : undefined}>{title}</span>
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map((row, index) => (
            <tr key={id(row, index)}>
              {columns.map(({ title, kind, cell }) => (
                <td key={title} class={kind} data-title={title}>
                  {cell(row)}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

export function Tabs({ label, tabs }: { label: string; tabs: Tab[] }) {
  return (
    <nav class="tabs" aria-label={label}>
      {tabs.map(({ title, href, current, count }) => (
        <a key={title} href={href} aria-current={current || undefined}>
          {title} {count !== undefined && <span class="count">{number(count)}</span>}
        </a>
      ))}
    </nav>
  );
}

interface Tab {
  title: string;
  href: string;
  current: boolean;
  count?: number;
}

export function Step({ href, children }: { href: string | false } & Children) {
  return (
    <a class="button" href={href || undefined} aria-disabled={!href}>
      {children}
    </a>
  );
}

interface Slice {
  rows: unknown[];
  from: number;
  size: number;
  total: number;
}

export function Pager({ page, query, slice }: { page: string; query: Query; slice: Slice }) {
  const { rows, from, size, total } = slice;
  if (total <= size) return null;
  return (
    <nav class="pager" aria-label="Pages">
      <span>
        {number(from + 1)}–{number(from + rows.length)} of {number(total)}
      </span>
      <Step href={from > 0 && link(page, { ...query, from: Math.max(from - size, 0) || null })}>Previous</Step>
      <Step href={from + size < total && link(page, { ...query, from: from + size })}>Next</Step>
    </nav>
  );
}
