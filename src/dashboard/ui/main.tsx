import { render } from 'preact';
import { useEffect, useMemo, useRef } from 'preact/hooks';
import { Confirmation, ReadOnly, Toast } from './actions.tsx';
import { keepToken, live, locked, token, useView } from './api.ts';
import { compact, followClock } from './format.ts';
import { Channels } from './pages/channels.tsx';
import { Overview } from './pages/overview.tsx';
import { Schedules } from './pages/schedules.tsx';
import { TaskPage } from './pages/task.tsx';
import { Tasks } from './pages/tasks.tsx';
import { Workers } from './pages/workers.tsx';
import { Await, Badge, Empty } from './parts.tsx';
import { link, useRoute } from './route.ts';
import { SignIn } from './sign-in.tsx';
import { useSignal } from './signal.ts';

const PAGES = [
  { page: '', title: 'Overview', Page: Overview },
  { page: 'channels', title: 'Channels', Page: Channels },
  { page: 'tasks', title: 'Tasks', Page: Tasks },
  { page: 'schedules', title: 'Schedules', Page: Schedules },
  { page: 'workers', title: 'Workers', Page: Workers },
] as const;

function Dashboard() {
  const { page, query } = useRoute();
  const summary = useView('summary');
  const isLive = useSignal(live);
  const { data, error } = summary;
  const section = PAGES.find((each) => each.page === (page === 'task' ? 'tasks' : page));
  const title = page === 'task' ? `Task ${query.id}` : (section?.title ?? 'Not found');
  const Page = page === 'task' ? TaskPage : section?.Page;
  useMemo(() => data && followClock(data.now), [data]);

  const arrived = useRef(false);
  useEffect(() => {
    document.title = `${title} · taskager`;
    // As a page load would, for keyboards and screen readers.
    if (arrived.current) document.querySelector('h1')?.focus({ preventScroll: true });
    arrived.current = true;
  }, [title]);
  useEffect(() => scrollTo(0, 0), [title, query.from, query.after, query.before]);

  const toggle = () => {
    live.value = !isLive;
  };
  return (
    <ReadOnly.Provider value={data?.readOnly ?? true}>
      <header class="top">
        <a class="brand" href={link('')}>
          taskager
        </a>
        <nav aria-label="Sections">
          {PAGES.map((each) => (
            <a key={each.page} href={link(each.page)} aria-current={each === section ? 'page' : undefined}>
              {each.title}
              {each.page && data && data.sizes[each.page] > 0 && (
                <span class="count">{compact(data.sizes[each.page])}</span>
              )}
            </a>
          ))}
        </nav>
        <div class="buttons">
          {data?.readOnly && <Badge tone="plain">read-only</Badge>}
          <button type="button" aria-pressed={isLive} title="Refresh by itself" onClick={toggle}>
            <span class={`dot ${error ? 'bad' : isLive ? 'good' : 'plain'}`} />
            {!isLive ? 'Frozen' : error ? 'Offline' : 'Live'}
          </button>
          {token && (
            <button type="button" onClick={() => keepToken('')}>
              Sign out
            </button>
          )}
        </div>
      </header>
      <main class={error && 'offline'}>
        <Await view={summary}>
          {(loaded) => (
            <>
              {loaded.paused && <p class="notice held">Everything is paused. No task starts until it is resumed.</p>}
              <div class="page">
                {Page ? (
                  <Page key={title} query={query} summary={loaded} />
                ) : (
                  <Empty title="There is no such page">Choose one above.</Empty>
                )}
              </div>
            </>
          )}
        </Await>
      </main>
      <Confirmation />
      <Toast />
    </ReadOnly.Provider>
  );
}

const App = () => (useSignal(locked) ? <SignIn /> : <Dashboard />);

render(<App />, document.getElementById('app') as HTMLElement);
