import { expect, it } from 'vitest';
import {
  conformanceOnNewTables,
  DAY,
  idsOf,
  exactTask,
  put,
  record,
  sortedIds,
  countBy,
  times,
} from '../conformance/harness.js';
import { collectHints } from '../helpers.js';
import { connectDirectly, SQL_KINDS } from './helpers.js';

conformanceOnNewTables((harness, store) => {
  it('a store from a newer version is refused in plain words', async () => {
    await (await connectDirectly(harness.url)).query(`update {meta} set version = 99`);
    await expect(harness.open()).rejects.toThrow(/is from a newer version of Roadcrew: it has format 99/);
  });

  it('migrate: false makes no table, and says what to run', async () => {
    const url = await store.url();
    await expect(harness.open(url, { migrate: false })).rejects.toThrow('is not migrated; run roadcrew migrate');
    await expect((await connectDirectly(url)).count('meta')).rejects.toThrow(/exist|no such table/);
  });

  it('keys leave no rows once their jobs have run or been cancelled', async () => {
    const direct = await connectDirectly(harness.url);
    await harness.limit({ keyConcurrency: 1, keyRate: { limit: 5, perMs: 1000 } });
    await harness.pause({ key: 'k0' });
    const jobs = await harness.addAll(times(600, (at) => ({ key: `k${at % 300}`, task: at % 7 ? 't' : 'unhandled' })));
    for (let taken; (taken = await harness.take({ tasks: [exactTask('t')] })).length > 0;) await harness.finish(taken);
    expect(await direct.count('strands')).toBeGreaterThan(0);
    expect(await direct.count('starts')).toBeGreaterThan(0);

    const left = (await harness.store.get(idsOf(jobs))).filter((job) => job?.state === 'queued');
    await harness.apply({ changes: left.map((job) => ({ job: job!, set: harness.ended({ state: 'cancelled' }) })) });
    harness.now += 2 * DAY;
    await harness.sweep();
    for (const table of ['jobs', 'strands', 'nudges', 'starts', 'deltas']) expect(await direct.count(table)).toBe(0);
  });

  it("a key's job is in the first claim, behind a flood of another key or of new keys", async () => {
    for (let batch = 0; batch < 6; batch++)
      await harness.apply({ inserts: times(1000, () => harness.job({ key: 'big' })) });
    await harness.add({ key: 'small' });
    expect(countBy((await harness.store.claim(harness.request({ max: 2 }))).jobs, 'key')).toEqual({ big: 1, small: 1 });

    await harness.apply({ inserts: times(7000, (at) => harness.job({ key: `k${at}` })) });
    const urgent = await harness.add({ key: 'late', priority: 5 });
    expect(idsOf((await harness.store.claim(harness.request({ max: 1 }))).jobs)).toEqual([urgent.id]);
  });

  it("other processes hear of a job in a caller's transaction once that commits", async () => {
    const heard = collectHints(await harness.open());
    const { tx, query } = await connectDirectly(harness.url);
    await query('begin');
    await harness.store.commit([{ inserts: [harness.job({ id: 'a' })] }], { tx });
    expect(await harness.get('a')).toBeUndefined();
    expect(heard).toEqual([]);
    await query('commit');
    await expect.poll(() => heard).toContain('jobs');
  });

  it("text with quotes, backslashes and any letters survives a caller's transaction", async () => {
    const { tx, query } = await connectDirectly(harness.url);
    if (harness.store.kind === 'mysql') await query(`set names latin1, sql_mode = 'NO_BACKSLASH_ESCAPES'`);
    const text = `'); -- \\' "é" :name ? $1 {jobs} 😀`;
    await query('begin');
    const inserts = [harness.job({ id: text, input: text, key: text }), harness.job({ input: 'plain :name ?' })];
    expect(await harness.store.commit([{ inserts }], { tx })).toEqual(['ok']);
    expect(await harness.store.commit([{ inserts }], { tx })).toEqual(['exists']);
    await query('commit');
    expect(await harness.store.get(idsOf(inserts))).toMatchObject([
      { input: text, key: text },
      { input: 'plain :name ?' },
    ]);
  });

  it('a tx that is no connection is refused by name', async () => {
    for (const tx of [{}, 'tx', null]) {
      await expect(harness.store.commit([{ inserts: [harness.job()] }], { tx })).rejects.toMatchObject({
        path: ['tx'],
      });
    }
  });

  if (store.kind === 'sqlite') return;

  it('a connection outside a transaction is refused as tx', async () => {
    const { tx } = await connectDirectly(harness.url);
    await expect(harness.store.commit([{ inserts: [harness.job()] }], { tx })).rejects.toThrow(
      'tx: is not in a transaction',
    );
  });

  it('a unit that wants a record which an open transaction holds is stale, and the units beside it apply', async () => {
    const { tx, query } = await connectDirectly(harness.url);
    const unique = (id: string) => ({ inserts: [harness.job({ id })], records: [put(record('unique'), null)] });
    await query('begin');
    await harness.store.commit([unique('theirs')], { tx });
    const units = [{ inserts: [harness.job({ id: 'a' })] }, unique('ours'), { inserts: [harness.job({ id: 'b' })] }];
    const claim = await harness.store.claim(harness.request(), units);
    expect(claim.outcomes).toEqual(['ok', 'stale', 'ok']);
    expect(sortedIds(claim.jobs)).toEqual(['a', 'b']);
    await query('rollback');
    expect(await harness.outcome(unique('ours'))).toBe('ok');
  });
}, SQL_KINDS);
