// Compiled, never run. Each expected error would vanish if a type decayed to `any`.
import Manager, { type Condition, type Modifier, type Schedule } from 'taskager';
import { and, equals, greaterThan, matches, not, runOnce } from 'taskager/rules';

const manager = new Manager();
const condition: Condition = and(
  not(equals('env', 'test')),
  matches<string>('host', (host) => host.endsWith('.test')),
);
const stamp: Modifier = { taskDidRun: (task, _values, state) => state.set(task.id, new Date()) };
manager.use('migrate', { handler: () => {}, condition, modifiers: [runOnce(['version']), stamp] });
await manager.add('migrate', null, { dependsOn: ['build'] });
export const applies: boolean = await manager.conditionsApplyTo(manager.queue({ a: 1 }, undefined, { condition }));
export const since: Date | undefined = await manager.state.get<Date>('since');

const poll = await manager.schedule((task) => task.payload.page.toFixed(), { page: 1 }, { interval: '10m' });
export const page: number = poll.payload.page;
export const all: Schedule[] = [poll, await manager.schedule('report', null, { cron: '@daily', timezone: 'UTC' })];

// @ts-expect-error: the payload keeps its type
poll.payload = { page: 'two' };
// @ts-expect-error: repeat is a count or 'endlessly'
poll.update({ repeat: 'often' });
// @ts-expect-error: a named task's condition belongs to use()
manager.schedule('report', null, { interval: 5, condition });
// @ts-expect-error: the bound is a number or a Date
greaterThan('version', '1.0');
