// Polls a feed until it has been read, and keeps a nightly report in a store across a restart.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Manager from 'taskager';

const folder = mkdtempSync(join(tmpdir(), 'schedules-'));

/** What every worker does when it starts. */
async function boot() {
  const manager = new Manager({ store: `sqlite:${join(folder, 'jobs.db')}` });
  manager.use('report', (task) => `report sent to ${task.payload.to}`);
  const report = await manager.schedule(
    'report',
    { to: 'sales' },
    { cron: '30 2 * * *', timezone: 'America/New_York' },
  );
  return { manager, report };
}

await (await boot()).manager.stop();
const { manager, report } = await boot();
console.log(`${(await manager.schedules()).length} schedule after two boots`); // prints: 1 schedule after two boots
console.log(`the next report is in ${(report.scheduledIn() / 3_600_000).toFixed(1)} hours`);

const sent = new Promise((resolve) => manager.once('taskDone', resolve));
await report.runNow();
console.log((await sent).result); // prints: report sent to sales

// A real feed would have `interval: '10m'`.
const feed = ['first', 'second', 'third'];
const poll = await manager.schedule(read, { cursor: 0 }, { interval: '100ms', channel: 'feeds' });

async function read({ payload }) {
  console.log(`read the ${feed[payload.cursor++]} item`); // prints: read the third item
  if (payload.cursor < feed.length) return;
  await poll.cancel();
  // Not awaited, since stop() waits for this task.
  manager.stop().then(() => rmSync(folder, { recursive: true }));
}
