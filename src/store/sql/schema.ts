import { StoreError } from '../../errors.ts';

export type ColumnType = 'id' | 'integer' | 'real' | 'name' | 'json';

export const TASKS = 'taskager_tasks';
export const LINKS = 'taskager_links';
export const MARKERS = 'taskager_markers';
export const RECORDS = 'taskager_records';
export const FORMAT = 'taskager_format';

/** The type of each column of today's format. One name has one type in every table. */
export const COLUMNS: Record<string, ColumnType> = Object.fromEntries(
  Object.entries({
    id: 'parent needed waiter id',
    integer: 'priority urgency ready attempt attempts lost refusals stage waits',
    real: 'due earliest lease progress created started finished',
    name: 'name channel home status holder uniq tag schedule kind',
    json: 'controls errors payload result context needs data',
  }).flatMap(([type, names]) => names.split(' ').map((name) => [name, type as ColumnType])),
);

/** How one database spells a table. */
export interface Spelling extends Record<ColumnType, string> {
  /** A primary key that counts up and never gives a number twice. */
  serial: string;
  /** A record's id, which is a little longer than a name. */
  key: string;
  tableOptions: string;
  /** Without them, an index that would be partial has all rows, and is led by `lead` where that is given. */
  partialIndexes: boolean;
}

interface Index {
  name: string;
  columns: string;
  where?: string;
  lead?: string;
  unique?: boolean;
}

function table(spell: Spelling, name: string, columns: string, indexes: Index[] = []): string[] {
  const create = (body: string[]): string =>
    `CREATE TABLE IF NOT EXISTS ${name} (${body.join(', ')})${spell.tableOptions}`;
  const kind = (index: Index): string => (index.unique ? 'UNIQUE INDEX' : 'INDEX');
  if (!spell.partialIndexes) {
    // MySQL commits each statement by itself, so a table must come whole.
    const inline = (index: Index): string =>
      `${kind(index)} ${name}_${index.name} (${index.lead ?? ''}${index.columns})`;
    return [create([columns, ...indexes.map(inline)])];
  }
  const apart = (index: Index): string =>
    `CREATE ${kind(index)} ${name}_${index.name} ON ${name} (${index.columns})${index.where ? ` WHERE ${index.where}` : ''}`;
  return [create([columns]), ...indexes.map(apart)];
}

function version1(spell: Spelling): string[] {
  const { serial, key, id, integer, real, name, json } = spell;
  const counter = `${integer} NOT NULL DEFAULT 0`;
  const lane = `name ${name} NOT NULL, channel ${name} NOT NULL, priority ${integer} NOT NULL`;
  const tasks = `id ${serial}, ${lane}, status ${name} NOT NULL, ready ${integer} NOT NULL,
    due ${real}, earliest ${real}, lease ${real}, holder ${name},
    attempt ${integer} NOT NULL DEFAULT 1, attempts ${integer}, lost ${counter}, refusals ${counter},
    stage ${counter}, waits ${counter}, needed ${counter}, parent ${id}, uniq ${name}, tag ${name}, schedule ${name},
    progress ${real} NOT NULL DEFAULT 0, created ${real} NOT NULL, started ${real}, finished ${real},
    controls ${json}, errors ${json}, needs ${json}, context ${json}, result ${json}, payload ${json}`;
  const present = (column: string): Index => ({ name: column, columns: column, where: `${column} IS NOT NULL` });
  return [
    ...table(spell, TASKS, tasks, [
      { name: 'ready', columns: 'name, channel, priority, id', where: 'ready = 1', lead: 'ready, ' },
      { name: 'status', columns: 'status, due, name' },
      { ...present('uniq'), unique: true },
      ...['lease', 'parent', 'tag'].map(present),
    ]),
    ...table(spell, LINKS, `needed ${id} NOT NULL, waiter ${id} NOT NULL, PRIMARY KEY (needed, waiter)`, [
      { name: 'waiter', columns: 'waiter' },
    ]),
    ...table(
      spell,
      MARKERS,
      `id ${serial}, ${lane}, home ${name} NOT NULL, urgency ${integer} NOT NULL, due ${real} NOT NULL`,
      [
        { name: 'due', columns: 'name, due' },
        { name: 'home', columns: 'home, name' },
      ],
    ),
    ...table(
      spell,
      RECORDS,
      `id ${key} NOT NULL PRIMARY KEY, kind ${name} NOT NULL, due ${real}, data ${json} NOT NULL`,
      [{ name: 'due', columns: 'kind, due' }],
    ),
  ];
}

/** Step n makes format n + 1 of format n. A released step is never changed, and each must bear being run twice on MySQL. */
export const MIGRATIONS: ((spell: Spelling) => string[])[] = [version1];

/** Refuses a format that is newer than ours. */
export function checkVersion(version: number, where: string): void {
  if (version <= MIGRATIONS.length) return;
  const message = `${where} has format ${version}, and this taskager knows formats up to ${MIGRATIONS.length}. Upgrade taskager.`;
  throw new StoreError(message, 'UNUSABLE');
}

/** The statements that bring a store of this version up to date. */
export function migration(spell: Spelling, version: number): string[] {
  return MIGRATIONS.slice(version).flatMap((step, index) => [
    ...step(spell),
    ...table(spell, FORMAT, `version ${spell.integer} NOT NULL PRIMARY KEY`),
    `INSERT INTO ${FORMAT} (version) VALUES (${version + index + 1})`,
  ]);
}

export function noStoreAt(where: string): StoreError {
  return new StoreError(`There is no store at ${where}`, 'UNUSABLE');
}
