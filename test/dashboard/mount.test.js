import express from 'express';
import fastify from 'fastify';
import { expect, onTestFinished, test } from 'vitest';
import { call, dashboard, managed, post, read, serve } from './harness.js';

const mounts = {
  'node:http': (handler) =>
    serve((request, response) =>
      request.url.startsWith('/admin/jobs') ? handler(request, response) : response.writeHead(404).end(),
    ),
  Express: (handler) => serve(express().use(express.json()).use('/admin/jobs', handler)),
  Fastify(handler) {
    const app = fastify({ forceCloseConnections: true });
    onTestFinished(() => app.close());
    for (const path of ['/admin/jobs', '/admin/jobs/*']) {
      app.all(path, (request, reply) => handler(request.raw, reply.hijack().raw));
    }
    return app.listen({ port: 0, host: '127.0.0.1' });
  },
};

test.each(Object.keys(mounts))('mounts under a path in %s', async (name) => {
  const manager = managed();
  const origin = await mounts[name](dashboard(manager));
  for (const base of [`${origin}/admin/jobs`, `${origin}/admin/jobs/`]) {
    const page = await call(base);
    expect(page.headers['content-security-policy']).toMatch(
      /^default-src 'none'; script-src 'self'; style-src 'self';/,
    );
    const assets = [...page.text.matchAll(/(?:src|href)="(.*?)"/g)].map(([, link]) => call(new URL(link, base)));
    const types = (await Promise.all(assets)).map(({ headers }) => headers['content-type'].split(';')[0]);
    expect(types).toEqual(['image/svg+xml', 'text/css', 'text/javascript']);

    const id = await manager.add('mail');
    expect((await read(`${base}?view=tasks`)).rows[0]).toMatchObject({ id, status: 'pending' });
    await post(`${base}?on=task&action=cancel&id=${id}`);
    expect((await manager.getTask(id)).status).toBe('cancelled');
  }
  const metrics = await call(`${origin}/admin/jobs/metrics`);
  expect(metrics.headers['content-type']).toBe('text/plain; version=0.0.4; charset=utf-8');
  expect(metrics.text).toMatch(/^taskager_.*name="mail".*cancelled.* 2$/m);
});
