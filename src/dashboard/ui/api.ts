import { useEffect, useState } from 'preact/hooks';
import type { Views } from '../views.ts';
import { encode, type Params } from './route.ts';
import { Signal } from './signal.ts';

export type View<N extends keyof Views> = Awaited<ReturnType<Views[N]>>;

const REFRESH = 2000;
const PATIENCE = 30_000;
const TOKEN_KEY = `taskager-token:${location.pathname.replace(/\/$/, '')}`;

/** Whether the server asks for a token that the page lacks. */
export const locked = new Signal(false);
export const live = new Signal(true);
/** Counts the actions taken here. Each makes every view load again. */
export const changes = new Signal(0);

// Not a cookie, which every other port of the host would be sent too.
export let token = inStorage((storage) => storage.getItem(TOKEN_KEY)) ?? '';

function inStorage<T>(use: (storage: Storage) => T): T | undefined {
  try {
    return use(localStorage);
  } catch {
    // The browser forbids it, so the token lasts as long as the page.
    return undefined;
  }
}

export function keepToken(given: string): void {
  token = given;
  inStorage((storage) => (given ? storage.setItem(TOKEN_KEY, given) : storage.removeItem(TOKEN_KEY)));
  locked.value = given === '';
}

export async function request<T>(method: 'GET' | 'POST', params: Params, key = token): Promise<T> {
  const response = await fetch(`${location.origin}${location.pathname}?${encode(params)}`, {
    method,
    headers: { 'x-taskager': `token=${encodeURIComponent(key)}` },
    signal: method === 'GET' ? AbortSignal.timeout(PATIENCE) : null,
  }).catch(() => {
    throw new Error('The dashboard’s server does not answer.');
  });
  if (response.status === 401) locked.value = true;
  if (response.headers.get('content-type')?.startsWith('application/json') && response.ok) return response.json();
  const plain = response.headers.get('content-type')?.startsWith('text/plain');
  throw new Error(plain ? (await response.text()).trim() : `Unexpected answer (${response.status}). Reload the page.`);
}

export interface Loaded<T> {
  /** The latest answer. It stays through an error, and until the answer for new parameters comes. */
  data?: T;
  error?: string;
}

/** Loads a view and keeps it fresh while the page is in sight. */
export function useView<N extends keyof Views>(view: N, params: Params = {}): Loaded<View<N>> {
  const [state, setState] = useState<Loaded<View<N>> & { key?: string }>({});
  const key = encode({ ...params, view });
  useEffect(() => {
    let timer: number | undefined;
    let latest = 0;
    const load = async () => {
      clearTimeout(timer);
      const [turn, began] = [++latest, performance.now()];
      const loaded: Loaded<View<N>> = await request<View<N>>('GET', { ...params, view }).then(
        (data) => ({ data }),
        (error: Error) => ({ error: error.message }),
      );
      if (turn !== latest) return;
      setState((before) => ({ key, data: before.key === key ? before.data : undefined, ...loaded }));
      // A slow query is repeated less often, so that an open page takes a small share of the store's time.
      timer = window.setTimeout(refresh, Math.min(Math.max(REFRESH, 10 * (performance.now() - began)), PATIENCE));
    };
    const refresh = () => void (live.value && !document.hidden && load());
    const unlisten = [changes.listen(load), live.listen(refresh)];
    document.addEventListener('visibilitychange', refresh);
    load();
    return () => {
      latest = -1;
      clearTimeout(timer);
      for (const each of unlisten) each();
      document.removeEventListener('visibilitychange', refresh);
    };
  }, [key]);
  return state;
}
