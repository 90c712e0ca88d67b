// Makes an album's thumbnails in a worker process, kills that worker half way, and lets another one finish.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import Manager from 'taskager';

function work(store) {
  // A short lease, so that a dead worker's tasks come back within a second.
  const manager = new Manager({ store, lease: '1s' });
  manager.use({
    thumbnail: {
      concurrency: 2,
      timeout: '10s',
      handler: (task) => sleep(100, `small-${task.payload.file}`, { signal: task.signal }),
    },
    album(task, next) {
      if (task.stage > 0) return task.children.map((child) => child.result);
      return next(task.payload.files.map((file) => ({ name: 'thumbnail', payload: { file } })));
    },
  });
  manager.on('taskDone', (task) => process.send(task.name));
  process.once('SIGTERM', () => manager.stop().then(() => process.disconnect()));
}

async function produce() {
  const folder = mkdtempSync(join(tmpdir(), 'album-'));
  const store = `sqlite:${join(folder, 'jobs.db')}`;
  const startWorker = () => fork(fileURLToPath(import.meta.url), [store]);
  const manager = new Manager({ store });
  const id = await manager.add('album', { files: Array.from({ length: 12 }, (_, index) => `${index}.png`) });

  const first = startWorker();
  await once(first, 'message');
  first.kill('SIGKILL');
  console.log('killed the first worker'); // prints: killed the first worker

  const second = startWorker();
  const thumbnails = await manager.result(id);
  console.log(`${thumbnails.length} thumbnails, from ${thumbnails[0]}`); // prints: 12 thumbnails, from small-0.png
  const repeated = (await manager.getChildTasks(id)).filter((child) => child.attempt > 1);
  console.log(`${repeated.length} were under way at the kill, and ran again`);

  second.kill('SIGTERM');
  await Promise.all([once(second, 'exit'), manager.stop()]);
  rmSync(folder, { recursive: true });
}

if (process.argv[2]) work(process.argv[2]);
else await produce();
