import { expect, it } from 'vitest';
import { conformanceOnNewTables, DAY, idsOf, sortedIds } from '../conformance/harness.js';
import { connectDirectly, type DirectConnection } from './helpers.js';

conformanceOnNewTables(
  (harness) => {
    /** Locks the rows of these jobs in a transaction that stays open, as a caller's may. */
    async function lock(...ids: string[]): Promise<DirectConnection> {
      const direct = await connectDirectly(harness.url);
      await direct.query('begin');
      for (const id of ids) await direct.query(`update {jobs} set notes = 'x' where id = '${id}'`);
      return direct;
    }

    it('a claim passes over locked jobs, but not within an ordered lane, and takes them once they are free', async () => {
      await harness.limit({ ordered: true }, 'ordered');
      await harness.addAll([
        ...['main', 'main 2'].map((id) => ({ id })),
        ...['keyed', 'keyed 2'].map((id) => ({ id, key: 'k' })),
        ...['first', 'second'].map((id) => ({ id, queue: 'ordered', key: 'k' })),
        { id: 'beside', queue: 'ordered', key: 'other' },
        { id: 'due', state: 'scheduled' },
      ]);
      const { query } = await lock('main', 'keyed', 'first', 'due');
      const claim = await harness.claim();
      expect(sortedIds(claim.jobs)).toEqual(['beside', 'keyed 2', 'main 2']);
      expect(claim.wakeAt).toBeGreaterThan(harness.now);
      await query('rollback');
      expect(sortedIds(await harness.take())).toEqual(['due', 'first', 'keyed', 'main']);
    });

    it('a locked running job keeps its lease, and holds up no other Result', async () => {
      await harness.addAll([{ id: 'locked' }, { id: 'free' }]);
      const jobs = await harness.take();
      await lock('locked');
      const leases = jobs.map(({ id, token }) => ({ id, token: token! }));
      expect(await harness.store.extend(leases, 1000)).toEqual({ lost: [], cancelling: [] });
      expect(idsOf(await harness.store.lapsed(harness.now + DAY, 10))).toEqual(['free']);
      const results = jobs.map((job) => ({ changes: [{ job, set: harness.ended() }] }));
      expect(await harness.store.commit(results)).toEqual(['stale', 'ok']);
    });
  },
  ['postgres', 'mariadb', 'mysql'],
);
