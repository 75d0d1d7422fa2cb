import type { Page } from 'playwright-core';
import { expect, it } from 'vitest';
import { PASSWORD, serve, TOKEN } from './service.js';
import {
  confirm,
  describeInBrowser,
  fill,
  open,
  press,
  recordWrites,
  signIn,
  valueOf,
  visit,
  waitForText,
  waitForToast,
} from './support.js';

const showsUser = (page: Page, name: string) => page.locator('.settings b', { hasText: name }).waitFor();

async function signInWithToken(page: Page, token: string): Promise<void> {
  await press(page, 'Use a token');
  await fill(page, 'Token', token);
  await press(page, 'Sign in');
}

describeInBrowser('access in the dashboard', () => {
  it('grants no more than was chosen', async () => {
    const { url, ok } = await serve({ token: TOKEN });
    const limits = { queues: ['eu mail', 'a,b'], names: ['eu.*'] };
    await ok('PUT', '/roles/eu', { permissions: ['jobs:read'], ...limits });
    const page = await visit(url, '#/access/roles');
    await signInWithToken(page, TOKEN);
    await press(page, 'Edit eu');
    await fill(page, 'Permissions', 'jobs:read app:billing.*');
    await confirm(page, 'Save');
    await waitForToast(page, 'Saved the role');
    expect(await ok('GET', '/roles/eu')).toMatchObject({ permissions: ['jobs:read', 'app:billing.*'], ...limits });

    await page.getByRole('link', { name: 'Users' }).click();
    await press(page, 'New user');
    await fill(page, 'Name', 'ann');
    await fill(page, 'Password', PASSWORD);
    await page.getByLabel('eu', { exact: true }).check();
    await confirm(page, 'Save');
    await waitForToast(page, 'Saved the user');
    expect(await ok('GET', '/users/ann')).toMatchObject({ roles: ['eu'] });

    // A password is reset in a form that was opened before its user was demoted, and then deleted.
    await ok('PUT', '/users/bob', { password: PASSWORD, roles: ['admin'] });
    await page.getByRole('link', { name: 'Roles' }).click();
    await press(page, 'Delete eu');
    await confirm(page, 'Delete');
    await waitForToast(page, 'Deleted eu');
    await page.getByRole('link', { name: 'Users' }).click();
    await press(page, 'Edit bob');
    expect(await ok('GET', '/users/ann')).toMatchObject({ roles: [] });
    await fill(page, 'Password', 'another password');
    await ok('PUT', '/users/bob', { roles: ['viewer'] });
    await confirm(page, 'Save');
    await waitForText(page, 'roles was ["admin"], and is now ["viewer"]');
    await expect.poll(() => page.getByLabel('admin', { exact: true }).isChecked()).toBe(false);
    await ok('DELETE', '/users/bob');
    await confirm(page, 'Save');
    await waitForText(page, 'this user was deleted');
    expect((await ok('GET', '/users')).items).toMatchObject([{ name: 'ann' }]);
  });

  it('keeps a form that fills the page through an expired login', async () => {
    const { url, ok } = await serve({ token: TOKEN });
    await ok('PUT', '/users/ann', { password: PASSWORD, roles: ['operator'] });
    const page = await visit(url, '#/enqueue');
    await signIn(page, 'ann', PASSWORD);
    await fill(page, 'Task', 'echo');
    await fill(page, 'Input', '"typed"');
    const form = await page.locator('main form').elementHandle();
    // A change of her password ends her login. The page may notice that before the form is sent.
    await ok('PUT', '/users/ann', { password: 'another password' });
    await form.evaluate((element: HTMLFormElement) => element.requestSubmit());
    await page.locator('main form .notice').waitFor({ state: 'attached' });
    await signIn(page, 'ann', 'another password');
    await showsUser(page, 'ann');
    await press(page, 'Enqueue');
    await waitForToast(page, 'is stored');
    expect((await ok('GET', '/jobs')).items).toMatchObject([{ task: 'echo', input: 'typed' }]);
  });

  it('says who each tab acts as, and keeps a form through an expired login', async () => {
    const { url, ok } = await serve({ token: TOKEN });
    await ok('PUT', '/users/ann', { password: PASSWORD, roles: ['operator'] });
    await ok('PUT', '/users/boss', { password: PASSWORD, roles: ['admin'] });
    const page = await visit(url, '#/workflows');
    const other = await page.context().newPage();
    await other.goto(`${url}/#/workflows`);
    await signInWithToken(other, TOKEN);
    await other.getByRole('button', { name: 'Sign out' }).waitFor();
    await signIn(page, 'ann', PASSWORD);
    await showsUser(page, 'ann');
    await press(other, 'Sign out');
    await other.getByLabel('Username').waitFor();

    const writes = recordWrites(page);
    await press(page, 'Change password');
    await fill(page, 'Current password', 'not the password');
    await fill(page, 'New password', PASSWORD);
    await confirm(page, 'Change');
    await waitForText(page, 'the password is wrong');
    await confirm(page, 'Close');
    expect(writes).toEqual(['PUT auth/password']);

    // A change of her password ends her login.
    await press(page, 'New workflow');
    await fill(page, 'Name', 'typed');
    await ok('PUT', '/users/ann', { password: 'another password' });
    await page.locator('dialog form').evaluate((form: HTMLFormElement) => form.requestSubmit());
    await page.locator('dialog .notice').waitFor({ state: 'attached' });
    await page.getByLabel('Username').waitFor();
    expect(await page.getByRole('dialog').count()).toBe(0);
    await signIn(page, 'ann', 'another password');
    await page.getByRole('dialog').waitFor();
    expect(await valueOf(page, 'Name')).toBe('typed');

    await other.reload();
    await showsUser(other, 'ann');
    await press(other, 'Sign out');
    await signIn(other, 'boss', PASSWORD);
    await showsUser(page, 'boss');
    expect(await page.getByRole('dialog').count()).toBe(0);
    await open(page, '/access', 'Access');
  });
});
