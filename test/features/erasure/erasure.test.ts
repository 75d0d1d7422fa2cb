import { readdirSync } from 'node:fs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { RECORD_KINDS } from '../../../src/crew/features.js';
import { FAILURE_STREAK_KIND } from '../../../src/features/throttles/failure-streaks.js';
import { handle, PermanentError } from '../../../src/index.js';
import { RoadcrewError } from '../../../src/lib/errors.js';
import type { Store } from '../../../src/store/port.js';
import { Records } from '../../../src/store/records.js';
import { createTestCrew, TestCrew } from '../../../src/testing/test-crew.js';
import { aborted, gate, inState, openCrew, startWorker } from '../../support/crew.js';
import { openRemoteCrew, startGrpcService, tokenFor } from '../../support/remote.js';
import { runCommand, tempFolder } from '../../support/service.js';
import { shareKitStore } from '../../support/store-kit.js';
import { eachStore } from '../../support/stores.js';

/** Every job and record of a store, as text. */
async function dump(store: Store): Promise<string> {
  const parts: unknown[] = await store.scan({ order: 'oldest', includeHidden: true, limit: 1000, size: 1e7 });
  const kinds = [...RECORD_KINDS.exported, ...Object.keys(RECORD_KINDS.transient)];
  parts.push(...(await Promise.all(kinds.map((kind) => store.scanRecords(kind, { limit: 1000 })))).flat());
  return parts.map((part) => JSON.stringify(part)).join('\n');
}

const handlers = [
  handle('echo', (input) => input),
  handle('count', (inputs: unknown[]) => inputs.length),
  handle('fail', (input) => Promise.reject(new PermanentError(String(input)))),
  handle('blob', (input, job) => job.blobs.write(String(input))),
  handle('spawn', (input, job) => job.enqueue('echo', input, { key: 'shared', labels: { tenant: 'none' } })),
  handle('steps', async (input, { steps }) => (await steps.run('save', () => input), steps.receive('never'))),
];

/** Leaves a tenant's name in every place where data rests. */
async function populate({ crew }: TestCrew, name: string): Promise<void> {
  const own = { key: name, labels: { tenant: name } };
  const elsewhere = { key: 'shared', labels: { tenant: 'none' } };
  const add = (id: string, task: string, options = {}) =>
    crew.enqueue(task, name, { id: `${name}-${id}`, ...own, ...options });
  await add('unique', 'echo', { unique: { until: '1h' }, retain: 0 });
  await add('failed', 'fail', { onFailure: { task: 'echo', ...elsewhere, onSuccess: { task: 'echo' } } });
  await add('waiting', 'nobody', { deadline: '2040-01-01T00:00:00Z', needs: { tag: 'gpu', for: '1h' } });
  await add('debounced', 'echo', { debounce: { by: name, wait: '1h' } });
  await add('member', 'count', { group: 'g' });
  await add('blob', 'blob');
  await add('spawn', 'spawn');
  await add('steps', 'steps');
  await crew.jobs.send(`${name}-steps`, 'unread', name);
  const steps = {
    a: { workflow: 'inner' },
    b: { task: 'echo', ...elsewhere },
    c: { task: 'nobody', each: [name], ...elsewhere },
  };
  await crew.runs.create({ id: `${name}-run`, input: name, steps, ...own });
  await crew.schedules.put(`${name}-daily`, { every: '1d', job: { task: 'fail', input: name, ...own } });
  await crew.schedules.put('edited', { every: '1d', job: { task: 'fail', input: name, ...own } });
  await crew.schedules.trigger('edited');
  await crew.schedules.put('edited', { every: '1d', job: { task: 'echo' } });
}

eachStore((store) => {
  it('leaves nothing of a tenant, by key or by label, even after an interruption', async () => {
    const clock = { now: Date.parse('2030-01-01T00:00:00Z') };
    const folder = tempFolder();
    let commitsLeft = Infinity;
    const wrapStore = (inner: Store): Store =>
      Object.assign(Object.create(inner), {
        commit: (units, options) =>
          units.some((unit) => unit.purges || unit.changes) && --commitsLeft < 0
            ? Promise.reject(new RoadcrewError('unavailable', 'interrupted'))
            : inner.commit(units, options),
      });
    const options = { clock: () => clock.now, blobs: `file:${folder}`, wrapStore };
    const { backend } = await openCrew(await store.url(), options);
    const { engine } = backend;
    const kit = new TestCrew(backend, clock, { handlers, concurrency: 10 });
    const { crew } = kit;
    // A sink that is down and a reader of events in another process each make the store keep copies.
    const sinks = new Records(engine.store, 'sinks').overwrite('all', [{ name: 'down', until: 8e15 }]);
    await engine.store.commit([
      { records: [sinks, new Records(engine.store, 'listener').overwrite('x', null, { expiresAt: 8e12 })] },
    ]);
    await crew.queues.put('default', { aggregate: { grace: '1s' }, perKey: { pauseAfter: { failures: 100 } } });
    await crew.workflows.put('inner', { steps: { a: { task: 'echo' } } });
    for (const name of ['acme', 'globex', 'initech']) await populate(kit, name);
    await kit.advance('1s');
    await kit.drain();
    // A streak of failures belongs to a key, so an erasure by label leaves it. Whether a key has one depends on which of
    // its jobs ended last, so Acme is given a last failure, and Globex a last success.
    await crew.jobs.retry('acme-failed');
    await crew.jobs.update('acme-failed', { onFailure: [] });
    await crew.enqueue('echo', null, { key: 'globex', labels: { tenant: 'globex' } });
    await kit.drain();
    const streaks = JSON.stringify(await engine.store.scanRecords(FAILURE_STREAK_KIND, { limit: 10 }));
    expect(streaks).toContain('acme');
    expect(streaks).not.toContain('globex');
    const linesOf = async (name: string) =>
      (await dump(engine.store)).split('\n').filter((line) => line.includes(name));
    const othersJobs = async () => (await crew.jobs.list({ key: 'initech' })).items;
    const before = await othersJobs();

    const counts = await crew.erase({ key: 'acme' }, { dryRun: true });
    expect(counts).toEqual({ jobs: 15, runs: 1, schedules: 1, blobs: 1 });
    expect(await crew.erase({ key: 'acme' })).toEqual(counts);
    expect(await linesOf('acme')).toEqual([]);

    for (const allowed of [1, 2]) {
      commitsLeft = allowed;
      await expect(crew.erase({ label: 'tenant=globex' })).rejects.toThrow('interrupted');
    }
    commitsLeft = Infinity;
    await crew.erase({ label: 'tenant=globex' });
    expect(await linesOf('globex')).toEqual([]);
    expect(await engine.store.scanRecords('erasure', { limit: 1 })).toEqual([]);
    expect(
      readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile()),
    ).toHaveLength(1);
    expect((await othersJobs()).map(({ id, state }) => [id, state])).toEqual(
      before.map(({ id, state }) => [id, state]),
    );
    expect((await crew.runs.get('initech-run')).state).toBe('running');
  });

  const openKit = shareKitStore(store);

  it("removes a key's limits and pauses, and those of no other key", async () => {
    const { crew } = openKit();
    const { queues, throttles } = crew;
    await throttles.put('api', { queues: ['mail'], concurrency: 5 });
    for (const key of ['acme', 'globex']) {
      await queues.putKey('mail', key, { concurrency: 1 });
      await queues.pause('mail', { key });
      await throttles.pause('api', { key, for: '1h' });
    }
    const keysLeft = async () =>
      (await Promise.all([queues.keys('mail'), queues.pauses('mail'), throttles.pauses('api')])).map(({ items }) =>
        items.map(({ key }) => key).join(),
      );
    await crew.erase({ key: 'acme' }, { dryRun: true });
    await crew.erase({ label: 'tenant=acme' });
    expect(await keysLeft()).toEqual(Array(3).fill('acme,globex'));
    await crew.erase({ key: 'acme' });
    expect(await keysLeft()).toEqual(Array(3).fill('globex'));
  });

  it('stops a running job, which can then write neither itself nor a child', async () => {
    const { crew, backend } = openKit();
    const refused = gate();
    const run = async (_input, job) => {
      await aborted(job.signal);
      job.progress('acme');
      refused.open(await job.enqueue('child', 'acme').catch((error: Error) => error.message));
      return 'acme';
    };
    const worker = await startWorker(crew, [handle('running', run)]);
    onTestFinished(() => worker.stop());
    await inState(crew, await crew.enqueue('running', null, { key: 'acme', onSuccess: { task: 'next' } }), 'running');
    expect((await crew.erase({ key: 'acme' })).jobs).toBe(1);
    expect(await refused.passed).toMatch(/has ended or lost its lease/);
    await worker.stop();
    expect(await dump(backend.engine.store)).not.toContain('acme');
  });
});

describe('an erasure', () => {
  it("lets the other tenants' members of a waiting aggregate job run", async () => {
    const ran: unknown[] = [];
    await using kit = await createTestCrew({ handlers: [handle('digest', (inputs) => void ran.push(inputs))] });
    await kit.crew.enqueueMany(['a', 'b', 'a', 'c'].map((key) => ({ task: 'digest', input: key, key, group: 'g' })));
    await kit.advance('1m');
    await kit.crew.erase({ key: 'a' });
    await kit.advance('1m');
    await kit.drain();
    expect(ran).toEqual([['b', 'c']]);
  });

  it('follows a long chain of descendants, and more jobs than one page', async () => {
    const link = (depth: number, job) => depth < 20 && job.enqueue('link', depth + 1, { key: `k${depth}` });
    await using kit = await createTestCrew({ handlers: [handle('link', link)] });
    await kit.crew.enqueue('link', 0, { key: 'root' });
    await kit.crew.enqueueMany(Array.from({ length: 600 }, () => ({ task: 'idle', key: 'root' })));
    await kit.drain();
    expect((await kit.crew.erase({ key: 'root' })).jobs).toBe(621);
    expect((await kit.crew.jobs.list()).items).toEqual([]);
  });

  it('says so if it cannot reach the bytes of a blob', async () => {
    const store = `sqlite:${tempFolder()}/jobs.db`;
    const withBlobs = await openCrew(store, { blobs: `file:${tempFolder()}` });
    await startWorker(withBlobs, handlers);
    await (await withBlobs.enqueue('blob', 'x', { key: 'a' })).result();
    await expect((await openCrew(store)).erase({ key: 'a' })).rejects.toThrow(/erase again with the blobs setting/);
    expect((await withBlobs.erase({ key: 'a' })).blobs).toBe(1);
  });

  it('needs exactly one target and an administrator, over REST and from the command', async () => {
    const token = 'a-token-for-the-administrator';
    const service = await startGrpcService({ token });
    const crew = await openRemoteCrew(service, { token });
    await crew.enqueueMany([{ task: 'a', key: 'acme' }, { task: 'a', labels: { tenant: 'b' } }, { task: 'a' }]);
    for (const target of [
      {},
      { key: undefined },
      { key: '' },
      { label: [] },
      { label: 'b' },
      { key: 'a', label: 'a=b' },
    ]) {
      await expect(crew.erase(target)).rejects.toMatchObject({ code: 'invalid' });
      expect((await service.call('POST', '/erasures', target)).status).toBe(400);
    }
    await expect(crew.erase({ key: 'acme' }, { dryRun: undefined })).rejects.toThrow(/dryRun: is undefined/);
    const operator = await openRemoteCrew(service, { token: (await tokenFor(service, 'operator')).token });
    await expect(operator.erase({ key: 'acme' })).rejects.toMatchObject({ code: 'forbidden' });

    expect(await crew.erase({ key: 'acme' })).toEqual({ jobs: 1, runs: 0, schedules: 0, blobs: 0 });
    const { stdout } = await runCommand(['erase', '-l', 'tenant=b', '--url', service.url, '--token', token]);
    expect(stdout).toBe('1 job, 0 runs, 0 schedules and 0 blobs erased\n');
    expect((await crew.jobs.list()).items).toHaveLength(1);
  });
});
