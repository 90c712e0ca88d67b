import { expect, test } from 'vitest';
import { folder, taskager } from './harness.js';

test('npm start crawls the demo sites to the end, through the 429s', async () => {
  const { status, records, stderr } = await taskager([], { script: 'demo/start.js' });
  expect(status).toBe(0);
  expect(records).toHaveLength(59);
  const rest = records.filter((record) => record.status !== 200).map(({ url }) => new URL(url).pathname);
  expect(rest.sort()).toEqual(['/lost', '/private/drafts']);
  expect(stderr).toContain('What the servers saw');
});

test('npm start with arguments is the command line, in the folder where it was typed', async () => {
  const env = { npm_lifecycle_event: 'start', INIT_CWD: folder({ list: 'hello' }) };
  const { status, stderr } = await taskager(['fetch', 'list'], { script: 'demo/start.js', env });
  expect(status).toBe(1);
  expect(stderr).toContain('list, line 1: not a URL');
});
