import { expect, test } from 'vitest';
import { robots } from '../../processors/index.ts';
import { Manager } from '../../src/index.ts';
import { site } from '../cli/harness.js';

test('with the rules known, nothing comes between a start and the next processor', async () => {
  const { url } = await site({ '/robots.txt': 'User-agent: *\nDisallow: /private' });
  const manager = new Manager({ config: false });
  let isAtOnce;
  manager.on('taskStarted', () => {
    isAtOnce = true;
    queueMicrotask(() => {
      isAtOnce = false;
    });
  });
  manager.addProcessor(robots()).addProcessor({ name: 'next', func: () => isAtOnce });
  expect(await manager.run({ url })).toBe(false);
  expect(await manager.run({ url })).toBe(true);
});
