// What a claim costs must not grow with the number of keys in its queue, or with the backlog of one key. These tests
// count the rows that the server reads, so each has a server of its own.
import { expect, it } from 'vitest';
import { startMariaDb, startMySql, startPostgres, withPrefix } from '../../../dev/servers/index.mjs';
import { describeWith } from '../../support/programs.js';
import { times, type StoreHarness } from '../conformance/harness.js';
import { harnessAt, stopAfterTest } from '../helpers.js';
import { connectDirectly } from './helpers.js';

const MANY = 3000;
const CLAIMS = 20;

const addJobs = (harness: StoreHarness, fieldsAt: (at: number) => object) =>
  harness.apply({ inserts: times(MANY, (at) => harness.job(fieldsAt(at))) });

/** Each of these fills a store with thousands of something, and says which table must not be read through. */
const BACKLOGS = {
  keys: {
    table: 'strands',
    async fill(harness: StoreHarness) {
      await addJobs(harness, (at) => ({ key: `key-${at}` }));
      // These jobs are parked, because they need a tag that the worker does not have.
      await addJobs(harness, (at) => ({ key: `key-${at}`, queue: 'render', needs: 'tpu' }));
    },
  },
  jobs_of_one_key: { table: 'jobs', fill: (harness: StoreHarness) => addJobs(harness, () => ({ key: 'large' })) },
  parked_jobs: { table: 'jobs', fill: (harness: StoreHarness) => addJobs(harness, () => ({ needs: 'gpu' })) },
  parked_jobs_of_one_key: {
    table: 'jobs',
    fill: (harness: StoreHarness) => addJobs(harness, () => ({ key: 'large', needs: 'gpu' })),
  },
  ordered_jobs: {
    table: 'jobs',
    async fill(harness: StoreHarness) {
      await harness.limit({ ordered: true });
      await addJobs(harness, () => ({ key: 'large' }));
    },
  },
  paused_keys: {
    table: 'pauses',
    async fill(harness: StoreHarness) {
      const next = { until: null, note: '' };
      await harness.apply({ pauses: times(MANY, (at) => ({ scope: 'queue', name: 'q', key: `key-${at}`, next })) });
      await harness.addMany(CLAIMS + 1, { key: 'open' });
    },
  },
  limited_keys: {
    table: 'key_limits',
    async fill(harness: StoreHarness) {
      const limits = { concurrency: 1 };
      await harness.apply({ keyLimits: times(MANY, (at) => ({ queue: 'q', key: `key-${at}`, limits })) });
      await harness.addMany(CLAIMS + 1, { key: 'open' });
    },
  },
};

async function runJobs(harness: StoreHarness, count: number): Promise<void> {
  for (let claim = 0; claim < count; claim++) {
    const jobs = await harness.take({ queues: undefined, max: 1, tags: ['gpu'] });
    expect(jobs).toHaveLength(1);
    await harness.finish(jobs);
  }
}

describeWith('postgres', 'PostgreSQL', () => {
  it('reads few rows for a claim, whatever there are thousands of', async () => {
    const { url } = await stopAfterTest(startPostgres({ fast: true }));
    const direct = await connectDirectly(url);
    for (const [name, { table, fill }] of Object.entries(BACKLOGS)) {
      const harness = await harnessAt(withPrefix(url, name));
      await fill(harness);
      await harness.sweep();
      await runJobs(harness, CLAIMS);
      // A backend reports its counters when it ends, and before it leaves pg_stat_activity.
      await harness.close();
      const number = async (query: string) => Number((await direct.query(query))[0]![0]);
      const backends = `select count(*) from pg_stat_activity where backend_type = 'client backend'`;
      await expect.poll(() => number(backends)).toBe(1);
      const counter = (sum: string, of: string) =>
        number(`select ${sum} from pg_stat_user_tables where relname like '${name}_${of}%'`);
      await expect.poll(() => counter('n_tup_upd', 'jobs')).toBeGreaterThanOrEqual(2 * CLAIMS);
      expect.soft((await counter('seq_tup_read + idx_tup_fetch', table)) / CLAIMS, name).toBeLessThan(MANY / 3);
    }
  });
});

for (const [program, start] of [
  ['mariadbd', startMariaDb],
  ['mysqld', startMySql],
] as const) {
  describeWith(program, program, () => {
    it('reads few rows for a claim, whatever there are thousands of', async () => {
      const { url } = await stopAfterTest(start({ fast: true }));
      const direct = await connectDirectly(url);
      const rowsRead = async () => Number((await direct.query(`show global status like 'Handler_read_next'`))[0]![1]);
      for (const [name, { fill }] of Object.entries(BACKLOGS)) {
        const harness = await harnessAt(withPrefix(url, name));
        await fill(harness);
        await harness.sweep();
        await runJobs(harness, 1);
        const before = await rowsRead();
        await runJobs(harness, CLAIMS);
        expect.soft(((await rowsRead()) - before) / CLAIMS, name).toBeLessThan(MANY / 3);
        await harness.close();
      }
    });
  });
}
