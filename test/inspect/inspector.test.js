import { describe, expect, it, vi } from 'vitest';
import { Manager, RetryAfter } from '../../src/index.ts';
import { Inspector } from '../../src/inspect/inspector.ts';
import { toRecord } from '../../src/store/records.ts';
import { fleetOn, latch, reaches, STORES, until } from '../store/stores.js';

const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 10 });
const many = (length, spec) => Array.from({ length }, (_, index) => (typeof spec === 'function' ? spec(index) : spec));
const total = (points, field) => points.reduce((sum, point) => sum + point[field], 0);
const channelOf = async (inspector, name) => (await inspector.overview()).channels.find((each) => each.name === name);

for (const kind of STORES) {
  describe.skipIf(kind.missing)(`inspecting ${kind.kind}`, () => {
    async function setUp(options) {
      const make = await fleetOn(kind);
      const worker = make({ workerId: 'w1', ...options });
      const viewer = kind.shared ? make() : worker;
      const inspector = new Inspector(viewer);
      const explain = async (id) => inspector.explain(await viewer.getTask(id));
      return { make, worker, viewer, inspector, explain };
    }

    it('has nothing to show of an empty store', async () => {
      const { inspector } = await setUp();
      expect(await inspector.overview()).toMatchObject({ paused: false, names: [], channels: [], workers: [] });
    });

    it.each([
      ['ratelimit', { ratelimit: '1h' }, /starts one task every 1h; the next start is in (59m|1h)/],
      ['limits', { limits: [{ count: 1, per: '1h' }] }, /has reached its limits \(1 per 1h\); the next start/],
      ['concurrency', { concurrency: 1 }, /^Its channel "api" is at its concurrency of 1\.$/],
    ])('says that a channel waits for its %s', async (waitingFor, settings, sentence) => {
      const { worker, inspector, explain } = await setUp();
      const gate = latch();
      worker.addChannel({ channel: 'api', ...settings });
      worker.use('call', { handler: () => gate, channel: 'api' });
      const ids = await worker.addMany(many(3, { name: 'call' }));
      await eventually(async () => {
        const channel = await channelOf(inspector, 'api');
        expect(channel).toMatchObject({ waiting: 2, running: 1, used: 1, waitingFor });
        if (waitingFor !== 'concurrency') expect(channel.until).toBeGreaterThan(Date.now() + 3_000_000);
        expect(await explain(ids[2])).toMatch(sentence);
      });
      expect(await explain(ids[0])).toBeNull();
      const { names, workers } = await inspector.overview();
      expect(names).toMatchObject([{ name: 'call', counts: { pending: 2, running: 1, failed: 0 }, workers: 1 }]);
      expect(workers).toMatchObject([{ workerId: 'w1', names: ['call'], held: 1 }]);
      gate.open();
    });

    it('explains every other wait', async () => {
      const { worker, inspector, explain } = await setUp({ maxTasks: 3 });
      const gate = latch();
      const refuse = () => Promise.reject(new RetryAfter('1h'));
      worker.use({
        refused: { handler: refuse, channel: 'slow' },
        flaky: { handler: () => Promise.reject(new Error('no')), backoff: { delay: '1h', jitter: 0 } },
        parent: (_, next) => next([{ name: 'orphan' }, { name: 'orphan' }]),
        single: { handler: () => gate, concurrency: 1, channel: 'one' },
        busy: { handler: () => gate, channel: 'many' },
      });
      const says = (id, sentence) => eventually(async () => expect(await explain(id)).toMatch(sentence));
      const orphan = await worker.add('orphan', null, { channel: 'nobody' });
      await says(orphan, 'No live worker has a handler for "orphan".');
      await says(await worker.add('orphan', null, { delay: '2d' }), /delayed for another (1d 23h|2d)/);
      await says(await worker.add('orphan', null, { dependsOn: [orphan] }), 'It waits for 1 dependency to finish.');
      await says(await worker.add('parent'), 'It waits for 2 children to finish.');
      await says(await worker.add('flaky'), /Its next attempt is due in/);
      await reaches(worker, await worker.add('refused'), 'retrying');
      await says(await worker.add('refused'), /"slow" is backing off; the next start is in/);
      await says(
        (await worker.addMany(many(2, { name: 'single' })))[1],
        /handler of "single" is at its concurrency of 1/,
      );
      await says((await worker.addMany(many(4, { name: 'busy' })))[3], /Every worker .* is busy/);
      await worker.pauseTask(orphan);
      await says(orphan, /It is paused/);
      expect(await channelOf(inspector, 'default')).toMatchObject({
        waiting: 2,
        waitingFor: 'handler',
        used: kind.shared ? null : expect.toBeOneOf([0, null]),
      });
      gate.open();
    });

    it.each([undefined, 'api'])('pauses and resumes %s', async (channel) => {
      const { make, worker, inspector, explain } = await setUp();
      const handlers = { call: { handler: () => 1, channel: 'api' } };
      worker.use(handlers);
      await worker.result(await worker.add('call'));
      await inspector.setPaused(true, channel);
      // A worker that starts, with defaults of its own, must not lift the pause.
      const late = kind.shared ? make({ concurrency: 9 }).use(handlers) : worker;
      const id = await late.add('call');
      for (const each of [late, worker, late, worker]) await Manager.partsOf(each).named.worker.rounds.next();
      expect((await worker.getTask(id)).status).toBe('pending');
      expect(await explain(id)).toBe(channel ? 'Its channel "api" is paused.' : 'Everything is paused.');
      expect(await inspector.overview()).toMatchObject({
        paused: !channel,
        channels: [{ name: 'api', waiting: 1, paused: Boolean(channel), waitingFor: 'paused' }],
      });
      await inspector.setPaused(false, channel);
      expect(await worker.result(id)).toBe(1);
    });

    it('keeps the history of a worker that ran for a moment', async () => {
      const { worker, inspector } = await setUp();
      worker.use({ good: () => 1, bad: () => Promise.reject(new Error('no')) });
      await worker.addMany([...many(20, { name: 'good' }), { name: 'bad' }]);
      await worker.idle();
      if (kind.shared) await worker.stop();
      const points = await inspector.history(600_000);
      expect(points).toHaveLength(120);
      expect(['completed', 'failed', 'retried'].map((field) => total(points, field))).toEqual([20, 1, 2]);
      expect(points[0].waitMs).toBeNull();
      expect(points.findLast((point) => point.waitMs !== null).waitMs).toBeGreaterThan(0);
      expect(total(await inspector.history(86_400_000), 'completed')).toBe(20);
    });

    it('has the history of a worker that goes on, well before its next heartbeat', async () => {
      const { worker, inspector } = await setUp({ lease: '1h' });
      worker.use('good', () => 1);
      for (let n = 0; n < 3; n++) await worker.result(await worker.add('good'));
      await eventually(async () => expect(total(await inspector.history(600_000), 'completed')).toBe(3));
    });

    it('lists schedules, and no worker whose heartbeat has run out', async () => {
      const { worker, inspector } = await setUp();
      await worker.schedule('report', null, { cron: '0 0 1 1 *', key: 'yearly' });
      const dead = toRecord('worker:dead#1', { workerId: 'dead', names: ['report'], held: 0, seenAt: 0 }, 1);
      await Manager.partsOf(worker).named.write(({ tx }) => tx.putRecords([dead], 'replace'));
      expect(await inspector.overview()).toMatchObject({
        workers: [],
        schedules: [{ name: 'report', key: 'yearly', timing: { cron: '0 0 1 1 *' }, active: true, runs: 0 }],
      });
    });

    it('counts over several slices, and then keeps the answer', async () => {
      const { worker, inspector } = await setUp();
      await worker.addMany(many(10_500, (index) => ({ name: `n${index % 2}`, channel: `c${index % 1125}` })));
      const { names, channels, countedAt } = await inspector.overview();
      expect(names.map(({ counts }) => counts.pending)).toEqual([5250, 5250]);
      expect([channels.length, total(channels, 'waiting')]).toEqual([1125, 10_500]);
      expect((await inspector.overview()).countedAt).toBe(countedAt);
    }, 120_000);
  });
}

it("shows a manager's own channels, unnamed tasks and function schedules", async () => {
  const manager = new Manager({ config: false, concurrency: 2 });
  const inspector = new Inspector(manager);
  const gate = latch();
  await manager.run(() => 1);
  await manager.schedule(function tidy() {}, null, { interval: '1h' });
  const runs = many(5, () => manager.run(() => gate, { channel: 'a' }));
  await until(() => manager.stats()[1] === 2);
  expect(await inspector.overview()).toMatchObject({
    names: [{ name: '(unnamed)', counts: { pending: 3, running: 2, completed: 1 } }],
    channels: [{ name: 'a', waiting: 3, running: 2, concurrency: 2, used: 1, waitingFor: 'concurrency' }],
    schedules: [{ name: 'tidy', timing: { interval: 3_600_000 }, active: true }],
  });
  gate.open();
  await Promise.all(runs);
  expect(total(await inspector.history(600_000), 'completed')).toBe(6);
  await manager.stop();
});
