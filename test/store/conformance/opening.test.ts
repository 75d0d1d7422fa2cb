import { describe, expect, it, onTestFinished } from 'vitest';
import { PASSWORD, startProxy } from '../../../dev/servers/index.mjs';
import { conformance, idsOf, put, record, T0, times } from './harness.js';

const KINDS = { sqlite: 'sqlite', postgres: 'postgres', mariadb: 'mysql', mysql: 'mysql' } as Record<string, string>;

conformance((harness, store) => {
  it('a store says what and where it is, without its password', async () => {
    expect(harness.store.kind).toBe(KINDS[store.kind] ?? 'redis');
    expect(harness.store.location).toMatch(new RegExp(`^${harness.store.kind}`));
    expect(JSON.stringify([harness.store.location, harness.store.warnings])).not.toContain(PASSWORD);
    await expect(harness.store.ping()).resolves.toBeUndefined();
  });

  it('its time is the replaced clock, or else the real one', async () => {
    harness.now += 5;
    expect(harness.store.now()).toBe(T0 + 5);

    const real = await harness.open(harness.url, { clock: undefined });
    await harness.add({ runAt: 0 });
    const [job] = await harness.take({}, real);
    for (const time of [real.now(), job!.startedAt!]) {
      expect(Number.isInteger(time)).toBe(true);
      expect(Math.abs(time - Date.now())).toBeLessThan(30_000);
    }
  });

  it('it keeps jobs, leases, limits and records when it is opened again', async () => {
    await harness.limit({ concurrency: 1 });
    const jobs = [await harness.running(), await harness.add()];
    await harness.apply({ records: [put(record('r'))] });
    await harness.reopen();
    expect(await harness.store.get(idsOf(jobs))).toEqual(jobs);
    expect(await harness.take()).toEqual([]);
    expect(await harness.store.readRecords('note', ['r'])).toEqual([record('r')]);
  });

  it('three that open an empty database together all start, on the same data', async () => {
    const url = await store.url();
    const stores = await Promise.all(times(3, () => harness.open(url)));
    const outcomes = await Promise.all(
      stores.map((one) => harness.outcome({ inserts: [harness.job({ id: 'a' })] }, one)),
    );
    expect(outcomes.sort()).toEqual(['exists', 'exists', 'ok']);
  });

  it('with migrate: false it opens a database that is migrated, and refuses one without its tables', async () => {
    await harness.add();
    expect(await harness.take({}, await harness.open(harness.url, { migrate: false }))).toHaveLength(1);
    if (harness.store.kind !== 'redis')
      await expect(harness.open(await store.url(), { migrate: false })).rejects.toThrow(/migrat/);
  });

  it('two prefixes on one database share nothing', async () => {
    const url = harness.url.includes('prefix=') ? `${harness.url}_b` : `${harness.url}?prefix=b`;
    const other = await harness.open(url);
    await harness.add({ id: 'a', input: 'ours' });
    await harness.apply({ records: [put(record('r'))], queues: [{ name: 'q', limits: { paused: true } }] });
    expect(await other.stats()).toEqual([]);
    expect(await other.scan({ order: 'oldest', limit: 9, size: 9999 })).toEqual([]);

    const same = { inserts: [harness.job({ id: 'a', input: 'theirs' })], records: [put(record('r'), null)] };
    expect(await harness.outcome(same, other)).toBe('ok');
    expect(await harness.take({}, other)).toMatchObject([{ input: 'theirs' }]);
    expect(await harness.get('a')).toMatchObject({ input: 'ours', state: 'queued' });
  });
});

describe('through a proxy', () => {
  conformance(
    (harness) => {
      async function proxied() {
        const proxy = await startProxy({ url: harness.url, port: Number(new URL(harness.url).port) });
        onTestFinished(() => proxy.stop());
        const store = await harness.open(proxy.url);
        await store.ping();
        return { proxy, store };
      }
      const unavailable = { code: 'unavailable', message: expect.not.stringContaining(PASSWORD) };

      it('every call rejects as unavailable while the connection is cut, and works again after', async () => {
        const job = await harness.add();
        const { proxy, store } = await proxied();
        proxy.cut();
        const calls = [
          store.ping(),
          store.commit([{ inserts: [harness.job()] }]),
          store.claim(harness.request()),
          store.extend([{ id: 'a', token: 'x' }], 1),
          store.get(['a']),
          store.scan({ order: 'oldest', limit: 1, size: 1 }),
          store.lapsed(T0, 1),
          store.stats(),
          store.lanes('q', 1),
          store.blocker(job),
          store.readRecords('note', ['a']),
          store.scanRecords('note', { limit: 1 }),
          store.dueRecords('note', T0, 1),
          store.nextDueTimes(['note']),
          store.sweep(),
        ];
        expect(await Promise.allSettled(calls)).toMatchObject(calls.map(() => ({ reason: unavailable })));
        expect(proxy.counts.cut).toBeGreaterThan(0);
        proxy.heal();
        await expect.poll(() => store.get([job.id])).toEqual([job]);
      });

      it('a connection that goes silent is noticed, and replaced', async () => {
        const job = await harness.add();
        const { proxy, store } = await proxied();
        proxy.stall();
        await expect(store.get([job.id])).rejects.toMatchObject(unavailable);
        expect(proxy.counts.stalled).toBeGreaterThan(0);
        proxy.heal({ resume: false });
        await expect.poll(() => store.get([job.id]), { timeout: 40_000 }).toEqual([job]);
      });

      it('opening a database that cannot be reached is refused, without the password', async () => {
        const { proxy } = await proxied();
        proxy.cut();
        await expect(harness.open(proxy.url)).rejects.toMatchObject({ message: unavailable.message });
        expect(proxy.counts.refused).toBeGreaterThan(0);
      });
    },
    ['postgres', 'mariadb', 'redis'],
  );
});
