// Compiled, never run. Each expected error would vanish if a type decayed to `any`.
import Taskager = require('taskager');
import processors = require('taskager/processors');

import { type Controls, Manager, Task } from 'taskager';

const options: Taskager.ManagerOptions = { ratelimit: '1s', concurrency: 2 };
const controls: Controls = { attempts: 3 };
const manager: Taskager = new Taskager(options);
manager.addProcessor(processors.http());

const task: Taskager.Task<{ who: string }, number> = new Task<{ who: string }, number>({ who: 'world' });
const named: Taskager.Manager = new Manager();
named.queue(new Taskager.Task({ who: 'world' }));
manager.run(() => 1, controls).then((result) => result.toFixed());

// @ts-expect-error: concurrency is a number
new Taskager({ concurrency: {} });
// @ts-expect-error: options keep their type
task.options.who.toFixed();
// @ts-expect-error: results keep their type
task.result?.toUpperCase();
// @ts-expect-error: Channel is only a type
Taskager.Channel;
// @ts-expect-error: maxBytes is a number
processors.http({ maxBytes: {} });
