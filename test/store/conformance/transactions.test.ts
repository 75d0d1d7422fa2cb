import { expect, it } from 'vitest';
import { connectDirectly } from '../sql/helpers.js';
import { conformanceOnNewTables, countsOf, idsOf, put, record, sortedIds } from './harness.js';

/** A caller's own connection, in an open transaction. */
async function begin(storeUrl: string): Promise<{ tx: unknown; run(sql: string): unknown }> {
  const { tx, query } = await connectDirectly(storeUrl);
  await query(storeUrl.startsWith('sqlite:') ? 'BEGIN IMMEDIATE' : 'BEGIN');
  return { tx, run: query };
}

conformanceOnNewTables(
  (harness, store) => {
    const unit = () => ({
      inserts: [harness.job({ id: 'a' }), harness.job({ id: 'b', key: 'k' })],
      records: [put(record('r'), null)],
    });

    it("units in the caller's transaction appear when it commits", async () => {
      const { tx, run } = await begin(harness.url);
      expect(await harness.store.commit([unit()], { tx })).toEqual(['ok']);
      expect(await harness.get('a')).toBeUndefined();
      await run('COMMIT');
      expect(await harness.counts()).toEqual(countsOf({ queued: 2 }));
      expect(sortedIds(await harness.take())).toEqual(['a', 'b']);
      expect(await harness.store.readRecords('note', ['r'])).toEqual([record('r')]);
    });

    it('a rollback leaves nothing, and spoils no later insert', async () => {
      const { tx, run } = await begin(harness.url);
      await harness.store.commit([unit()], { tx });
      await run('ROLLBACK');
      expect(await harness.store.get(['a', 'b'])).toEqual([undefined, undefined]);
      await harness.apply(unit());
      expect(await harness.counts()).toEqual(countsOf({ queued: 2 }));
      expect(await harness.take()).toHaveLength(2);
    });

    it('a refused unit leaves nothing of itself, and the transaction usable', async () => {
      await harness.add({ id: 'taken' });
      const { tx, run } = await begin(harness.url);
      const refused = [
        { inserts: [harness.job(), harness.job({ id: 'taken' })] },
        { inserts: [harness.job()], records: [put(record('r'), null)] },
        { inserts: [harness.job(), harness.job({ id: 'a' })] },
      ];
      expect(await harness.store.commit([unit(), ...refused], { tx })).toEqual(['ok', 'exists', 'stale', 'exists']);
      expect(await harness.store.commit([{ inserts: [harness.job({ id: 'c' })] }], { tx })).toEqual(['ok']);
      await run('COMMIT');
      expect(sortedIds(await harness.take())).toEqual(['a', 'b', 'c', 'taken']);
    });

    // SQLite has one writer at a time, so there an open transaction holds up every other write.
    if (store.kind === 'sqlite') return;

    it('while it stays open, others insert, claim, finish and sweep in the same queue and lane', async () => {
      const { tx, run } = await begin(harness.url);
      const depths = [{ queue: 'q', key: '', max: 99 }];
      await harness.store.commit([{ ...unit(), depths }], { tx });
      await harness.limit({ concurrency: 5, keyConcurrency: 1 });
      await harness.apply({ inserts: [harness.job({ id: 'c', key: 'k' })], depths });
      const jobs = await harness.take();
      expect(idsOf(jobs)).toEqual(['c']);
      await harness.finish(jobs);
      await harness.sweep();
      await run('COMMIT');
      expect(sortedIds(await harness.take())).toEqual(['a', 'b']);
      expect(await harness.counts()).toEqual(countsOf({ running: 2, succeeded: 1 }));
    });
  },
  ['sqlite', 'postgres', 'mariadb', 'mysql'],
);
