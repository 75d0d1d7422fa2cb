import { expect, it } from 'vitest';
import { serve } from './service.js';
import {
  confirm,
  describeInBrowser,
  fill,
  holdWrites,
  open,
  press,
  rows,
  valueOf,
  visit,
  waitForText,
  waitForToast,
} from './support.js';

const NEW_YORK = { timezoneId: 'America/New_York' };
const HOUR = 3_600_000;

describeInBrowser('bulk actions in the dashboard', () => {
  it('acts only on the jobs that the page shows, by the filter that was just typed', async () => {
    const { url, ok, mend } = await serve({ timezone: 'UTC' });
    const { createdAt } = await ok('POST', '/jobs?wait=30s', { id: 'bad', task: 'refuse', queue: 'a', input: '503' });
    await ok('POST', '/jobs', { id: 'next-month', task: 'echo', queue: 'a', delay: '30d' });
    await ok('POST', '/jobs', { id: '01905030-0503-7503-8503-503503503503', task: 'later', queue: 'b' });
    const page = await visit(url, '#/jobs?q=503', NEW_YORK);
    await page.getByRole('link', { name: 'refuse' }).waitFor();
    expect(await rows(page)).toBe(1);
    await fill(page, 'Search', 'PermanentError: refused');
    await page.keyboard.press('Enter');

    // The search comes back through the link on a job's page.
    await page.getByRole('link', { name: 'refuse' }).click();
    await page.getByRole('link', { name: '← Jobs' }).click();
    await page.getByRole('link', { name: 'refuse' }).waitFor();
    await expect.poll(() => valueOf(page, 'Search')).toBe('PermanentError: refused');

    await fill(page, 'Search', '');
    await fill(page, 'Queue', 'a');
    await press(page, 'Retry all');
    await waitForText(page, 'state: failed, cancelled');
    mend();
    await confirm(page, 'Retry 1 job');
    await waitForToast(page, 'Retried 1 job');
    expect(await ok('GET', '/jobs/next-month')).toMatchObject({ state: 'scheduled' });

    // The error of an earlier attempt is not searched.
    await fill(page, 'Search', 'refused');
    await waitForText(page, 'No job matches');
    await fill(page, 'Search', '');
    await page.getByRole('link', { name: 'echo' }).waitFor();

    // Both happen in one turn of the page's event loop, so no timer can apply the filter in between.
    await page.locator('.bulk [aria-disabled=false]').first().waitFor();
    await page.getByLabel('Queue', { exact: true }).evaluate(async (field: HTMLInputElement) => {
      field.value = 'b';
      field.dispatchEvent(new Event('input', { bubbles: true }));
      await Promise.resolve();
      document.querySelector<HTMLElement>('.bulk button:last-child')?.click();
    });
    await page.getByRole('dialog').getByText('queue: b').waitFor();
    await waitForText(page, 'Delete 1 job?');
    await confirm(page, 'Close');

    // Read in the service's zone, this time would be before every job.
    const inNewYork = (instant: number) => new Date(instant).toLocaleString('sv', { timeZone: 'America/New_York' });
    await press(page, 'More filters');
    await fill(page, 'Since', inNewYork(Date.parse(createdAt) + 2 * HOUR));
    await waitForText(page, 'No job matches');
    await waitForText(page, 'In America/New_York: ');
    await fill(page, 'Since', 'yesterday');
    await waitForText(page, 'is not a time');
    await expect.poll(() => page.getByRole('button', { name: 'Delete all' }).count()).toBe(0);
    await fill(page, 'Since', inNewYork(Date.parse(createdAt) - 2 * HOUR));
    await expect.poll(() => rows(page)).toBe(1);
  });

  it('runs scheduled jobs now and reruns succeeded ones, each only after a count', async () => {
    const { url, ok, crew } = await serve();
    await ok('POST', '/jobs', { id: 'chosen', task: 'echo', queue: 'a', input: 'again', delay: '30d' });
    await ok('POST', '/jobs', { id: 'other', task: 'echo', queue: 'b', delay: '30d' });
    const page = await visit(url, '#/jobs?state=scheduled&queue=a');
    await press(page, 'Run all now');
    await waitForText(page, 'They are not due yet');
    await confirm(page, 'Run 1 job');
    await waitForToast(page, 'Queued 1 job');
    expect(await ok('GET', '/jobs/chosen?wait=30s')).toMatchObject({ state: 'succeeded' });
    expect(await ok('GET', '/jobs/other')).toMatchObject({ state: 'scheduled' });

    await open(page, '/jobs?state=succeeded', 'Jobs');
    await press(page, 'Rerun all');
    await confirm(page, 'Rerun 1 job');
    await waitForToast(page, 'Reran 1 job');
    expect((await crew.jobs.list({ queue: 'a' })).items).toMatchObject([{ input: 'again' }, { input: 'again' }]);
  });

  it('shows progress, and stops when it is told to or closed', async () => {
    const { url, ok } = await serve();
    await ok('POST', '/jobs/batch', { jobs: Array.from({ length: 250 }, () => ({ task: 'later', queue: 'mail' })) });
    const page = await visit(url, '#/jobs?queue=mail');
    for (const [count, button] of [
      [250, 'Close'],
      [150, 'Stop'],
    ] as const) {
      await press(page, 'Cancel all');
      await waitForText(page, `Cancel ${count} jobs?`);
      const step = await holdWrites(page, /\/jobs\/actions$/);
      await confirm(page, `Cancel ${count} jobs`);
      await waitForText(page, `0 of ${count} done`);
      await confirm(page, button);
      step.release();
      await waitForText(page, `Stopped. Cancelled 100 of ${count} jobs`);
    }
    expect((await ok('GET', '/queues/mail')).counts).toMatchObject({ queued: 50, cancelled: 200 });

    await open(page, '/queues/mail', 'mail');
    await press(page, 'Delete');
    await waitForText(page, 'its 250 jobs');
    await ok('POST', '/jobs', { id: 'late', task: 'later', queue: 'mail' });
    await confirm(page, 'Delete');
    await page.getByRole('dialog').getByRole('alert').waitFor();
    expect(await ok('GET', '/jobs/late')).toMatchObject({ state: 'queued' });
  });

  it('counts a backfill in the zone of its schedule, leaves out what succeeded, and can stop it', async () => {
    const { url, ok } = await serve();
    const timing = { cron: '0 9 * * *', timezone: 'Asia/Tokyo', endAt: '2025-01-01T00:00:00Z' };
    await ok('PUT', '/schedules/daily', { ...timing, job: { task: 'echo' } });
    await ok('POST', '/schedules/daily/backfill', { from: '2024-03-01', to: '2024-03-01 23:00' });
    await expect.poll(async () => (await ok('GET', '/schedules/daily')).recent[0]?.state).toBe('succeeded');
    await ok('PUT', '/schedules/daily', { ...timing, job: { task: 'hold' } });
    const page = await visit(url, '#/schedules/daily', NEW_YORK);
    await press(page, 'Backfill');
    await fill(page, 'From', '2024-03-01');
    await fill(page, 'To', '2024-03-10');
    await waitForText(page, /In Asia\/Tokyo: .*10 Mar 2024, 23:59:59/);
    await confirm(page, 'Count the slots');
    await waitForText(page, 'left out: 1 slot');
    expect((await ok('GET', '/schedules/daily')).backfilling).toBeFalsy();
    await confirm(page, 'Backfill 9 slots');
    await waitForText(page, /\d slots left/);
    await press(page, 'Stop backfill');
    await waitForToast(page, 'Stopped the backfill');
    expect((await ok('GET', '/schedules/daily')).backfilling).toBeFalsy();
  });
});
