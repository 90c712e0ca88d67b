import { createReadStream, fstatSync, openSync, statSync } from 'node:fs';
import type { Readable } from 'node:stream';
import type { RequestFlags } from '../flags.ts';
import { Backlog } from '../list/backlog.ts';
import { fingerprint } from '../list/fingerprint.ts';
import { readUrlList } from '../list/url-list.ts';
import { plural } from '../report/format.ts';
import { Run } from '../run.ts';
import type { StoredVisits } from '../stored/stored-visits.ts';
import { UsageError } from '../usage-error.ts';

const URLS_IN_MEMORY = 10_000;
const HOSTS_IN_MEMORY = 2000;
const URLS_PER_HOST = 16;

function openList(file: string, out: string | undefined): Readable {
  let fd: number;
  try {
    fd = file === '-' ? 0 : openSync(file, 'r');
  } catch (error) {
    const hint = /^https?:\/\//i.test(file) ? '; fetch takes a file of URLs, or - for standard input' : '';
    throw new Error(`cannot read the list: ${(error as Error).message}${hint}`, { cause: error });
  }
  const list = fstatSync(fd);
  if (list.isDirectory()) throw new Error(`cannot read the list: ${file} is a directory`);
  const results = out === undefined || out === '-' ? fstatSync(1) : statSync(out, { throwIfNoEntry: false });
  if (list.isFile() && results?.ino === list.ino && results.dev === list.dev) {
    throw new UsageError('the results would overwrite the list; write them to another file');
  }
  return file === '-' ? process.stdin : createReadStream(file, { fd });
}

type Add = (url: string, host: string) => Promise<void> | undefined;

/** Gives `add` each URL of the list, and returns a last word on the lines that held none. */
async function readList(run: Run, source: Readable, name: string, add: Add): Promise<string | undefined> {
  let urls = 0;
  let mistakes = 0;
  run.signal.addEventListener('abort', () => source.destroy());
  for await (const entries of readUrlList(source)) {
    for (const entry of entries) {
      if (run.signal.aborted) return undefined;
      if ('url' in entry) {
        urls++;
        const room = add(entry.url, entry.host);
        if (room) await room;
      } else {
        mistakes++;
        run.warn(`${name}, line ${entry.line}: ${entry.problem}: ${entry.text}`);
      }
    }
  }
  if (urls === 0 && mistakes > 0) throw new Error(`${name} holds no URL`);
  return mistakes > 0 ? `${plural(mistakes, 'line')} of ${name} held no URL` : undefined;
}

function fetchInMemory(run: Run, source: Readable, name: string): Promise<void> {
  const perHost = Math.min(Math.max(URLS_PER_HOST, 2 * run.concurrency), URLS_IN_MEMORY);
  const backlog = new Backlog({ perHost, total: URLS_IN_MEMORY, hosts: HOSTS_IN_MEMORY }, (url, host) =>
    run.visit({ url }, ({ record }) => {
      run.write(record);
      backlog.finished(host);
    }),
  );
  run.progress.backlog = (host) => backlog.size(host);
  run.signal.addEventListener('abort', () => backlog.close());
  const room = async (): Promise<void> => {
    while (backlog.full && !run.signal.aborted) await backlog.changed();
  };

  return run.through(async () => {
    const mistakes = await readList(run, source, name, (url, host) => {
      backlog.add(url, host);
      return backlog.full ? room() : undefined;
    });
    while (!backlog.empty) await backlog.changed();
    if (mistakes) run.warn(mistakes);
  });
}

/** A list is known by its bytes, and a URL by its place in the list. */
async function fetchStored(run: Run, stored: StoredVisits, source: Readable, name: string): Promise<void> {
  const { digest, copy } = await fingerprint(source);
  let listed = 0;
  let answered = 0;
  const feed = async (): Promise<void> => {
    const mistakes = await readList(run, copy, name, (url) => stored.request(String(++listed), { url }));
    if (mistakes) run.warn(mistakes);
  };
  await run.through(feed, {
    command: 'fetch',
    identity: digest,
    visited({ record }) {
      answered++;
      run.write(record);
    },
    owed: () => listed - answered,
  });
}

export async function fetchList(file: string, flags: RequestFlags): Promise<void> {
  const source = openList(file, flags.out);
  const name = file === '-' ? 'standard input' : file;
  const run = new Run(flags, { crawling: false });
  await (run.stored ? fetchStored(run, run.stored, source, name) : fetchInMemory(run, source, name));
}
