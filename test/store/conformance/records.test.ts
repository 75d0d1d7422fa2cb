import { describe, expect, it } from 'vitest';
import type { RecordScan } from '../../../src/store/port.js';
import { conformance, put, record, T0, times } from './harness.js';

const byBytes = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));

conformance((harness) => {
  const read = async (name: string, kind = 'note') => (await harness.store.readRecords(kind, [name]))[0];
  const write = (names: string[]) => harness.apply({ records: names.map((name) => put(record(name))) });
  const remove = (name: string, expected?: number | null) =>
    harness.outcome({ records: [{ kind: 'note', name, expect: expected, next: null }] });
  const scan = async (query: Partial<RecordScan>) =>
    (await harness.store.scanRecords('note', { limit: 100, ...query })).map(({ name }) => name);
  const due = async (before: number, limit = 100) =>
    (await harness.store.dueRecords('note', before, limit)).map(({ name }) => name);

  describe('a record', () => {
    it('is read as written, in the order asked', async () => {
      const a = record('a', { revision: 2 ** 48, dueAt: T0 + 1, expiresAt: T0 + 2 });
      const b = record('b', { value: '', dueAt: 0 });
      await harness.apply({ records: [put(a), put(b)] });
      expect(await harness.store.readRecords('note', ['b', 'none', 'a', 'b'])).toEqual([b, undefined, a, b]);
      expect(await harness.store.readRecords('note', [])).toEqual([]);
    });

    it('belongs to its kind alone', async () => {
      const records = [
        record('b.c', { kind: 'a' }),
        record('c', { kind: 'a.b' }),
        record('b.c', { kind: 'A' }),
        record('b.c', { kind: 'k'.repeat(40) }),
      ].map((one, at) => ({ ...one, value: `${at}`, dueAt: T0 }));
      await harness.apply({ records: records.map((one) => put(one, null)) });
      for (const one of records) {
        expect(await read(one.name, one.kind)).toEqual(one);
        expect(await harness.store.scanRecords(one.kind, { limit: 10 })).toEqual([one]);
        expect(await harness.store.dueRecords(one.kind, T0, 10)).toEqual([one]);
      }
    });

    it('is written only while it is absent, or has the revision expected, or without a guard', async () => {
      const attempt = (revision: number, expected?: number | null) =>
        harness.outcome({ records: [put(record('r', { revision }), expected)] });
      expect(await attempt(1, 1)).toBe('stale');
      expect(await attempt(2 ** 48, null)).toBe('ok');
      expect(await attempt(3, null)).toBe('stale');
      expect(await attempt(3, 2 ** 48 - 1)).toBe('stale');
      expect(await attempt(4, 2 ** 48)).toBe('ok');
      expect(await attempt(4, 4)).toBe('ok');
      expect(await attempt(5, undefined)).toBe('ok');
      expect(await read('r')).toEqual(record('r', { revision: 5 }));
    });

    it('is deleted under the same guards', async () => {
      await write(['a', 'b']);
      expect([await remove('a', 2), await remove('a', null), await remove('none', 1)]).toEqual([
        'stale',
        'stale',
        'stale',
      ]);
      expect(await scan({})).toEqual(['a', 'b']);
      expect([await remove('a', 1), await remove('b'), await remove('none'), await remove('none', null)]).toEqual(
        times(4, () => 'ok'),
      );
      expect(await scan({})).toEqual([]);
      expect(await read('a')).toBeUndefined();
    });

    it('that racing connections create, each with a job, makes one job', async () => {
      const stores = await harness.threeConnections();
      const unit = (at: number) => ({
        inserts: [harness.job()],
        records: [put(record('unique', { revision: at + 1 }), null)],
      });
      const outcomes = await Promise.all(times(30, (at) => harness.outcome(unit(at), stores[at % 3])));
      expect([...outcomes].sort()).toEqual(['ok', ...times(29, () => 'stale')]);
      expect((await read('unique'))?.revision).toBe(outcomes.indexOf('ok') + 1);
      expect((await harness.counts())?.queued).toBe(1);
    });

    it('loses no update between racing connections', async () => {
      await write(['counter']);
      const counting = (await harness.threeConnections()).map(async (store) => {
        for (let done = 0; done < 10;) {
          const { revision } = (await store.readRecords('note', ['counter']))[0]!;
          const records = [put(record('counter', { revision: revision + 1 }), revision)];
          if ((await harness.outcome({ records }, store)) === 'ok') done++;
        }
      });
      await Promise.all(counting);
      expect((await read('counter'))?.revision).toBe(31);
    });

    it('can be written without a guard by racing connections', async () => {
      const stores = await harness.threeConnections();
      const outcomes = await Promise.all(
        times(12, (at) => harness.outcome({ records: [put(record('r'))] }, stores[at % 3])),
      );
      expect(outcomes).toEqual(times(12, () => 'ok'));
    });

    it('may have a name of 2,000 bytes and a value of megabytes', async () => {
      const stem = `${'語'.repeat(666)}x`;
      const records = [record(`${stem}a`, { value: '😀"\\'.repeat(700_000) }), record(`${stem}b`)];
      await harness.apply({ records: records.map((one) => put(one, null)) });
      expect((await read(`${stem}a`))?.value === records[0]!.value).toBe(true);
      expect(await scan({ prefix: stem, after: `${stem}a` })).toEqual([`${stem}b`]);
    });
  });

  describe('scanRecords', () => {
    // U+FF5E sorts after an emoji by UTF-16 units, and before it by UTF-8 bytes.
    const names = [
      'a',
      'a ',
      'a\x01',
      'a\x1f',
      'a\x1fz',
      'a%',
      'a*',
      'a\\',
      'a_',
      'aa',
      'a\x7f',
      'aé',
      'a\uff5e',
      'a😀',
    ];
    const all = [...names, 'a\u{10ffff}', 'a\u{10ffff}z', 'A', 'B', 'b', '10', '9', '(', '[', '+', '-'].sort(byBytes);

    it('orders by UTF-8 bytes, and pages after a name', async () => {
      await write(all.toReversed());
      expect(await scan({})).toEqual(all);
      for (const [at, after] of all.entries())
        expect(await scan({ after, limit: 3 })).toEqual(all.slice(at + 1, at + 4));
      expect(await scan({ after: 'az' })).toEqual(all.filter((name) => byBytes(name, 'az') > 0));
    });

    it('reads backwards, within a prefix and from an after on either side of it', async () => {
      await write(all);
      expect(await scan({ descending: true, limit: 3 })).toEqual(all.toReversed().slice(0, 3));
      for (const after of [undefined, 'A', 'a', 'aa', 'a😀', 'b', 'c']) {
        const expected = all.filter((name) => name.startsWith('a') && byBytes(name, after ?? 'z') < 0).reverse();
        expect(await scan({ prefix: 'a', after, descending: true })).toEqual(expected);
      }
    });

    it('takes a prefix literally, with an after on either side of it', async () => {
      await write(all);
      for (const prefix of ['', 'none', ...all]) {
        expect(await scan({ prefix })).toEqual(all.filter((name) => name.startsWith(prefix)));
      }
      for (const after of ['A', 'a', 'aa', 'b']) {
        const expected = all.filter((name) => name.startsWith('a') && byBytes(name, after) > 0);
        expect(await scan({ prefix: 'a', after })).toEqual(expected);
      }
    });
  });

  describe('groupRecords', () => {
    it('counts whole groups, however large, with their first and last names', async () => {
      const large = times(1200, (at) => `ab${String(at).padStart(4, '0')}`);
      await write(['aa1', 'aa😀', ...large, 'aB', 'ac1', 'ba1']);
      await harness.apply({ records: [put(record('aa2', { kind: 'other' }))] });
      const groups = [];
      for (
        let page;
        (page = await harness.store.groupRecords('note', { prefix: 'a', length: 2, after: groups.at(-1)?.last }))
          .length > 0;
      ) {
        groups.push(...page);
      }
      expect(groups).toEqual([
        { count: 1, first: 'aB', last: 'aB' },
        { count: 2, first: 'aa1', last: 'aa😀' },
        { count: 1200, first: 'ab0000', last: 'ab1199' },
        { count: 1, first: 'ac1', last: 'ac1' },
      ]);
    });
  });

  describe('dueRecords', () => {
    it('gives those due at or before a time, earliest first', async () => {
      const dues = { a: T0 + 3, b: T0 + 1, c: null, d: T0 + 2, e: T0 + 4 };
      await harness.apply({ records: Object.entries(dues).map(([name, dueAt]) => put(record(name, { dueAt }))) });
      expect(await due(T0)).toEqual([]);
      expect(await due(T0 + 3)).toEqual(['b', 'd', 'a']);
      expect(await due(T0 + 9, 2)).toEqual(['b', 'd']);
    });

    it('follows a record whose time is moved or cleared, or that is deleted', async () => {
      await harness.apply({ records: ['moved', 'cleared', 'deleted'].map((name) => put(record(name, { dueAt: T0 }))) });
      await harness.apply({ records: [put(record('moved', { dueAt: T0 + 5 })), put(record('cleared'))] });
      await remove('deleted');
      expect(await due(T0 + 4)).toEqual([]);
      expect(await due(T0 + 5)).toEqual(['moved']);
    });
  });

  describe('nextDueTimes', () => {
    it('gives the earliest time of each kind, in the order asked', async () => {
      const records = [
        record('late', { dueAt: T0 + 9 }),
        record('early', { dueAt: T0 + 1 }),
        record('never'),
        record('a', { kind: 'undated' }),
        record('a', { kind: 'overdue', dueAt: 0 }),
      ];
      await harness.apply({ records: records.map((one) => put(one)) });
      const kinds = ['none', 'note', 'undated', 'overdue', 'note'];
      expect(await harness.store.nextDueTimes(kinds)).toEqual([null, T0 + 1, null, 0, T0 + 1]);
      await remove('early');
      expect(await harness.store.nextDueTimes(['note'])).toEqual([T0 + 9]);
      expect(await harness.store.nextDueTimes([])).toEqual([]);
    });
  });
});
