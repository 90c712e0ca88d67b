import { createContext } from 'preact';
import { useContext, useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import type { TaskStatus } from '../../task/entry.ts';
import { APPLIES_TO, type TaskAction } from '../task-actions.ts';
import { changes, request, type View } from './api.ts';
import { capital, plural } from './format.ts';
import type { Params, Query } from './route.ts';
import { Signal, useSignal } from './signal.ts';

interface Question {
  title: string;
  text: string;
  yes: string;
  danger: boolean;
  answer(yes: boolean): void;
}

export const ReadOnly = createContext(true);
const toast = new Signal<{ text: string; failed?: boolean } | undefined>(undefined);
const question = new Signal<Question | undefined>(undefined);

const TASK_ACTIONS = Object.keys(APPLIES_TO) as TaskAction[];
const DONE = { retry: 'Retried', resume: 'Resumed', pause: 'Paused', cancel: 'Cancelled' };
const EFFECT = {
  retry: 'Failed and cancelled tasks get a new set of attempts. Retrying ones skip their backoff.',
  resume: 'They run again as their limits allow.',
  pause: 'They wait until they are resumed. Running ones are aborted, and use no attempt.',
  cancel: 'Running work is aborted and children are cancelled too. A cancelled task can be retried.',
};

const ask = (asked: Omit<Question, 'answer'>) =>
  new Promise<boolean>((answer) => {
    question.value = { ...asked, answer };
  });

/** Resolves with the number of things that it applied to. */
async function act(params: Params): Promise<number> {
  try {
    return (await request<{ count: number }>('POST', params)).count;
  } finally {
    changes.value++;
  }
}

/** `run` resolves with what to tell the user. */
function Action(props: { title: string; label?: string; run(): Promise<string | undefined> }) {
  const [busy, setBusy] = useState(false);
  if (useContext(ReadOnly)) return null;
  const click = async () => {
    if (busy) return;
    setBusy(true);
    try {
      const text = await props.run();
      if (text) toast.value = { text };
    } catch (error) {
      toast.value = { text: (error as Error).message, failed: true };
    }
    setBusy(false);
  };
  // Not `disabled`, which would drop the keyboard's focus.
  return (
    <button type="button" aria-label={props.label} aria-disabled={busy} onClick={click}>
      {props.title}
    </button>
  );
}

export function TaskActions({ id, status }: { id: string; status: TaskStatus }) {
  const run = async (action: TaskAction) => {
    const asked = { title: `Cancel task ${id}?`, text: EFFECT.cancel, yes: 'Cancel the task', danger: true };
    if (action === 'cancel' && !(await ask(asked))) return undefined;
    const count = await act({ on: 'task', action, id });
    return count > 0 ? `${DONE[action]} task ${id}.` : `Task ${id} had moved on, so nothing was changed.`;
  };
  return (
    <>
      {TASK_ACTIONS.filter((action) => APPLIES_TO[action].includes(status)).map((action) => (
        <Action
          key={action === 'resume' ? 'pause' : action}
          title={capital(action)}
          label={`${capital(action)} task ${id}`}
          run={() => run(action)}
        />
      ))}
    </>
  );
}

export function FilterActions({ filters }: { filters: Query }) {
  const run = async (action: TaskAction) => {
    const { count } = await request<View<'count'>>('GET', { ...filters, view: 'count', action });
    if (count === 0) return `There is no task to ${action} here.`;
    const yes = `${capital(action)} ${plural(count, 'task')}`;
    const given = Object.entries(filters).flatMap(([name, value]) => (value ? `${name} “${value}”` : []));
    const scope = given.length > 0 ? `This covers every page of tasks with ${given.join(', ')}.` : 'No filter is set.';
    const text = `${scope} ${EFFECT[action]}`;
    if (!(await ask({ title: `${yes}?`, text, yes, danger: action === 'cancel' }))) return undefined;
    return `${DONE[action]} ${plural(await act({ ...filters, on: 'tasks', action }), 'task')}.`;
  };
  const applies = (action: TaskAction) => !filters.status || APPLIES_TO[action].includes(filters.status as TaskStatus);
  return (
    <>
      {TASK_ACTIONS.filter(applies).map((action) => (
        <Action key={action} title={`${capital(action)} all`} run={() => run(action)} />
      ))}
    </>
  );
}

export function PauseAction({ paused, what, target }: { paused: boolean; what: string; target: Params }) {
  const action = paused ? 'resume' : 'pause';
  const run = async () =>
    (await act({ ...target, action })) > 0 ? `${DONE[action]} ${what}.` : `There is no ${what} any more.`;
  return <Action title={capital(action)} label={`${capital(action)} ${what}`} run={run} />;
}

export function PauseEverything({ paused }: { paused: boolean }) {
  const action = paused ? 'resume' : 'pause';
  const run = async () => {
    const text = 'No worker starts a task until you resume. Running tasks go on.';
    if (!paused && !(await ask({ title: 'Pause everything?', text, yes: 'Pause', danger: true }))) return undefined;
    await act({ on: 'everything', action });
    return `${DONE[action]} everything.`;
  };
  return <Action title={`${capital(action)} everything`} run={run} />;
}

export function Confirmation() {
  const asked = useSignal(question);
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    if (!asked || !dialog.current) return;
    dialog.current.returnValue = '';
    dialog.current.showModal();
  }, [asked]);
  return (
    <dialog
      ref={dialog}
      aria-labelledby="question"
      onClose={() => asked?.answer(dialog.current?.returnValue === 'yes')}
    >
      <h2 id="question">{asked?.title}</h2>
      <p>{asked?.text}</p>
      <div class="buttons">
        <button type="button" onClick={() => dialog.current?.close()}>
          Go back
        </button>
        <button type="button" class={asked?.danger ? 'danger' : 'primary'} onClick={() => dialog.current?.close('yes')}>
          {asked?.yes}
        </button>
      </div>
    </dialog>
  );
}

export function Toast() {
  const shown = useSignal(toast);
  useEffect(() => {
    if (!shown) return;
    const hide = () => {
      toast.value = undefined;
    };
    const timer = setTimeout(hide, shown.failed ? 15_000 : 5000);
    return () => clearTimeout(timer);
  }, [shown]);
  return (
    <output class="toast">{shown && <span class={shown.failed ? 'failed' : undefined}>{shown.text}</span>}</output>
  );
}
