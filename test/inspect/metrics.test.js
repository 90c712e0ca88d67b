import { spawnSync } from 'node:child_process';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Manager } from '../../src/index.ts';
import { Inspector } from '../../src/inspect/inspector.ts';
import { program } from '../services.js';
import { until } from '../store/stores.js';

const promtool = program('promtool');
const ODD = 'a"b\\c\n# d{e}';

function inspected(options) {
  const manager = new Manager({ config: false, backoff: 0, ...options }).on('taskFailed', () => {});
  onTestFinished(() => manager.stop({ timeout: 0 }));
  return { manager, inspector: new Inspector(manager) };
}

async function busy() {
  const { manager, inspector } = inspected();
  manager.use({ good: () => 1, bad: () => Promise.reject(new Error('no')), [ODD]: { handler: () => 1, channel: ODD } });
  await manager.addMany([{ name: 'good' }, { name: 'good' }, { name: 'bad' }, { name: ODD }]);
  await manager.idle();
  manager.addChannel({ channel: 'api', ratelimit: '1h' });
  for (let n = 0; n < 3; n++) manager.queue({ channel: 'api' });
  await until(() => manager.stats()[0] === 2);
  await inspector.metrics();
  // The scrape after this one comes 15 seconds later.
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 15_000 });
  onTestFinished(() => vi.useRealTimers());
  return inspector.metrics();
}

test('the metrics have counts, times, retries and throttling', async () => {
  const text = await busy();
  expect(text.split('\n')).toEqual(
    expect.arrayContaining([
      'taskager_tasks{name="good",status="completed"} 2',
      'taskager_tasks{name="(unnamed)",status="pending"} 2',
      'taskager_attempts_total{name="bad",outcome="retried"} 2',
      'taskager_attempts_total{name="bad",outcome="failed"} 1',
      'taskager_recent_attempts{outcome="completed"} 4',
      'taskager_wait_seconds_count{name="good"} 2',
      'taskager_run_seconds_bucket{name="bad",le="+Inf"} 3',
      'taskager_channel_waiting_tasks{channel="api"} 2',
      'taskager_channels_held{reason="ratelimit"} 1',
    ]),
  );
  const [, seconds] = /^taskager_channel_throttled_seconds_total\{channel="api",reason="ratelimit"\} (.*)$/m.exec(text);
  expect(Number(seconds)).toBeGreaterThanOrEqual(15);
  expect((await import('prom-client')).register.getMetricsAsArray()).toEqual([]);
});

test.skipIf(!promtool)('promtool accepts them, whatever the names are', async () => {
  for (const input of [await inspected().inspector.metrics(), await busy()]) {
    const { status, stderr } = spawnSync(promtool, ['check', 'metrics'], { input, encoding: 'utf8' });
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  }
});

test('100,000 channels give 101 series, which add up', { timeout: 120_000 }, async () => {
  const { manager, inspector } = inspected({ autostart: false });
  for (let n = 0; n < 100_000; n++) manager.queue({ channel: `host-${n}` });
  const series = (await inspector.metrics()).match(/^taskager_channel_waiting_tasks.*/gm);
  expect(series).toHaveLength(101);
  expect(series).toContain('taskager_channel_waiting_tasks{channel="(other)"} 99900');
});
