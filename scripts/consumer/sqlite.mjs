// Run twice. The first run is killed in the middle of a workflow, and the second finishes it.
import { existsSync, writeSync } from 'node:fs';
import Manager from 'taskager';

const first = !existsSync('jobs.db');
const manager = new Manager({ store: 'sqlite:jobs.db', lease: '1s' });
manager.use({
  shout(task) {
    if (!first || task.payload !== 'b') return task.payload.toUpperCase();
    writeSync(1, 'killed in b\n');
    process.kill(process.pid, 'SIGKILL');
  },
  join: (task, next) =>
    task.stage === 0
      ? next(task.payload.map((payload) => ({ name: 'shout', payload })))
      : task.children.map((child) => child.result).join(' '),
});
const id = first ? await manager.add('join', ['a', 'b', 'c']) : (await manager.getTasks({ name: 'join' }))[0].id;
console.log(await manager.result(id));
await manager.stop();
