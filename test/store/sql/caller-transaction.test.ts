import { expect, it } from 'vitest';
import type { Unit } from '../../../src/store/port.js';
import { openCrew } from '../../support/crew.js';
import { eachStore } from '../../support/stores.js';
import { conformanceOnNewTables, countsOf, idsOf, put, record, times } from '../conformance/harness.js';
import { connectDirectly, SQL_KINDS, type DirectConnection } from './helpers.js';

const SERVERS = ['postgres', 'mariadb', 'mysql'] as const;

/** A query that finds the statements which are waiting for another transaction's insert of a record. */
function blockedInsertsQuery(kind: string): string {
  return kind === 'postgres'
    ? `select 1 from pg_locks where locktype = 'transactionid' and not granted`
    : `select 1 from information_schema.processlist where info like 'insert into %{records}%'`;
}

/** Inserts rows of the caller's own, one after another, until `call` settles. Returns how many it inserted. */
async function insertDuring(
  call: Promise<unknown>,
  { query }: DirectConnection,
  onFirst?: () => unknown,
): Promise<number> {
  let isSettled = false;
  const settled = Promise.allSettled([call]).then(() => (isSettled = true));
  let count = 0;
  while (!isSettled) {
    await query(`insert into {orders} values (${count})`);
    if (count++ === 0) onFirst?.();
  }
  await settled;
  return count;
}

eachStore((store) => {
  it("keeps the caller's statements that run beside an enqueue which loses a race for its unique key", async () => {
    const url = await store.url();
    const crew = await openCrew(url);
    const [first, second] = [await connectDirectly(url), await connectDirectly(url)];
    await first.query('create table {orders} (n int)');
    await first.query('begin');
    await crew.enqueue('a', 1, { unique: true, tx: first.tx });
    await second.query('begin');
    const enqueue = crew.enqueue('a', 1, { unique: true, tx: second.tx });
    const inserting = insertDuring(enqueue, second);
    await expect.poll(async () => (await first.query(blockedInsertsQuery(store.kind))).length).toBeGreaterThan(0);
    await first.query('commit');
    const inserted = await inserting;
    await second.query('commit');

    expect(await first.count('orders')).toBe(inserted);
    expect((await crew.jobs.list()).items).toMatchObject([{ id: (await enqueue).id }]);
    expect((await crew.queues.get('default')).counts.queued).toBe(1);
  });
}, SERVERS);

conformanceOnNewTables((harness) => {
  it('leaves all of a write or none of it, wherever the caller ends its transaction', async () => {
    const { tx, query } = await connectDirectly(harness.url);
    let stored = 0;
    for (const ending of ['rollback', 'commit']) {
      for (let statements = 0; statements < 16; statements++) {
        const job = harness.job({ key: 'k' });
        await query('begin');
        const writing = harness.store.commit([{ inserts: [job], records: [put(record(job.id), null)] }], { tx });
        const settled = Promise.allSettled([writing]);
        for (let at = 0; at < statements; at++) await query('select 1');
        await query(ending);
        await settled;
        const isStored = (await harness.get(job.id)) !== undefined;
        if (ending === 'rollback') expect(isStored).toBe(false);
        expect((await harness.store.readRecords('note', [job.id]))[0] !== undefined).toBe(isStored);
        if (isStored) stored++;
      }
    }
    expect((await harness.counts())?.queued ?? 0).toBe(stored);
    expect(await harness.take()).toHaveLength(stored);
  });

  it('refuses a connection that is in no transaction', async () => {
    const { tx } = await connectDirectly(harness.url);
    await expect(harness.store.commit([{ inserts: [harness.job()] }], { tx })).rejects.toThrow(
      'is not in a transaction',
    );
    expect(await harness.store.stats()).toEqual([]);
  });
}, SQL_KINDS);

conformanceOnNewTables((harness, store) => {
  it('undoes every part of a unit whose last guard fails after the guards were read', async () => {
    const old = await harness.add(harness.ended() as object);
    await harness.apply({ records: [put(record('kept'), null)] });
    const { tx, query } = await connectDirectly(harness.url);
    const other = await connectDirectly(harness.url);
    await other.query('begin');
    await harness.store.commit([{ records: [put(record('z'), null)] }], { tx: other.tx });
    // Two inputs of this size do not fit one MySQL statement.
    const inserts = [harness.job({ id: old.id }), ...times(2, () => harness.job({ input: 'x'.repeat(600_000) }))];
    const records = [put(record('kept', { revision: 2 }), 1), put(record('a'), null), put(record('z'), null)];
    await query('begin');
    const writing = harness.store.commit([{ purges: [old], inserts, records }], { tx });
    await expect.poll(async () => (await other.query(blockedInsertsQuery(store.kind))).length).toBeGreaterThan(0);
    await other.query('commit');
    expect(await writing).toEqual(['stale']);
    await query('commit');

    expect(await harness.store.get(idsOf(inserts))).toEqual([old, undefined, undefined]);
    expect(await harness.store.scanRecords('note', { limit: 9 })).toEqual([record('kept'), record('z')]);
    expect(await harness.counts()).toEqual(countsOf({ succeeded: 1 }));
  });

  it('renews leases and commits other units while many units want keys that an open transaction holds', async () => {
    await harness.addMany(9);
    const [free, ...held] = await harness.take();
    const { tx, query } = await connectDirectly(harness.url);
    await query('begin');
    await harness.store.commit([{ records: [put(record('key'), null)] }], { tx });
    const end = (job: typeof free): Unit => ({ changes: [{ job: job!, set: harness.ended() }] });
    const units = held.map((job) => ({ ...end(job), inserts: [harness.job()], records: [put(record('key'), null)] }));
    const next = await harness.add();

    const claiming = harness.store.claim(harness.request(), [...units, end(free)]);
    const extending = harness.store.extend(
      held.map(({ id, token }) => ({ id, token: token! })),
      60_000,
    );
    const [claim, extension] = await Promise.all([claiming, extending]);
    expect(claim.outcomes).toEqual([...held.map(() => 'stale'), 'ok']);
    expect(idsOf(claim.jobs)).toEqual([next.id]);
    expect(extension.lost).toEqual([]);
    await query('rollback');
    expect(await harness.outcome(units[0]!)).toBe('ok');
  });

  it("locks no running job's row while it waits for a key", async () => {
    const job = await harness.running();
    const { tx, query } = await connectDirectly(harness.url);
    await query('begin');
    await harness.store.commit([{ records: [put(record('key'), null)] }], { tx });
    let isAnswered = false;
    const unit = { changes: [{ job, set: harness.ended() }], records: [put(record('key'), null)] };
    const outcome = harness.outcome(unit).finally(() => (isAnswered = true));
    const observer = await connectDirectly(harness.url);
    while (!isAnswered) expect(await observer.query('select id from {jobs} for update skip locked')).toHaveLength(1);
    expect(await outcome).toBe('stale');
  });
}, SERVERS);
