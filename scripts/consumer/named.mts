// Compiled, never run. Each expected error would vanish if a type decayed to `any`.
import Manager, { type Handler, type NamedTask, type TaskId, type TaskSpec } from 'taskager';

interface Tasks {
  resize: { payload: { file: string }; result: number };
  album: { payload: string[]; result: string };
  sweep: { result: undefined };
  mail: { payload: { to: string } };
}

const manager = new Manager<Tasks>({ store: 'sqlite:jobs.db' });
const resize: Handler<Tasks, 'resize'> = async (task) => task.payload.file.length;
manager.use('resize', resize);
manager.use('resize', { handler: (task) => task.payload.file.length, attempts: 5, concurrency: 2 });
manager.use({ sweep: () => {}, mail: { handler: async (task) => task.payload.to } });
manager.use('sweep', async () => {});
manager.use('album', async (task, next) => {
  if (task.stage > 0) return `${task.children.length} files`;
  return next(task.payload.map((file) => ({ name: 'resize', payload: { file }, priority: 0 })));
});

const id: TaskId<number> = await manager.add('resize', { file: 'a.png' }, { tag: 'import' });
export const width: number = await manager.result(id);
export const stored: string = id;
export const later: number = await manager.result<number>(stored);
await manager.add('sweep');
const specs: TaskSpec<Tasks>[] = [{ name: 'sweep' }, { name: 'mail', payload: { to: 'a' }, delay: '1h' }];
export const ids: string[] = await manager.addMany(specs);
const [first, second] = await manager.addMany([
  { name: 'resize', payload: { file: 'a.png' } },
  { name: 'album', payload: ['a.png'] },
]);
export const results: [number, string] = [await manager.result(first), await manager.result(second)];
const info = await manager.getTask(id);
if (info?.name === 'resize') info.payload.file.toUpperCase();

// @ts-expect-error: use, name
manager.use('rezise', () => 1);
// @ts-expect-error: use, name among several
manager.use({ rezise: () => 1 });
// @ts-expect-error: use, payload
manager.use('resize', (task) => task.payload.path.length);
// @ts-expect-error: use, payload among several
manager.use({ resize: { handler: (task) => task.payload.path.length } });
// @ts-expect-error: use, result
manager.use('resize', async () => 'wide');
// @ts-expect-error: use, result among several
manager.use({ resize: () => 'wide' });
// @ts-expect-error: add, name
manager.add('rezise', { file: 'a.png' });
// @ts-expect-error: add, payload
manager.add('resize', { file: 1 });
// @ts-expect-error: add, the payload of another name
manager.add('resize', { to: 'a' });
// @ts-expect-error: add, no payload
manager.add('resize');
// @ts-expect-error: addMany, name
manager.addMany([{ name: 'rezise', payload: { file: 'a.png' } }]);
// @ts-expect-error: addMany, the payload of another name
manager.addMany([{ name: 'resize', payload: { to: 'a' } }]);
// @ts-expect-error: addMany, no payload
manager.addMany([{ name: 'resize' }]);
// @ts-expect-error: addMany, control
manager.addMany([{ name: 'sweep', atempts: 2 }]);
// @ts-expect-error: next, name
manager.use('album', (_task, next) => next([{ name: 'rezise', payload: { file: 'a.png' } }]));
// @ts-expect-error: next, payload
manager.use('album', (_task, next) => next([{ name: 'resize', payload: { to: 'a' } }]));
// @ts-expect-error: result
export const wrong: string = await manager.result(id);
// @ts-expect-error: result of addMany
export const alsoWrong: string = await manager.result(first);
// @ts-expect-error: a filter's name
manager.getTasks({ name: 'rezise' });

// Without a type argument any name and payload will do, and a handler may say what it expects.
const loose = new Manager();
loose.use('resize', (task: NamedTask<{ file: string }>) => task.payload.file.length);
loose.use({ log: (task) => console.log(task.payload), mail: { handler: (task: NamedTask<string>) => task.payload } });
loose.use('album', (_task, next) => next([{ name: 'resize', payload: { file: 'a.png' } }], { step: 1 }));
await loose.addMany([{ name: 'log' }, { name: 'mail', payload: 'a' }]);
export const length: number = await loose.result<number>(await loose.add('resize', { file: 'a.png' }));
// @ts-expect-error: a payload that nobody described is unknown
loose.use('log', (task) => task.payload.file);
export const many: string[] = await loose.addMany(['a', 'b'].map((payload) => ({ name: 'log', payload })));
export const none: string[] = await manager.addMany([]);
await manager.addMany(['a.png'].map((file) => ({ name: 'resize', payload: { file } })));
