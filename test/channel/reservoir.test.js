import { describe, expect, it } from 'vitest';
import { Manager } from '../../src/index.ts';
import { outcome, recorder, tick, useClock } from '../clock.js';
import { execute } from '../programs.js';

const oneEach = (interval) => ({ reservoir: 1, reservoirRefreshAmount: 1, reservoirRefreshInterval: interval });

describe('on the controlled clock', () => {
  useClock();

  it('spends nothing of a refill on a task that was cancelled while it waited', async () => {
    const manager = new Manager({ config: false, limiter: oneEach(10_000) });
    const { order, work } = recorder();
    manager.run(work('first'));
    outcome(manager.run(work('cancelled')));
    await tick(1000);
    manager.channel().clear();
    await tick(10_000);
    manager.run(work('next'));
    await tick(100);
    expect(order).toEqual(['first', 'next']);
  });

  it('is not refilled by giving the same options again', async () => {
    const manager = new Manager({ config: false });
    const { order, work } = recorder();
    for (const name of ['first', 'second']) {
      manager.addChannel({ limiter: oneEach(10_000) });
      manager.run(work(name));
      await tick(1000);
    }
    expect(order).toEqual(['first']);
  });
});

it('lets the process end once the task that waited for a refill is cancelled', async () => {
  const run = await execute(`
    const manager = new Manager({ limiter: ${JSON.stringify(oneEach(3_600_000))} });
    await manager.run(() => {});
    await manager.run(() => {}, { signal: AbortSignal.timeout(100) }).catch((error) => console.log(error.name));`);
  expect(run).toMatchObject({ code: 0, stdout: 'AbortError\n', stderr: '' });
});
