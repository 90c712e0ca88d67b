import { useLayoutEffect, useState } from 'preact/hooks';

export type Params = Record<string, string | number | null | undefined>;
export type Query = Partial<Record<string, string>>;

export function encode(params: Params): string {
  const given = Object.entries(params).filter(([, value]) => (value ?? '') !== '');
  return new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
}

/** Pages live in the fragment, so that the server need not know where it is mounted. */
export function link(page: string, params: Params = {}): string {
  const query = encode(params);
  return `#/${page}${query && `?${query}`}`;
}

export function useRoute(): { page: string; query: Query } {
  const [hash, setHash] = useState(location.hash);
  useLayoutEffect(() => {
    const follow = () => setHash(location.hash);
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);
  const [, page = '', query] = /^#\/([^?]*)\??(.*)/.exec(hash) ?? [];
  return { page, query: Object.fromEntries(new URLSearchParams(query)) };
}
