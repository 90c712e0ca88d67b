import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { expect, onTestFinished, test } from 'vitest';
import { Manager } from '../../src/index.ts';

const NAMES = 'taskQueued taskStarted taskProgress attemptEnded taskRetry taskDone taskFailed taskRemoved'.split(' ');

function listen() {
  const manager = new Manager({ config: false, backoff: 0 });
  const heard = [];
  for (const name of NAMES) {
    const hear = (message) => message.manager === manager && heard.push(message.error ? `${name}!` : name);
    subscribe(`taskager:${name}`, hear);
    onTestFinished(() => unsubscribe(`taskager:${name}`, hear));
  }
  onTestFinished(() => manager.stop());
  return { manager, heard: () => heard.join(' ') };
}

const flaky = (task) => (task.attempt === 1 ? Promise.reject(new Error('no')) : task.setProgress(50));

test.each([
  ['a function', (manager) => manager.run(flaky, { attempts: 2 })],
  ['a named task', async (manager) => manager.result(await manager.use('flaky', flaky).add('flaky'))],
])('subscribers hear of %s without any listener', async (_, run) => {
  const { manager, heard } = listen();
  await run(manager);
  expect(heard()).toBe('taskQueued taskStarted attemptEnded! taskRetry taskStarted taskProgress attemptEnded taskDone');
});

test('they hear of a stored task that is cancelled while it waits', async () => {
  const { manager, heard } = listen();
  await manager.cancelTask(await manager.add('nobody'));
  await manager.stop();
  expect(heard()).toBe('taskQueued taskRemoved');
});

test('each stage of a workflow has its end', async () => {
  const { manager, heard } = listen();
  manager.use({ parent: (task, next) => (task.stage ? 1 : next([{ name: 'child' }])), child: () => 1 });
  await manager.result(await manager.add('parent'));
  expect(
    heard()
      .match(/taskStarted|attemptEnded/g)
      .join(' '),
  ).toBe(Array(3).fill('taskStarted attemptEnded').join(' '));
});
