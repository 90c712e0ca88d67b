import type { NamedTasks } from '../named/named-tasks.ts';
import { decode, encode, storableName } from '../store/json.ts';
import { allRecords, readRecords } from '../store/records.ts';
import type { State } from './types.ts';

type Kept = { value: unknown } | { date: number };

const unwrap = (kept: Kept | undefined): unknown => (kept && 'date' in kept ? new Date(kept.date) : kept?.value);
const idOf = (key: unknown): string => `state:${storableName(key, "A state's key")}`;

export function stateOn(named: () => NamedTasks, maxPayload: number): State {
  return {
    async get<T>(key: string) {
      const id = idOf(key);
      return unwrap((await named().read((tx) => readRecords<Kept>(tx, [id], 'none'))).get(id)) as T | undefined;
    },
    async set(key, value) {
      const id = idOf(key);
      const text = encode(value instanceof Date ? value.getTime() : value, 'value', maxPayload);
      const data = JSON.stringify({ [value instanceof Date ? 'date' : 'value']: decode(text) });
      await named().write(({ tx }) =>
        text === null ? tx.deleteRecords([id]) : tx.putRecords([{ id, kind: 'state', data, due: null }], 'replace'),
      );
    },
  };
}

export async function readState(named: NamedTasks): Promise<[string, unknown][]> {
  return [...(await named.read((tx) => allRecords<Kept>(tx, 'state')))].map(([key, kept]) => [key, unwrap(kept)]);
}
