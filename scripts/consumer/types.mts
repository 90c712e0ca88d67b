// Compiled, never run. Each expected error would vanish if a type decayed to `any`.
import Manager, { type Controls, type ManagerOptions, type Manager as Named, Task, TimeoutError } from 'taskager';
import { http } from 'taskager/processors';

const options: ManagerOptions = { ratelimit: '1s', concurrency: 2 };
const controls: Controls = { attempts: 3 };
const manager: Named = new Manager(options);
manager.addProcessor(http({ maxBytes: 1000 }));

export const length: number = await manager.run((task) => task.id.length, controls);
export const code = (error: unknown): string | undefined => (error instanceof TimeoutError ? error.code : undefined);
export const task: Task<{ who: string }> = manager.queue({ who: 'world' }, (_error, task) => task.options.who.length);
manager.queue(new Task({ who: 'world' }, (_error, task) => task.options.who.length));
manager.on('taskDone', (task) => task.id.length);

// @ts-expect-error: concurrency is a number
new Manager({ concurrency: {} });
// @ts-expect-error: the result is a number
export const text: string = await manager.run(() => 1);
// @ts-expect-error: there is no such control
manager.run(() => {}, { atempts: 3 });
// @ts-expect-error: options keep their type
task.options.who.toFixed();
// @ts-expect-error: an event's argument is typed
manager.on('taskDone', (task) => task.missing);
// @ts-expect-error: internal members are stripped
Task.entryOf(task);
// @ts-expect-error: maxBytes is a number
http({ maxBytes: {} });
