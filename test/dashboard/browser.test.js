import { join } from 'node:path';
import express from 'express';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { folder } from '../cli/harness.js';
import { program } from '../services.js';
import { dashboard, managed, serve } from './harness.js';

const executablePath = program('chromium');
const patiently = { timeout: 40_000 };
const SECTIONS = ['Overview', 'Channels', 'Tasks', 'Schedules', 'Workers'];

describe.skipIf(!executablePath)('in Chromium', { timeout: 120_000 }, () => {
  let browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
  });
  afterAll(() => browser?.close());

  /** `problems` gathers exceptions, breaches of the content security policy and requests to anywhere else. */
  async function open(manager, options, context) {
    const url = `${await serve(express().use('/admin/jobs', dashboard(manager, options)))}/admin/jobs`;
    const page = await browser.newPage(context);
    onTestFinished(() => page.close());
    page.setDefaultTimeout(patiently.timeout);
    const problems = [];
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('console', (message) => message.type() === 'error' && problems.push(message.text()));
    page.on('request', (request) => request.url().startsWith(url) || problems.push(request.url()));
    await page.goto(url);
    const button = (name) => page.getByRole('button', { name, exact: true });
    const go = (name) => page.getByRole('navigation', { name: 'Sections' }).getByRole('link', { name }).click();
    return { page, problems, button, go };
  }

  /** A worker, and another manager on its store that only looks. */
  async function fleet() {
    const store = `sqlite:${join(folder(), 'jobs.db')}`;
    return { worker: managed({ store }), viewer: managed({ store }) };
  }

  test('finds a failed task, reads its error, retries it and sees it complete', async () => {
    const { worker, viewer } = await fleet();
    let broken = true;
    worker.use('charge', ({ payload }) => {
      if (broken && payload.order === 2) throw new Error('The gateway is down');
      return { receipt: `R-${payload.order}` };
    });
    const ids = await worker.addMany([1, 2, 3].map((order) => ({ name: 'charge', payload: { order }, attempts: 1 })));
    await worker.idle();

    const { page, problems, button } = await open(viewer);
    await page.getByRole('link', { name: 'Failed 1' }).click();
    await page.getByRole('heading', { name: 'Tasks', exact: true }).waitFor();
    await page.getByRole('link', { name: /^#\d+ charge/ }).click();
    await page.getByRole('region', { name: 'Errors' }).getByText('browser.test.js').waitFor();
    expect(await page.locator('summary').innerText()).toMatch(/^Error: The gateway is down\s*attempt 1/);
    broken = false;
    await button(`Retry task ${ids[1]}`).click();
    await page.getByRole('heading', { name: /charge completed/ }).waitFor();
    expect(await page.getByRole('region', { name: 'Result' }).innerText()).toContain('"receipt": "R-2"');
    expect(problems).toEqual([]);
  });

  test('pauses a channel and sees it stop while another goes on', async () => {
    const { worker, viewer } = await fleet();
    const ran = [];
    worker.use('ping', ({ channel }) => ran.push(channel)).addChannel({ channel: 'api', concurrency: 2 });
    await worker.result(await worker.add('ping', null, { channel: 'api' }));

    const { page, problems, button, go } = await open(viewer);
    await go('Channels');
    await button('Pause channel api').click();
    await button('Resume channel api').waitFor();
    const ids = await worker.addMany(['api', 'api', 'other'].map((channel) => ({ name: 'ping', channel })));
    await worker.result(ids[2]);
    await page.getByRole('row', { name: /^api .*2 .*0 .*2 at once.*Paused/ }).waitFor();
    expect(ran).toEqual(['api', 'other']);

    await page.getByRole('link', { name: 'api', exact: true }).click();
    await page.getByRole('link', { name: `#${ids[0]} ping` }).click();
    await page.getByText('Its channel "api" is paused.').waitFor();
    await go('Channels');
    await button('Resume channel api').click();
    await Promise.all(ids.map((id) => worker.result(id)));
    expect(ran).toEqual(['api', 'other', 'api', 'api']);
    expect(problems).toEqual([]);
  });

  test('shows HTML and script as text, on a narrow screen too', async () => {
    const markup = `<img src=x onerror="window.ran=1"><script>window.ran=1</script>&amp;#?${'w'.repeat(120)}`;
    const manager = managed({ workerId: markup });
    manager.use(markup, () => Promise.reject(new Error(markup))).addChannel({ channel: markup });
    await manager.add(markup, { html: markup }, { channel: markup, tag: markup, attempts: 1 });
    await manager.schedule(markup, null, { interval: '1h', key: markup });

    const { page, problems, go } = await open(manager, {}, { viewport: { width: 360, height: 700 } });
    const expectText = async (heading) => {
      await page.getByRole('heading', { level: 1, name: heading }).waitFor();
      await page.getByText(markup).first().waitFor();
      expect(await page.locator('#app img, #app script').count()).toBe(0);
      expect(await page.evaluate(() => [window.ran, document.documentElement.scrollWidth])).toEqual([undefined, 360]);
    };
    for (const section of SECTIONS) {
      await go(section);
      await expectText(section);
    }
    await page.getByRole('link', { name: markup }).click();
    await page.getByRole('link', { name: /^#1 / }).click();
    await expectText('#1');
    const payload = await page.getByRole('region', { name: 'Payload' }).locator('pre').textContent();
    expect(JSON.parse(payload)).toEqual({ html: markup });
    expect(problems).toEqual([]);
  });

  test('filters and cancels by keyboard, after asking', async () => {
    const manager = managed();
    await manager.addMany(['old', 'old', 'new'].map((tag) => ({ name: 'mail', tag })));
    const statuses = async () => (await manager.getTasks()).map(({ status }) => status);
    const { page, problems, button } = await open(manager);
    const tabTo = async (target) => {
      await target.waitFor();
      for (let presses = 0; !(await target.evaluate((element) => element === document.activeElement)); presses++) {
        expect(presses).toBeLessThan(60);
        await page.keyboard.press('Tab');
      }
    };
    await tabTo(page.getByRole('link', { name: /^Tasks/ }));
    await page.keyboard.press('Enter');
    await page.locator('h1:focus').waitFor();
    await tabTo(page.getByLabel('Tag'));
    await page.keyboard.type('old\n');
    await expect.poll(() => page.locator('tbody tr').count(), patiently).toBe(2);
    expect(await page.locator('input:focus').inputValue()).toBe('old');

    await button('Cancel all').press('Enter');
    await page.getByRole('dialog', { name: 'Cancel 2 tasks?' }).waitFor();
    await page.keyboard.press('Escape');
    await page.locator('button[aria-disabled=false]:focus').waitFor();
    expect(await statuses()).toEqual(['pending', 'pending', 'pending']);
    await page.keyboard.press('Enter');
    await tabTo(button('Cancel 2 tasks'));
    await page.keyboard.press('Enter');
    await page.getByRole('status').getByText('Cancelled 2 tasks.').waitFor();
    expect(await statuses()).toEqual(['cancelled', 'cancelled', 'pending']);
    expect(problems).toEqual([]);
  });

  test('asks for the token, is helpful when empty, offers nothing when read-only and reports an outage', async () => {
    const manager = managed();
    const { page, button, go } = await open(manager, { token: 'key', readOnly: true });
    await page.getByLabel('Token').fill('wrong');
    await button('Sign in').click();
    await page.getByRole('alert').getByText('That is not the token.').waitFor();
    await page.getByLabel('Token').fill('key');
    await button('Sign in').click();
    await page.getByText('No tasks yet').waitFor();

    await manager.add('mail');
    await page.reload();
    await go('Tasks');
    await page.getByRole('link', { name: '#1 mail' }).waitFor();
    expect(await page.getByRole('button').allInnerTexts()).toEqual(['Live', 'Sign out', 'Apply']);
    await manager.stop();
    await button('Offline').waitFor();
    await button('Sign out').click();
    await page.reload();
    await page.getByLabel('Token').waitFor();
  });
});
