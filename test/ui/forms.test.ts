import type { Page } from 'playwright-core';
import { expect, it } from 'vitest';
import { serve } from './service.js';
import {
  accessibilityViolations,
  confirm,
  describeInBrowser,
  fill,
  holdWrites,
  open,
  PHONE,
  press,
  showsState,
  valueOf,
  visit,
  waitForText,
  waitForToast,
} from './support.js';

const showsError = (page: Page, text: string | RegExp) => page.getByRole('alert').filter({ hasText: text }).waitFor();

async function saveAndClose(page: Page): Promise<void> {
  await confirm(page, 'Save');
  await page.getByRole('dialog').waitFor({ state: 'detached' });
}

describeInBrowser('the forms of the dashboard', () => {
  it('saves all of a job, or says what it could not', async () => {
    const { url, ok } = await serve({ timezone: 'UTC' });
    const options = { retain: '3d', cost: 7, needs: { tag: 'gpu', for: '1m' }, priority: 4, input: { a: 1 } };
    await ok('POST', '/jobs', { id: 'first', task: 'later', deadline: '2090-07-01T12:00:00Z', ...options });
    const page = await visit(url, '#/enqueue?like=first', { timezoneId: 'America/New_York' });
    await expect.poll(() => valueOf(page, 'Deadline')).toBe('2090-07-01 08:00');
    await fill(page, 'Id', 'first');
    await press(page, 'Enqueue');
    await showsError(page, 'a job with this id exists already');
    await fill(page, 'Id', 'second');
    await press(page, 'Enqueue');
    await showsState(page, 'queued');
    expect(await ok('GET', '/jobs/second')).toMatchObject({ deadline: '2090-07-01T12:00:00.000Z', ...options });

    await press(page, 'Edit');
    await fill(page, 'Input', '');
    await fill(page, 'Priority', '');
    await fill(page, 'Deadline', '2091-01-01 08:00');
    await ok('PATCH', '/jobs/second', { cost: 9 });
    await confirm(page, 'Save');
    await showsError(page, 'cost was 7, and is now 9');
    await saveAndClose(page);
    const deadline = '2091-01-01T13:00:00.000Z';
    const edited = await ok('GET', '/jobs/second');
    expect([edited.input, edited]).toMatchObject([undefined, { priority: 0, cost: 9, deadline }]);

    await open(page, '/management', 'Management');
    await press(page, 'Edit');
    await fill(page, 'Settings', '{ "send_interval_seconds": 5, "response_time_jobs": 10 }');
    await confirm(page, 'Save');
    await showsError(page, 'schedule_type: cannot be removed');
  });

  it('says what became of a duplicate of a unique or a debounced job', async () => {
    const { url, ok, crew } = await serve();
    await ok('POST', '/jobs', { id: 'unique', task: 'later', input: 1, unique: true });
    await ok('POST', '/jobs', { id: 'debounced', task: 'later', input: 1, debounce: { by: 'doc', wait: '1h' } });
    const page = await visit(url, '#/jobs/unique');
    await page.getByRole('link', { name: 'Duplicate' }).click();
    await press(page, 'Enqueue');
    await showsError(page, 'Nothing was stored, because the job unique holds the same unique key');

    const other = await visit(url, '#/jobs/debounced');
    await other.getByRole('link', { name: 'Duplicate' }).click();
    await fill(other, 'Input', '2');
    await press(other, 'Enqueue');
    await waitForToast(other, 'Debounced: the job debounced now has this input');
    expect((await crew.jobs.list()).items).toMatchObject([
      { id: 'debounced', input: 2 },
      { id: 'unique', input: 1 },
    ]);
  });

  it('refuses to remove one setting of the scheduler, and resets them all', async () => {
    const { url, ok } = await serve();
    const defaults = await ok('GET', '/scheduler');
    const page = await visit(url, '#/management');
    const card = page.locator('.card', { hasText: 'Scheduler settings' });
    await card.getByRole('button', { name: 'Edit' }).click();
    await fill(page, 'Settings', '{}');
    await confirm(page, 'Save');
    await showsError(page, 'cannot be removed');
    await fill(page, 'Settings', JSON.stringify({ ...defaults, send_interval_seconds: 77 }));
    await saveAndClose(page);
    expect(await ok('GET', '/scheduler')).toMatchObject({ send_interval_seconds: 77 });

    await card.getByRole('button', { name: 'Reset' }).click();
    await confirm(page, 'Reset');
    await waitForToast(page, "Reset the scheduler's settings");
    expect(await ok('GET', '/scheduler')).toEqual(defaults);
  });

  it("keeps a colleague's change to a queue and what was typed, on a phone", async () => {
    const kept = { keep: { succeeded: 5 }, perKey: { pauseAfter: { failures: 3, for: '1h' } } };
    const { url, ok } = await serve({ queues: { mail: kept } });
    const page = await visit(url, '#/queues/mail', PHONE);
    await press(page, 'Edit');
    await page.getByLabel('Per', { exact: true }).first().fill('1m');
    await confirm(page, 'Save');
    await showsError(page, 'rate: has a period but no count');
    await page.getByLabel('Starts').first().fill('10');
    await ok('PUT', '/queues/mail', { ...kept, concurrency: 2 });

    // The save fails after its dialog was closed, so the dialog comes back.
    const save = await holdWrites(page, /\/queues\/mail$/);
    await confirm(page, 'Save');
    await save.sent;
    await confirm(page, 'Close');
    await page.getByRole('dialog').waitFor({ state: 'hidden' });
    save.release();
    await showsError(page, 'concurrency was not set, and is now 2');
    expect([await valueOf(page, 'Running at once'), await valueOf(page, 'Starts')]).toEqual(['2', '10']);
    expect(await accessibilityViolations(page)).toEqual([]);
    await saveAndClose(page);
    expect(await ok('GET', '/queues/mail')).toMatchObject({ ...kept, concurrency: 2, rate: { limit: 10, per: '1m' } });
    await press(page, 'Edit');
    await page.getByRole('dialog').getByText('declared in config').waitFor();
    await confirm(page, 'Close');

    await open(page, '/queues', 'Queues');
    await press(page, 'New queue');
    await fill(page, 'Name', ' ');
    await confirm(page, 'Save');
    await showsError(page, 'name: must not be empty');
  });

  it('edits a schedule and a workflow without losing or undoing anything', async () => {
    const { url, ok } = await serve({ timezone: 'Asia/Tokyo' });
    const steps = { only: { task: 'echo' } };
    await ok('PUT', '/workflows/w', { steps });
    const run = { workflow: 'w', key: 'acme', priority: 2 };
    await ok('PUT', '/schedules/s', { cron: '0 9 1 1 *', alertAfter: '2h', run });
    const page = await visit(url, '#/schedule-editor', { timezoneId: 'America/New_York' });
    await fill(page, 'Name', 'new');
    await fill(page, 'Cron or interval', '0 9 * * *');
    await page.locator('.preview li', { hasText: '09:00:00 GMT+9' }).first().waitFor();
    await fill(page, 'Task', 'echo');
    await fill(page, 'More options', '{ "input": 1 }');
    for (const choice of ['run', 'job']) await page.getByLabel('Each slot starts a').selectOption(choice);
    expect(await valueOf(page, 'Task')).toBe('echo');
    await press(page, 'Save');
    await showsError(page, 'must not set "input"');

    await open(page, '/schedule-editor/s', 'Edit s');
    await fill(page, 'Jitter', '5s');
    await ok('PUT', '/schedules/s', { cron: '0 10 1 1 *', alertAfter: '2h', run });
    await press(page, 'Save');
    await showsError(page, 'cron was "0 9 1 1 *", and is now "0 10 1 1 *"');
    await press(page, 'Save');
    await page.getByRole('link', { name: 'Edit', exact: true }).click();
    expect(await ok('GET', '/schedules/s')).toMatchObject({ cron: '0 10 1 1 *', jitter: '5s', alertAfter: '2h', run });
    await fill(page, 'Jitter', '6s');
    await ok('DELETE', '/schedules/s');
    await press(page, 'Save');
    await showsError(page, 'this schedule was deleted');
    expect((await ok('GET', '/schedules')).items).toEqual([]);

    await open(page, '/workflows', 'Workflows');
    await press(page, 'Edit w');
    const twice = '{ "steps": { "a": { "task": "echo" }, "a": { "task": "hold" } } }';
    await fill(page, 'Definition', twice);
    for (let presses = 0; presses < 2; presses++) await page.keyboard.press('Escape');
    await waitForText(page, 'Press Close to discard it');
    await confirm(page, 'Save');
    await showsError(page, 'names "a" twice');
    await fill(page, 'Definition', twice.replace('"a"', '"b"'));
    await ok('PUT', '/workflows/w', { steps, retain: '2d' });
    await confirm(page, 'Save');
    await showsError(page, 'retain was not set, and is now "2d"');
    await waitForText(page, 'Saving replaces it with yours');
    expect(await valueOf(page, 'Definition')).toContain('"b"');
    expect(await ok('GET', '/workflows/w')).toMatchObject({ steps, retain: '2d' });
  });
});
