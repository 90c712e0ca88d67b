import { expect, test } from 'vitest';
import { summary } from '../../../src/cli/report/summary.ts';
import { Tally } from '../../../src/cli/report/tally.ts';

test('a summary of very many hosts stays short, and still adds up', () => {
  const tally = new Tally();
  tally.add('busy', { status: 503, bytes: 1024 });
  tally.add('busy', { error: 'reset' });
  tally.retried('busy');
  for (let host = 0; host < 12_000; host++) tally.add(`h${host}`, { status: 200 });
  const lines = summary(tally, 'Finished')
    .split('\n')
    .map((line) => line.replace(/ +/g, ' '));
  expect(tally.hosts.size).toBe(10_000);
  expect(lines).toHaveLength(54);
  expect(lines[1]).toBe('busy 2 0 0 0 1 1 0 1 1.0 KiB');
  expect(lines.slice(-3, -1)).toEqual([
    'other hosts 11,951 11,951 0 0 0 0 0 0 0 B',
    'total 12,002 12,000 0 0 1 1 0 1 1.0 KiB',
  ]);
});
