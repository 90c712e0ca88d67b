// What a claim costs beside a million rows that it has no use for. They have the same name as the timed tasks.
import { fill, onScratch, SERVERS, sql } from '../databases.js';
import { createManager, ratio } from '../measure.js';

const SEEDS = 1000;
const COPIED = 'name channel priority status ready due created started finished payload'.split(' ');

/** Each leaves 1,000 tasks in its state. */
const STATES = {
  throttled: (manager) => manager.addChannel({ channel: 'backlog', ratelimit: '1h' }),
  paused: (manager) => manager.channel('backlog').pause(),
  finished: (manager) => manager.use('empty', async () => {}).idle(),
};

const beside = (kind, state) => () =>
  onScratch(kind, async (store) => {
    if (state) {
      await fill(store, SEEDS, () => ({ channel: 'backlog' }));
      const manager = await createManager({ store });
      await STATES[state](manager);
      await manager.stop();
      // Copied within the server, which is many times faster than adding or running them.
      await sql(store, `CREATE TABLE seeds AS SELECT id, ${COPIED} FROM taskager_tasks`);
      const copies = `SELECT ${COPIED.map((column) => `a.${column}`)} FROM seeds a, seeds b WHERE b.id > 1`;
      await sql(store, `INSERT INTO taskager_tasks (${COPIED}) ${copies}`);
      await sql(store, kind === 'MariaDB' ? 'ANALYZE TABLE taskager_tasks' : 'ANALYZE taskager_tasks');
    }
    const manager = await createManager({ store });
    manager.use('empty', async () => {});
    const times = [];
    for (let sample = -50; sample < 200; sample++) {
      const start = performance.now();
      await manager.result(await manager.add('empty', sample, { channel: 'open' }));
      if (sample >= 0) times.push(performance.now() - start);
    }
    await manager.stop();
    return { 'ms a task': times.sort((a, b) => a - b)[100] };
  });

export default Object.keys(SERVERS).map((kind) => ({
  title: `one task at a time on ${kind}, from add() to its stored result, beside 1,000,000 others`,
  contenders: {
    none: beside(kind),
    ...Object.fromEntries(Object.keys(STATES).map((state) => [state, beside(kind, state)])),
  },
  targets: Object.keys(STATES).map((state) => ratio(state, 'none', { atMost: 1.25 })),
}));
