import { createReadStream, fstatSync, openSync, statSync } from 'node:fs';
import type { Readable } from 'node:stream';
import type { RequestFlags } from '../flags.ts';
import { Backlog } from '../list/backlog.ts';
import { readUrlList } from '../list/url-list.ts';
import { plural } from '../report/format.ts';
import { Run } from '../run.ts';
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

export async function fetchList(file: string, flags: RequestFlags): Promise<void> {
  const source = openList(file, flags.out);
  const name = file === '-' ? 'standard input' : file;
  const run = new Run(flags, { crawling: false });
  const perHost = Math.min(Math.max(URLS_PER_HOST, 2 * run.concurrency), URLS_IN_MEMORY);
  const backlog = new Backlog({ perHost, total: URLS_IN_MEMORY, hosts: HOSTS_IN_MEMORY }, (url, host) =>
    run.visit({ url }, ({ record }) => {
      run.write(record);
      backlog.finished(host);
    }),
  );
  run.progress.backlog = (host) => backlog.size(host);
  run.signal.addEventListener('abort', () => {
    source.destroy();
    backlog.close();
  });

  await run.through(async () => {
    let urls = 0;
    let mistakes = 0;
    for await (const entries of readUrlList(source)) {
      for (const entry of entries) {
        while (backlog.full && !run.signal.aborted) await backlog.changed();
        if (run.signal.aborted) return;
        if ('url' in entry) {
          urls++;
          backlog.add(entry.url, entry.host);
        } else {
          mistakes++;
          run.warn(`${name}, line ${entry.line}: ${entry.problem}: ${entry.text}`);
        }
      }
    }
    if (urls === 0 && mistakes > 0) throw new Error(`${name} holds no URL`);
    while (!backlog.empty) await backlog.changed();
    if (mistakes > 0) run.warn(`${plural(mistakes, 'line')} of ${name} held no URL`);
  });
}
