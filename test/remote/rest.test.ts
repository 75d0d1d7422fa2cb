import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { connect, handle, RoadcrewError } from '../../src/index.js';
import { describeWith, requireProgram } from '../support/programs.js';
import { ROOT, startService } from '../support/service.js';

async function open(options) {
  const crew = await connect(options);
  onTestFinished(() => crew.close());
  return crew;
}

/** A reverse proxy under /behind. `fault(request)` may return 'drop' to lose the reply, or a status to answer with. */
async function proxy(target, fault = () => undefined) {
  const server = createServer((incoming, outgoing) => {
    const injected = fault(incoming);
    if (typeof injected === 'number') return void outgoing.writeHead(injected).end('<html>');
    const { method, headers, url } = incoming;
    const passed = request(target + url.replace('/behind', ''), { method, headers }, (reply) => {
      if (injected === 'drop') return void reply.resume().on('end', () => outgoing.destroy());
      reply.pipe(outgoing.writeHead(reply.statusCode, reply.headers));
    });
    incoming.pipe(passed.on('error', () => outgoing.destroy()));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}/behind`;
}

describe('a crew through a service', () => {
  it.each([undefined, '/', '/jobs/v2'])('finds the base %s from the origin, itself or a prefix', async (basePath) => {
    const service = await startService({ config: { basePath } });
    for (const url of [service.url, `${service.baseUrl}/`, service.url.slice(7), await proxy(service.url)]) {
      const { id } = await (await open({ url })).enqueue('note', url);
      expect((await service.crew.jobs.get(id)).input).toBe(url);
    }
  });

  it('says what is wrong with the way it was connected', async () => {
    const service = await startService({ config: { token: 'a-long-enough-secret-token' } });
    const { url } = service;
    await expect(connect({ url: `${url}/elsewhere` })).rejects.toThrow(/url: .* is not the origin or the API base/);
    await expect(connect({ url, store: 'memory:' })).rejects.toThrow(/choose one/);
    await expect(connect({ url, tokn: 'x' })).rejects.toThrow(/did you mean token/);
    await expect(connect({ url: 'postgres://db/jobs' })).rejects.toThrow(/is not an address/);
    await expect((await open({ url })).jobs.list()).rejects.toMatchObject({ code: 'unauthenticated' });

    const crew = await open({ url, token: async () => 'a-long-enough-secret-token\n' });
    expect((await crew.jobs.list()).items).toEqual([]);
    await expect(crew.enqueue('note', 1, { tx: {} })).rejects.toThrow(/tx: a transaction cannot be used through/);
    await crew.close();
    await expect(crew.jobs.list()).rejects.toThrow('the crew is closed');
    await service.stop();
    await expect(connect({ url })).rejects.toMatchObject({ code: 'unavailable' });
  });

  it("takes the library's values, and reads a bare time in the service's zone", async () => {
    const service = await startService({ config: { timezone: 'Asia/Tokyo' } });
    const crew = await open({ url: service.url });
    const input = { big: 2n ** 70n, timeout: 5 };
    const options = { runAt: new Date(4e12), timeout: 1500, retry: { max_delay: 60_000 }, unique: { until: 2000 } };
    expect(await crew.enqueue('note', input, { ...options, onSuccess: [{ task: 'next', delay: 250 }] })).toMatchObject({
      input,
      runAt: new Date(4e12).toISOString(),
      timeout: '1s500ms',
      retry: { maxDelay: '1m' },
      unique: { until: '2s' },
      onSuccess: [{ delay: '250ms' }],
    });
    expect((await crew.enqueue('note', 1, { runAt: '2099-01-01 09:00' })).runAt).toBe('2099-01-01T00:00:00.000Z');
    expect((await crew.queues.put('a/b?', { rate: { limit: 1, per: 1000 } })).rate.per).toBe('1s');
    const schedule = await crew.schedules.put('tick', { every: 3_600_000, job: { task: 'note' } });
    expect((await crew.schedules.put('tick', schedule)).every).toBe('1h');
  });

  it('has the calls on schedules, workflows and runs', async () => {
    const service = await startService({ handlers: [handle('echo', (input) => input)] });
    const { schedules, workflows, runs } = await open({ url: service.url });
    await workflows.put('twice', { steps: { a: { task: 'echo', timeout: 2000 }, b: { task: 'echo', after: ['a'] } } });
    expect((await workflows.get('twice')).steps.a.timeout).toBe('2s');
    expect((await workflows.list()).items).toHaveLength(1);
    const { run, created } = await runs.create({ workflow: 'twice', input: 2n ** 64n });
    expect([created, (await runs.get(run.id, { wait: 30_000 })).output]).toEqual([true, 2n ** 64n]);
    await runs.create({ workflow: 'twice', id: 'later', delay: 3_600_000 });
    expect((await runs.get('later', { wait: 10 })).state).toBe('running');
    expect((await runs.cancel('later')).state).toBe('cancelled');
    expect((await runs.list({ state: ['cancelled', 'failed'] })).items).toMatchObject([{ id: 'later' }]);
    expect((await runs.retry('later')).id).toBe('later');
    await runs.delete(run.id);
    await expect(runs.get(run.id)).rejects.toMatchObject({ code: 'notFound' });

    await schedules.put('a b', { cron: '0 0 1 1 *', run: { workflow: 'twice' } });
    expect([(await schedules.pause('a b')).paused, (await schedules.resume('a b')).paused]).toEqual([true, false]);
    expect((await schedules.trigger('a b')).runId).toEqual(expect.any(String));
    const period = { from: new Date('2020-06-01'), to: new Date('2022-06-01') };
    expect(await schedules.backfill('a b', period)).toEqual({ count: 2 });
    expect((await schedules.preview({ every: 1000, from: new Date(0), count: 1 })).times).toEqual([
      new Date(1000).toISOString(),
    ]);
    expect((await schedules.list({ prefix: 'a ' })).items).toEqual([expect.objectContaining({ name: 'a b' })]);
    await Promise.all([schedules.delete('a b'), workflows.delete('twice')]);
    await expect(schedules.get('a b')).rejects.toMatchObject({ code: 'notFound' });
  });

  it('loads no gRPC and no store for a producer, and lets its process end', async () => {
    const { url } = await startService();
    const script = `
      const { connect } = require(${JSON.stringify(join(ROOT, 'dist/index.js'))});
      connect({ url: '${url}' })
        .then((crew) => crew.enqueue('note'))
        .then(() => console.log(Object.keys(require.cache).filter((file) => /grpc-js|protobufjs|sqlite|fastify/.test(file))));`;
    expect((await promisify(execFile)(process.execPath, ['-e', script])).stdout).toBe('[]\n');
  });

  it('gives the errors that a store gives', async () => {
    const service = await startService();
    const crew = await open({ url: service.url });
    for (const call of [
      (one) => one.enqueue('note', NaN),
      (one) => one.enqueue('note', new Map()),
      (one) => one.enqueue('note', 'x'.repeat(2 ** 21)),
      (one) => one.enqueue('note', 1, { retain: -1 }),
      (one) => one.enqueue('note', 1, { runAt: new Date(NaN) }),
      (one) => one.enqueueMany([{ task: 'note' }, { task: 'note', priorty: 1 }]),
      (one) => one.jobs.create({ url: 'http://localhost/' }),
      (one) => one.jobs.get('..'),
      (one) => one.jobs.get('no/such', { wait: 10 }),
      (one) => one.jobs.list({ state: ['queued', 'lost'] }),
    ]) {
      const [theirs, ours] = await Promise.all([service.crew, crew].map((one) => call(one).catch((error) => error)));
      expect(ours).toBeInstanceOf(RoadcrewError);
      expect({ ...ours, message: ours.message }).toEqual({ ...theirs, message: theirs.message });
    }
  });

  it('makes one job when a reply is lost or a proxy answers 502', async () => {
    const service = await startService();
    const faults = ['drop', 502, undefined, 'drop'];
    const crew = await open({
      url: await proxy(service.url, ({ method }) => (method === 'POST' ? faults.shift() : undefined)),
    });
    expect((await crew.jobs.create({ task: 'note' })).created).toBe(true);
    const batch = await crew.jobs.createMany([{ task: 'note' }, { task: 'note' }]);
    expect(batch.map(({ created }) => created)).toEqual([true, true]);
    expect(faults).toEqual([]);
    expect((await service.crew.jobs.list()).items).toHaveLength(3);
  });

  it('does not repeat a call that would act twice', async () => {
    const service = await startService();
    let triggers = 0;
    const url = await proxy(service.url, (call) => (call.url.endsWith('/trigger') && ++triggers ? 'drop' : undefined));
    const crew = await open({ url });
    await crew.schedules.put('tick', { every: '1h', job: { task: 'note' } });
    await expect(crew.schedules.trigger('tick')).rejects.toMatchObject({ code: 'unavailable' });
    expect(triggers).toBe(1);
  });

  it('waits for a result through an outage longer than retryFor', async () => {
    const service = await startService();
    let refused = 0;
    const url = await proxy(service.url, (call) => (call.url.includes('wait=') && ++refused < 4 ? 503 : undefined));
    const crew = await open({ url, retryFor: 0 });
    const job = await crew.enqueue('note');
    const result = job.result().catch((error) => error);
    await expect.poll(() => refused).toBe(4);
    await crew.jobs.cancel(job.id);
    expect((await result).message).toMatch(/was cancelled/);
  });

  it('follows events until the service goes, and then says so', async () => {
    const service = await startService();
    const crew = await open({ url: service.url });
    const events = (await crew.events({ type: ['enqueued', 'cancelled'] }))[Symbol.asyncIterator]();
    const { id } = await crew.enqueue('note');
    expect((await events.next()).value).toMatchObject({ type: 'enqueued', id });
    await service.stop();
    await expect(events.next()).rejects.toMatchObject({ code: 'unavailable' });
  });
});

describeWith('node-lts', 'a crew through a service, on a Node that warns of a negative timeout', () => {
  it('prints nothing while it waits for a result over several long polls', async () => {
    let [polls, finish] = [0, () => {}];
    const finished = new Promise((resolve) => (finish = () => resolve('done')));
    const service = await startService({ handlers: [handle('slow', () => finished)] });
    const url = await proxy(service.url, (incoming) => {
      if (!incoming.url.includes('wait=')) return;
      if (++polls === 2) finish();
      incoming.url = incoming.url.replace(/wait=[^&]*/, 'wait=400ms');
    });
    const script = `
      const { connect } = await import(${JSON.stringify(join(ROOT, 'dist/index.js'))});
      const crew = await connect({ url: '${url}' });
      console.log(await (await crew.enqueue('slow')).result());`;
    const printed = await promisify(execFile)(requireProgram('node-lts'), ['--input-type=module', '-e', script]);
    expect(printed).toEqual({ stdout: 'done\n', stderr: '' });
  });
});
