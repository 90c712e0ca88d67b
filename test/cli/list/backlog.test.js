import { afterEach, expect, test, vi } from 'vitest';
import { Backlog } from '../../../src/cli/list/backlog.ts';

afterEach(() => vi.unstubAllEnvs());

/** Feeds a list as `fetch` does, and finishes the oldest URL whenever reading must wait. */
function drive(list) {
  const started = [];
  let finished = 0;
  const backlog = new Backlog({ perHost: 4, total: 500, hosts: 100 }, (url, host) => started.push([url, host]));
  const finishOne = () => backlog.finished(started[finished++][1]);
  let mostOpen = 0;
  for (const [url, host] of list) {
    while (backlog.full) finishOne();
    backlog.add(url, host);
    mostOpen = Math.max(mostOpen, started.length - finished);
  }
  const finishedWhileReading = finished;
  while (!backlog.empty) finishOne();
  expect(backlog.size()).toBe(0);
  backlog.close();
  return { mostOpen, finishedWhileReading, byHost: started.sort(([, a], [, b]) => a - b) };
}

const sorted = (hosts, each) =>
  Array.from({ length: hosts * each }, (_, index) => [`é${index}`, String(Math.floor(index / each))]);

test('reads past the surplus of a host, and gives every URL once and in order', () => {
  const list = sorted(5, 3001);
  expect(drive(list)).toEqual({ mostOpen: 20, finishedWhileReading: 0, byHost: list });
});

test('bounds what is open when every URL has its own host', () => {
  const list = sorted(5000, 1);
  expect(drive(list)).toMatchObject({ mostOpen: 100, byHost: list });
});

test('with no temporary folder, reads less far ahead and loses nothing', () => {
  for (const name of ['TMPDIR', 'TEMP']) vi.stubEnv(name, '/no/such/folder');
  const list = sorted(5, 3001);
  const { byHost, finishedWhileReading } = drive(list);
  expect(byHost).toEqual(list);
  expect(finishedWhileReading).toBeGreaterThan(14_000);
});
