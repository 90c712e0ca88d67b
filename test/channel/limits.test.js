import Bottleneck from 'bottleneck';
import { describe, expect, it, vi } from 'vitest';
import { AbortError, ConfigError, Manager, RetryAfter } from '../../src/index.ts';
import { gaps, offsets, outcome, recorder, sleep, stall, tick, useClock } from '../clock.js';

useClock();

describe.each([
  ['with Bottleneck', undefined],
  ['without Bottleneck', false],
])('a channel %s', (_, limiter) => {
  const make = (options) => new Manager({ config: false, limiter, ...options });

  it('gives the next start to a late urgent task', async () => {
    const manager = make({ ratelimit: 100, concurrency: -1 });
    const { order, work } = recorder();
    for (let i = 0; i < 100; i++) manager.run(work(i));
    await tick(297);
    manager.run(work('urgent'), { priority: 0 });
    await tick(150);
    expect(order).toEqual([0, 1, 2, 'urgent', 3]);
  });

  it('spaces starts, not ends', async () => {
    const manager = make({ ratelimit: 100, concurrency: 3 });
    const { starts, work } = recorder();
    for (let i = 0; i < 4; i++) manager.run(work(i, 1000));
    await tick(900);
    expect(offsets(starts)).toEqual([0, 100, 200]);
  });

  it('keeps the ratelimit while idle between tasks', async () => {
    const manager = make({ ratelimit: '1s' });
    const { starts, work } = recorder();
    const all = (async () => {
      for (let i = 0; i < 3; i++) await manager.run(work(i));
    })();
    await tick(2100);
    await all;
    expect(offsets(starts)).toEqual([0, 1000, 2000]);
  });

  it('does not burst after the event loop was blocked', async () => {
    const manager = make({ ratelimit: 20, concurrency: -1 });
    const { starts, work } = recorder();
    for (let i = 0; i < 10; i++) manager.run(work(i));
    await tick(50);
    stall(150);
    await tick(400);
    expect(starts).toHaveLength(10);
    expect(Math.min(...gaps(starts))).toBe(20);
  });

  it('holds concurrency through pauses, and applies a raise at once', async () => {
    const manager = make({ concurrency: 1 });
    const { starts, work } = recorder();
    for (let i = 0; i < 8; i++) manager.run(work(i, 1000));
    for (let i = 0; i < 3; i++) {
      await tick(10);
      manager.pause().resume().channel().pause().resume();
    }
    expect(starts).toHaveLength(1);
    manager.channel().update({ concurrency: 5 });
    await tick();
    expect(manager.stats()).toEqual([3, 5]);
  });

  it('applies a lowered ratelimit to waiting tasks', async () => {
    const manager = make({ ratelimit: '1h' });
    const { starts, work } = recorder();
    for (let i = 0; i < 3; i++) manager.run(work(i));
    await tick(50);
    manager.channel().update({ ratelimit: 100 });
    await tick(200);
    expect(offsets(starts)).toEqual([0, 100, 200]);
  });

  it('sends retries through the ratelimit', async () => {
    const manager = make({ ratelimit: 100, attempts: 2, backoff: 0 });
    const starts = [];
    const work = (task) => {
      starts.push(performance.now());
      if (task.attempt === 1) throw new Error('once');
    };
    const all = Promise.all(Array.from({ length: 5 }, () => manager.run(work)));
    await tick(1000);
    await all;
    expect(gaps(starts)).toEqual(Array(9).fill(100));
  });

  it('spends no permit on cancelled tasks', async () => {
    const manager = make({ ratelimit: '1s' });
    const { starts, order, work } = recorder();
    const controller = new AbortController();
    manager.run(work('first'));
    const dead = Array.from({ length: 10 }, () => outcome(manager.run(work('dead'), { signal: controller.signal })));
    manager.run(work('live'));
    await tick(500);
    controller.abort();
    await tick(600);
    expect([order, offsets(starts)]).toEqual([
      ['first', 'live'],
      [0, 1000],
    ]);
    for (const error of await Promise.all(dead)) expect(error).toBeInstanceOf(AbortError);
  });

  it('gives throttle() starts of the channel, outside the timeout and without a second slot', async () => {
    const manager = make({ ratelimit: 100, concurrency: 1, timeout: 50 });
    const { starts, work } = recorder();
    const paging = manager.run(async (task) => {
      for (let page = 0; page < 3; page++) {
        if (page > 0) await task.throttle();
        await work(page, 10)();
      }
      return 'paged';
    });
    manager.run(work('next'));
    await tick(400);
    expect(await paging).toBe('paged');
    expect(offsets(starts)).toEqual([0, 100, 200, 300]);
  });

  it('rejects a waiting throttle() when the task is cancelled', async () => {
    const manager = make({ ratelimit: '1h' });
    let waiting;
    const task = manager
      .addProcessor({ name: 'p', func: (t) => (waiting = t.throttle()) })
      .queue({}, (_e, t) => t.done());
    await tick(10);
    task.cancel();
    expect(await outcome(waiting)).toBeInstanceOf(AbortError);
    await tick(10);
    expect(manager.stats()).toEqual([0, 0]);
  });

  it('is forgotten once its limits have run out, unless it was added', async () => {
    const manager = make({ ratelimit: 100 });
    manager.addChannel({ channel: 'kept' });
    for (const channel of ['kept', 'passing']) manager.run(() => {}, { channel });
    const names = () => manager.snapshot().channels.map((channel) => channel.name);
    await tick(50);
    expect(names()).toEqual(['kept', 'passing']);
    await tick(100);
    expect(names()).toEqual(['kept']);
    expect(manager.removeChannel('kept')).toBe(true);
    expect(names()).toEqual([]);
  });

  it('leaves no timer after stop()', async () => {
    const manager = make({ ratelimit: '1h' });
    const results = [0, 1].map((i) => outcome(manager.run(() => i)));
    await tick(10);
    await manager.stop();
    await tick(10);
    expect(await Promise.all(results)).toEqual([0, expect.any(AbortError)]);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('lets idle channels of a pool take the most urgent task, under their own limits and options', async () => {
    const manager = make({ ratelimit: 1000, loadbalance: 'proxies', proxy: { port: 1 } });
    for (const channel of ['a', 'b', 'off']) manager.addChannel({ channel, options: { proxy: { host: channel } } });
    manager.addChannel({ channel: 'outside', loadbalance: false });
    manager.channel('off').pause();
    const seen = [];
    manager.addProcessor({
      name: 'see',
      func: ({ options: o, channel }) => void seen.push([o.n, channel, o.channel, o.proxy]),
    });
    manager.run({ channel: 'a', n: 0 });
    await tick(10);
    manager.run({ channel: 'a', n: 1 });
    manager.queue({ channel: 'a', n: 2, priority: 0 }).options.proxy.port = 2;
    manager.queue({ channel: 'off', n: 3 });
    await tick(500);
    expect(seen).toEqual([
      [0, 'a', 'a', { host: 'a', port: 1 }],
      [2, 'b', 'b', { host: 'b', port: 2 }],
    ]);
    await tick(5000);
    expect(seen.map(([n]) => n)).toEqual([0, 2, 1]);
  });

  it('uses every member of a pool', async () => {
    const manager = make({ ratelimit: 100, loadbalance: true });
    for (let i = 0; i < 10; i++) manager.addChannel({ channel: `c${i}` });
    const { starts, work } = recorder();
    for (let i = 0; i < 100; i++) manager.run(work(i), { channel: 'c0' });
    await tick(990);
    expect(starts).toHaveLength(100);
  });
});

describe('limits', () => {
  it('keeps rolling windows, all at once', async () => {
    const limits = [
      { count: 5, per: '1s' },
      { count: 8, per: '10s' },
    ];
    const manager = new Manager({ limits, concurrency: -1 });
    const { starts, work } = recorder();
    await tick(990);
    for (let i = 0; i < 10; i++) manager.run(work(i));
    await tick(500);
    expect(manager.snapshot().channels[0]).toMatchObject({ waitingFor: 'limits', until: Date.now() + 500 });
    await tick(11_000);
    expect(offsets(starts)).toEqual([0, 0, 0, 0, 0, 1000, 1000, 1000, 10_000, 10_000]);
  });

  it('does not starve a costly task, and refuses one that can never fit', async () => {
    const manager = new Manager({ limits: [{ count: 10, per: 100 }], concurrency: -1 });
    const { order, work } = recorder();
    manager.run(work('cheap'));
    manager.run(work('costly'), { cost: 10 });
    for (let i = 0; i < 50; i++) manager.run(work('cheap'));
    const refused = await outcome(manager.run(work('never'), { cost: 11 }));
    expect(refused).toBeInstanceOf(ConfigError);
    expect(refused.message).toMatch(/cost 11 can never fit the limit of 10 per 100 ms/);
    await tick(150);
    expect(order).toEqual(['cheap', 'costly']);
  });

  it('fails a waiting task that new limits leave no room for', async () => {
    const manager = new Manager({ autostart: false });
    const result = outcome(manager.run(() => {}, { cost: 5 }));
    manager.channel().update({ limits: [{ count: 2, per: 100 }] });
    expect(await result).toBeInstanceOf(ConfigError);
  });
});

describe('over all channels', () => {
  it('a throttled channel takes no maxTasks slot from another', async () => {
    const manager = new Manager({ maxTasks: 4 });
    manager.addChannel({ channel: 'slow', ratelimit: '1s' });
    const { order, work } = recorder();
    for (let i = 0; i < 100; i++) manager.run(work('slow', 5000), { channel: 'slow' });
    await tick(100);
    manager.run(work('other'), { channel: 'other' });
    await tick();
    expect(order).toEqual(['slow', 'other']);
  });

  it('maxTasks slots go by priority, then in turn', async () => {
    const manager = new Manager({ maxTasks: 1 });
    const held = vi.fn();
    manager.on('maxTasks', held);
    const { order, work } = recorder();
    for (const channel of 'aaabbbccc') manager.run(work(channel, 10), { channel });
    manager.run(work('z', 10), { channel: 'z', priority: 0 });
    await tick(5);
    expect(manager.snapshot().channels[0].waitingFor).toBe('maxTasks');
    await tick(200);
    expect(order.join('')).toBe('zabcabcabc');
    expect(held.mock.calls).toEqual([[1]]);
  });

  it('RetryAfter holds its own channel only, and uses no attempt', async () => {
    const manager = new Manager();
    const log = [];
    const work = (task) => {
      log.push([task.channel, performance.now(), task.attempt]);
      if (log.length === 1) throw new RetryAfter('2s');
    };
    manager.run(work, { channel: 'A' });
    await tick(100);
    for (const channel of 'AB') manager.run(work, { channel });
    await tick(3000);
    expect(log.join(' ')).toBe('A,0,1 B,100,1 A,2000,1 A,2000,1');
  });
});

describe("the user's limiter", () => {
  it('keeps its reservoir while idle', async () => {
    const limiter = { reservoir: 2, reservoirRefreshAmount: 2, reservoirRefreshInterval: 1000 };
    const manager = new Manager({ limiter });
    const { starts, work } = recorder();
    for (let i = 0; i < 3; i++) {
      manager.run(work(i));
      await tick(100);
    }
    expect(starts).toHaveLength(2);
    expect(manager.snapshot().channels[0].waitingFor).toBe('limiter');
    await tick(1000);
    expect(starts).toHaveLength(3);
    await manager.stop();
    await tick(10);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('shares its slots with other code until task.done(), and is left running', async () => {
    const limiter = new Bottleneck({ maxConcurrent: 1 });
    const manager = new Manager({ limiter });
    const task = manager.queue({}, () => {});
    await tick(20);
    const other = vi.fn();
    limiter.schedule(other);
    await tick(100);
    expect(other).not.toHaveBeenCalled();
    task.done();
    await manager.stop();
    await tick(20);
    expect(other).toHaveBeenCalledOnce();
  });

  it('lets throttle() through with a single slot', async () => {
    const manager = new Manager({ limiter: { maxConcurrent: 1, minTime: 50 } });
    const result = manager.run(async (task) => {
      const first = performance.now();
      await task.throttle();
      return performance.now() - first;
    });
    await tick(200);
    expect(await result).toBeGreaterThanOrEqual(50);
  });
});

describe('adaptive', () => {
  const SERVERS = {
    'a rolling window': (limit) => {
      const taken = [];
      return (at) => {
        while (taken[0] <= at - 1000) taken.shift();
        return taken.length < limit() && taken.push(at);
      };
    },
    'a fixed window': (limit) => {
      const counts = new Map();
      return (at) => {
        const second = Math.floor((at + 300) / 1000);
        return (counts.get(second) ?? 0) < limit() && counts.set(second, (counts.get(second) ?? 0) + 1);
      };
    },
    'a token bucket': (limit) => {
      let [tokens, last] = [10, 0];
      return (at) => {
        tokens = Math.min(10, tokens + ((at - last) * limit()) / 1000);
        last = at;
        return tokens >= 1 && tokens--;
      };
    },
  };

  async function drive(server, later, options) {
    const manager = new Manager({ adaptive: true, concurrency: 10, ...options });
    const accepts = server(() => (performance.now() < 60_000 ? 50 : later));
    const calls = [];
    const work = async () => {
      const ok = Boolean(accepts(performance.now()));
      calls.push({ at: performance.now(), ok });
      await sleep(20);
      if (!ok) throw new RetryAfter('1s');
    };
    for (let i = 0; i < 12_000; i++) manager.run(work).catch(() => {});
    await tick(150_000);
    return (from, to) => {
      const part = calls.filter(({ at }) => at >= from * 1000 && at < to * 1000);
      const accepted = part.filter(({ ok }) => ok).length;
      return { rate: accepted / (to - from), refused: 1 - accepted / part.length };
    };
  }

  describe.each(Object.keys(SERVERS))('against %s', (kind) => {
    it.each([25, 100])('finds 50 a second, then follows to %i', async (later) => {
      const between = await drive(SERVERS[kind], later);
      expect(between(0, 60).rate).toBeGreaterThan(0.85 * 50);
      expect(between(0, 60).refused).toBeLessThan(0.02);
      expect(between(90, 150).rate).toBeGreaterThan(0.8 * later);
      expect(between(90, 150).refused).toBeLessThan(0.02);
    });
  });

  it('never goes past the configured ratelimit', async () => {
    const between = await drive(SERVERS['a rolling window'], 1000, { ratelimit: 15, limiter: false });
    expect(between(120, 150).rate).toBeCloseTo(1000 / 15, 0);
  });

  it('slows on timeouts and recovers', async () => {
    const manager = new Manager({ adaptive: true, ratelimit: 20, timeout: 100, limiter: false });
    for (let i = 0; i < 2000; i++) manager.run(() => sleep(performance.now() < 1000 ? 150 : 1)).catch(() => {});
    await tick(1000);
    expect(manager.snapshot().channels[0].ratelimit).toBeGreaterThan(40);
    await tick(20_000);
    expect(manager.snapshot().channels[0].ratelimit).toBe(20);
  });
});
