import { describe, expect, it, vi } from 'vitest';
import { Manager } from '../../src/index.ts';
import { nextTick } from '../../src/time/cron.ts';
import { sleep, tick, useClock } from '../clock.js';
import { execute } from '../programs.js';

const DAY = 86_400_000;

describe('schedules of functions', () => {
  useClock();

  async function timesOf(options, ms, takes = 0) {
    const times = [];
    const schedule = await new Manager().schedule(
      () => times.push(performance.now()) && takes && sleep(takes),
      null,
      options,
    );
    await tick(ms);
    return [times, schedule];
  }

  it.each([
    [{ delay: 50 }, [50]],
    [{ interval: 300 }, [300, 600, 900]],
    [{ delay: 10, interval: 400, repeat: 2 }, [10, 410]],
    [{ cron: '* * * * * *' }, [1000]],
  ])('follow %o without drift', async (options, expected) => {
    expect((await timesOf(options, 1100, 30))[0]).toEqual(expected);
  });

  it('make one run of the ticks that a long run covered', async () => {
    const times = [];
    await new Manager().schedule(() => times.push(performance.now()) === 1 && sleep(350), null, { interval: 100 });
    await tick(650);
    expect(times.map((time) => Math.floor(time / 10))).toEqual([10, 45, 50, 60]);
  });

  it('do not overlap with timed-out work', async () => {
    const manager = new Manager().on('taskFailed', () => {});
    let [busy, most] = [0, 0];
    const work = async () => {
      most = Math.max(most, ++busy);
      await sleep(250);
      busy--;
    };
    await manager.schedule(work, null, { interval: 50, timeout: 10, grace: '1m' });
    await tick(1000);
    expect(most).toBe(1);
  });

  it('are paused, resumed, run now, updated and cancelled', async () => {
    const [times, schedule] = await timesOf({ interval: 100 }, 130);
    expect(schedule.scheduledIn()).toBe(70);
    await schedule.pause();
    await tick(500);
    await schedule.runNow();
    await tick(10);
    await schedule.resume();
    await tick(100);
    await schedule.update({ interval: 1000 });
    await tick(1000);
    await schedule.cancel();
    await tick(5000);
    expect(times.map((time) => Math.floor(time / 10))).toEqual([10, 63, 70, 174]);
    expect(schedule.active).toBe(false);
  });

  it('are known by function and payload, and show a changed payload to the next run', async () => {
    const manager = new Manager();
    const seen = [];
    const poll = (task) => seen.push([task.payload.feed, task.priority, task.channel].join());
    await manager.schedule(poll, { feed: 'a', channel: 'mine' }, { interval: 50 });
    const schedule = await manager.schedule(poll, { feed: 'a', channel: 'mine' }, { interval: 100, priority: 0 });
    await manager.schedule(poll, { feed: 'b' }, { interval: '1d' });
    await tick(100);
    schedule.payload.feed = 'c';
    await tick(100);
    expect(seen).toEqual(['a,0,default', 'c,0,default']);
    expect(await manager.schedules({ name: 'poll', active: true })).toHaveLength(2);
  });

  it('are found again after their payload has changed, and keep the change', async () => {
    const manager = new Manager();
    const poll = (task) => task.payload.cursor++;
    const payload = { cursor: 0 };
    const schedule = await manager.schedule(poll, payload, { interval: 100 });
    await tick(250);
    for (const again of [payload, { cursor: 0 }, payload])
      expect(await manager.schedule(poll, again, { interval: 100 })).toBe(schedule);
    expect([schedule.payload, schedule.scheduledIn()]).toEqual([{ cursor: 2 }, 50]);
  });

  it("take their channel's priority", async () => {
    const manager = new Manager();
    manager.addChannel({ channel: 'urgent', options: { priority: 0 } });
    const seen = [];
    await manager.schedule((task) => seen.push(task.priority), { priority: 5 }, { delay: 10, channel: 'urgent' });
    await tick(20);
    expect(seen).toEqual([0]);
  });

  it.each(['function', 'named'])('make one %s run of the ticks for which the manager was paused', async (kind) => {
    const times = [];
    const note = () => void times.push(Math.floor(performance.now() / 50) * 50);
    const manager = new Manager().use('note', note).pause();
    await tick();
    await manager.schedule(kind === 'named' ? 'note' : note, null, { interval: 1000 });
    await tick(5500);
    manager.resume();
    await tick(1000);
    expect(times).toEqual([5500, 6000]);
  });

  it.each(['function', 'named'])('let stop() wait for a %s run, and begin no other', async (kind) => {
    const log = [];
    const work = () => sleep(250).then(() => log.push('ran'));
    const manager = new Manager().use('work', work);
    await tick();
    await manager.schedule(kind === 'named' ? 'work' : work, null, { interval: 100 });
    await tick(150);
    manager.stop().then(() => log.push('stopped'));
    await tick(1000);
    expect([log, vi.getTimerCount()]).toEqual([['ran', 'stopped'], 0]);
  });

  it('pause on a failure only where asked to', async () => {
    const manager = new Manager().on('taskFailed', () => {});
    const work = vi.fn(() => Promise.reject(new Error('no')));
    const schedules = [true, false].map((pauseOnFailure) =>
      manager.schedule(work, pauseOnFailure, { interval: 10, pauseOnFailure }),
    );
    await tick(55);
    expect([(await Promise.all(schedules)).map((each) => each.active), work.mock.calls.length]).toEqual([
      [false, true],
      6,
    ]);
  });

  it('share one timer, however many and however far off', async () => {
    const manager = new Manager();
    const work = vi.fn();
    for (let n = 0; n < 1000; n++) await manager.schedule(work, n, { delay: 40 * DAY + n });
    expect(vi.getTimerCount()).toBe(1);
    await tick(40 * DAY - 1);
    expect(work).not.toHaveBeenCalled();
    await tick(1001);
    expect([work.mock.calls.length, await manager.schedules()]).toEqual([1000, []]);
  });

  it.each([
    [{ cron: '61 * * * *' }, /cron '61 \* \* \* \*' is wrong/],
    [{ cron: '* * *' }, /5 or 6 fields/],
    [{ cron: '0 0 31 2 *' }, /never fires/],
    [{ cron: '0 0 * * *', timezone: 'Mars/Olympus' }, /timezone must be a time zone/],
    [{ interval: 'often' }, /interval must be a duration above 0/],
    [{ interval: 5, cron: '* * * * *' }, /not both/],
    [{ delay: 5, repeat: 2 }, /repeat needs interval or cron/],
    [{}, /needs delay, interval or cron/],
  ])('refuse %o', async (options, message) => {
    for (const what of ['name', () => {}])
      await expect(new Manager().schedule(what, null, options)).rejects.toThrow(message);
  });

  it.each(['function', 'named'])('run a %s once on each local day of a year', { timeout: 240_000 }, async (kind) => {
    const manager = new Manager({ expireAfter: Infinity });
    const days = new Map();
    const formats = {};
    const note = ({ payload: [timeZone, cron] }) => {
      days.get(timeZone + cron).push(formats[timeZone].format(Date.now()));
    };
    if (kind === 'named') manager.use('note', note);
    // schedule() waits for the store to have the handler, which takes a turn of the event loop.
    await tick();
    for (const timezone of ['America/New_York', 'Europe/London', 'Australia/Sydney', 'Australia/Lord_Howe']) {
      formats[timezone] = new Intl.DateTimeFormat('sv', { timeZone: timezone });
      for (const cron of ['30 1 * * *', '15 2 * * *', '30 2 * * *']) {
        days.set(timezone + cron, []);
        await manager.schedule(kind === 'named' ? 'note' : note, [timezone, cron], { cron, timezone });
      }
    }
    // tick() takes a real timer for each fake one, and a year has tens of thousands.
    const end = Date.now() + 365 * DAY;
    setInterval(() => {}, DAY);
    while (Date.now() < end) {
      vi.advanceTimersToNextTimer();
      await new Promise(process.nextTick);
    }
    for (const list of days.values()) expect([list.length, new Set(list).size]).toEqual([365, 365]);
  });
});

it.each([
  ['30 2 * * *', 'America/New_York', '2027-03-14T07:05Z', ['14T07:30', '15T06:30']],
  ['30 1 * * *', 'America/New_York', '2027-11-07T05:00Z', ['07T05:30', '08T06:30']],
  ['30 1 * * *', 'America/New_York', '2027-11-07T06:10Z', ['08T06:30']],
  ['0 1,2 * * *', 'America/New_York', '2027-11-07T04:30Z', ['07T05:00', '07T07:00']],
  ['0 * * * *', 'America/New_York', '2027-11-07T04:30Z', ['07T05:00', '07T06:00', '07T07:00']],
  ['30 * * * *', 'America/New_York', '2027-03-14T06:00Z', ['14T06:30', '14T07:30', '14T08:30']],
  ['0 0 * * *', 'America/Santiago', '2027-09-04T12:00Z', ['05T04:00', '06T03:00']],
  ['0 9 * * *', 'Asia/Kathmandu', '2027-01-01T00:00Z', ['01T03:15']],
  ['0 0 L feb *', 'UTC', '2028-01-01T00:00Z', ['29T00:00']],
])('%s in %s after %s', (cron, zone, from, expected) => {
  let at = Date.parse(from);
  const ticks = expected.map(() => {
    at = nextTick(cron, zone, at);
    return new Date(at).toISOString().slice(8, 16);
  });
  expect(ticks).toEqual(expected);
});

it.each(["'t'", 'log'])('a schedule of %s keeps the process alive for as long as it is active', async (what) => {
  const run = await execute(`
    const log = () => console.log('run');
    const manager = new Manager().use('t', log);
    await manager.schedule(${what}, 1, { interval: 30, repeat: 3 });
    await (await manager.schedule(${what}, 2, { interval: '1d' })).pause();`);
  expect(run).toMatchObject({ code: 0, stdout: 'run\n'.repeat(3), stderr: '' });
});
