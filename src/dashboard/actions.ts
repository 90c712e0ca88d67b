import * as is from '../config/checks.ts';
import { Manager } from '../index.ts';
import type { Inspector } from '../inspect/inspector.ts';
import { Schedule } from '../schedule/schedule.ts';
import { keyOf, oneOf, type Query, targetsOf } from './query.ts';
import { APPLIES_TO } from './task-actions.ts';

const SWITCHES = ['pause', 'resume'] as const;

/** What the pages change. Each resolves with the number of things that it applied to. */
export function actionsOf(manager: Manager, inspector: Inspector) {
  const named = () => Manager.partsOf(manager).named;
  return {
    task: async ({ action, id }: Query) => Number(await named().actOn(keyOf(APPLIES_TO, action, 'action'), id)),

    tasks: (query: Query) => named().actOnAll(keyOf(APPLIES_TO, query.action, 'action'), targetsOf(query)),

    async channel({ action, name }: Query) {
      await inspector.setPaused(oneOf(SWITCHES, action, 'action') === 'pause', is.label(name, 'name'));
      return 1;
    },

    async everything({ action }: Query) {
      await inspector.setPaused(oneOf(SWITCHES, action, 'action') === 'pause');
      return 1;
    },

    async schedule({ action, id }: Query) {
      const change = oneOf(SWITCHES, action, 'action');
      const schedule = (await manager.schedules()).find((each) => Schedule.idOf(each) === id);
      await schedule?.[change]();
      return schedule ? 1 : 0;
    },
  };
}
