import { setTimeout as sleep } from 'node:timers/promises';
import { Manager, PermanentError, RetryAfter, type Task } from '../index.ts';

const SHOPS = ['books.example', 'garden.example', 'music.example'];
/** Each kind of task is topped up to about this many waiting, so the demo can run for days. */
const BACKLOG = { 'fetch-page': 45, geocode: 20, 'send-email': 12, 'charge-card': 3, 'import-album': 1 };

const upTo = (most: number): number => 1 + Math.floor(Math.random() * most);
const chance = (share: number): boolean => Math.random() < share;
const work = ({ signal }: Task, ms: number) => sleep(ms * (0.5 + Math.random()), undefined, { signal });

function addHandlers(manager: Manager): void {
  manager.use({
    'fetch-page': async (task) => {
      await work(task, 300);
      if (chance(0.05)) throw new Error('503 Service Unavailable');
      return { status: 200, bytes: upTo(90_000) };
    },
    geocode: {
      channel: 'maps-api',
      handler: async (task) => {
        await work(task, 150);
        if (chance(0.04)) throw new RetryAfter('20s');
        return { lat: upTo(90), lon: upTo(180) };
      },
    },
    'send-email': {
      channel: 'mail',
      handler: async (task) => {
        await work(task, 200);
        if (chance(0.04)) throw new PermanentError('550 Mailbox unavailable');
      },
    },
    'charge-card': {
      channel: 'payments',
      attempts: 2,
      backoff: '4s',
      handler: async (task) => {
        await work(task, 600);
        if (chance(0.2)) throw new Error('The payment gateway did not answer in time');
        return { receipt: upTo(99_999) };
      },
    },
    'import-album': {
      channel: 'images',
      handler: (task, next) =>
        task.stage > 0
          ? { photos: task.children.length }
          : next([1, 2, 3, 4].map((n) => ({ name: 'resize', payload: { file: `photo-${n}.jpg`, width: 1600 } }))),
    },
    resize: {
      channel: 'images',
      handler: async (task) => {
        for (let step = 1; step <= 10; step++) {
          await work(task, 400);
          task.setProgress(step * 10);
        }
      },
    },
    report: (task) => work(task, 1000),
  });
}

function made(name: string): { name: string; payload: unknown; channel?: string; tag?: string } {
  const shop = SHOPS[upTo(SHOPS.length) - 1];
  if (name === 'fetch-page') return { name, payload: { url: `https://${shop}/items/${upTo(9999)}` }, channel: shop };
  if (name === 'geocode') return { name, payload: { address: `${upTo(200)} Harbour Street` } };
  if (name === 'send-email') return { name, payload: { to: `user${upTo(999)}@example.com` }, tag: 'newsletter' };
  if (name === 'charge-card') return { name, payload: { order: upTo(99_999), cents: upTo(20_000), currency: 'EUR' } };
  return { name, payload: { album: upTo(500) } };
}

/** A manager in memory, at made-up work that meets each kind of limit. Nothing leaves the process. */
export async function demoManager(): Promise<Manager> {
  const manager = new Manager({ config: false, expireAfter: '1h' });
  for (const [index, channel] of SHOPS.entries()) manager.addChannel({ channel, ratelimit: 250 * (index + 1) });
  manager.addChannel({ channel: 'maps-api', ratelimit: 500 });
  manager.addChannel({ channel: 'mail', limits: [{ count: 20, per: '15s' }] });
  manager.addChannel({ channel: 'payments', concurrency: 4 });
  manager.addChannel({ channel: 'images', concurrency: 2 });
  manager.addChannel({ channel: 'archive' }).pause();
  addHandlers(manager);
  // Failures are part of the show.
  manager.on('taskFailed', () => {});

  await manager.addMany([
    ...[2021, 2022, 2023].map((year) => ({ name: 'report', payload: { year }, channel: 'archive' })),
    ...[1, 2].map((id) => ({ name: 'sync-crm', payload: { customer: id }, channel: 'crm' })),
  ]);
  await manager.schedule('report', { kind: 'sales' }, { interval: '30s', key: 'sales' });
  await manager.schedule('report', { kind: 'stock' }, { cron: '0 6 * * mon-fri', timezone: 'Europe/Paris' });

  async function topUp(): Promise<void> {
    const stats = await manager.getTaskStats({ status: ['pending', 'suspended', 'paused'] });
    const demand = 0.7 + 0.6 * Math.sin(Date.now() / 40_000);
    const tasks = Object.entries(BACKLOG).flatMap(([name, most]) => {
      const { pending = 0, suspended = 0, paused = 0 } = stats[name] ?? {};
      const room = Math.ceil(most * demand) - pending - suspended - paused;
      return Array.from({ length: Math.max(room, 0) }, () => made(name));
    });
    await manager.addMany(tasks);
  }
  await topUp();
  // It fails only once the manager has stopped.
  const timer = setInterval(() => topUp().catch(() => clearInterval(timer)), 2000).unref();
  return manager;
}
