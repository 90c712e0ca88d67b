// One suite for every store. The parts that need several processes are for those that can be shared.
import { describe } from 'vitest';
import fleet from './conformance/fleet.js';
import queries from './conformance/queries.js';
import random from './conformance/random.js';
import rules from './conformance/rules.js';
import schedules from './conformance/schedules.js';
import tasks from './conformance/tasks.js';
import workflows from './conformance/workflows.js';
import { fleetOn, STORES } from './stores.js';

for (const store of STORES) {
  const parts = { tasks, workflows, queries, schedules, rules, random, ...(store.shared && { fleet }) };
  describe.skipIf(store.missing)(store.kind, () => {
    for (const [name, part] of Object.entries(parts)) describe(name, () => part(() => fleetOn(store), store));
  });
}
