import { compareBytes } from '../../lib/compare-bytes.js';
import { groupBy } from '../../lib/plain-data.js';
import {
  MAX_PAGE_CHARS,
  type RecordGroup,
  type RecordGrouping,
  type RecordScan,
  type RecordWrite,
  type StoredRecord,
} from '../port.js';
import { column, GuardFailure, prefixUpperBound, type Columns, type SqlParam, type SqlSession } from './database.js';
import { flightOver } from './flight.js';
import { countThatFits } from './page-size.js';

type RecordRow = [name: string, revision: number, value: string, dueAt: number | null, expiresAt: number | null];

const GROUPED_NAMES = 200;
const COLUMNS = 'name, revision, body, due_at, expires_at';

function toRecord(
  kind: string,
  [name, revision, value, dueAt, expiresAt]: readonly [...RecordRow, ...unknown[]],
): StoredRecord {
  return { kind, name, revision, value, dueAt, expiresAt };
}

async function select(session: SqlSession, kind: string, from: string, params: SqlParam[]): Promise<StoredRecord[]> {
  const rows = await session.all<RecordRow>(`select ${COLUMNS} from ${from}`, [kind, ...params]);
  return rows.map((row) => toRecord(kind, row));
}

/**
 * Reads a page that is bounded in size. The first query leaves out each value that is over its even share of the page.
 * Most values are small, so that is usually the whole answer. Otherwise its sizes say how many records to read.
 */
async function selectPage(
  session: SqlSession,
  kind: string,
  from: string,
  params: SqlParam[],
  { limit, size }: Pick<RecordScan, 'limit' | 'size'>,
): Promise<StoredRecord[]> {
  if (size === undefined || limit <= 1) return select(session, kind, `${from} limit ?`, [...params, limit]);
  const share = Math.min(Math.floor(size / limit), 2 ** 31 - 1);
  const rows = await session.all<[...RecordRow, size: number]>(
    `select name, revision, case when octet_length(body) <= ? then body end, due_at, expires_at, octet_length(body)
     from ${from} limit ?`,
    [share, kind, ...params, limit],
  );
  const sizes = rows.map((row) => row[5]);
  if (sizes.every((one) => one <= share)) return rows.map((row) => toRecord(kind, row));
  return select(session, kind, `${from} limit ?`, [...params, countThatFits(sizes, size)]);
}

export async function readRecords(
  session: SqlSession,
  kind: string,
  names: readonly string[],
): Promise<(StoredRecord | undefined)[]> {
  const records = await select(session, kind, '{records via key} where kind = ? and name in (?)', [names]);
  const byName = new Map(records.map((record) => [record.name, record]));
  return names.map((name) => byName.get(name));
}

/** Builds the condition on a scan's names. It has one bound on each side, so the database cannot start from a wrong one. */
function nameRange({ prefix = '', after, descending }: Omit<RecordScan, 'limit'>): { sql: string; params: string[] } {
  let [lower, start, end] = ['>=', prefix, prefixUpperBound(prefix)];
  if (after !== undefined && descending) end = end === undefined || compareBytes(after, end) < 0 ? after : end;
  else if (after !== undefined && compareBytes(after, prefix) >= 0) [lower, start] = ['>', after];
  if (end === undefined) return { sql: `name ${lower} ?`, params: [start] };
  return { sql: `name ${lower} ? and name < ?`, params: [start, end] };
}

export function scanRecords(session: SqlSession, kind: string, query: RecordScan): Promise<StoredRecord[]> {
  const { sql, params } = nameRange(query);
  const from = `{records via key} where kind = ? and ${sql} order by name${query.descending ? ' desc' : ''}`;
  return selectPage(session, kind, from, params, query);
}

/**
 * Grouping sorts its rows, which costs far more than counting a range of the primary key. So only the next few names are
 * grouped. The last of their groups may go on, and the rest of it is counted as a range.
 */
export async function groupRecords(session: SqlSession, kind: string, query: RecordGrouping): Promise<RecordGroup[]> {
  const { sql, params } = nameRange(query);
  const rows = await session.all<[count: number, first: string, last: string]>(
    `select count(*), min(name), max(name)
     from (select name from {records via key} where kind = ? and ${sql} order by name limit ${GROUPED_NAMES}) names
     group by substr(name, 1, ${query.length}) order by 2`,
    [kind, ...params],
  );
  const groups = rows.map(([count, first, last]) => ({ count, first, last }));
  const open = groups.at(-1);
  if (!open || groups.reduce((sum, { count }) => sum + count, 0) < GROUPED_NAMES) return groups;

  const rest = nameRange({ prefix: open.last.slice(0, query.length), after: open.last });
  const from = `from {records via key} where kind = ? and ${rest.sql}`;
  const [row] = await session.all<[count: number, last: string | null]>(
    `select (select count(*) ${from}), (select name ${from} order by name desc limit 1)`,
    [kind, ...rest.params, kind, ...rest.params],
  );
  return groups.with(-1, { ...open, count: open.count + (row?.[0] ?? 0), last: row?.[1] ?? open.last });
}

export function dueRecords(session: SqlSession, kind: string, before: number, limit: number): Promise<StoredRecord[]> {
  const from = '{records via due} where kind = ? and due_at <= ? order by due_at';
  return selectPage(session, kind, from, [before], { limit, size: MAX_PAGE_CHARS });
}

export async function nextDueTimes(session: SqlSession, kinds: readonly string[]): Promise<(number | null)[]> {
  if (kinds.length === 0) return [];
  const earliest =
    '(select due_at from {records via due} where kind = ? and due_at is not null order by due_at limit 1)';
  const [row = []] = await session.all<(number | null)[]>(`select ${kinds.map(() => earliest).join(', ')}`, kinds);
  return row;
}

export function recordKey(record: { kind: string; name: string }): string {
  return `${record.kind} ${record.name}`;
}

/** Reads the revisions of the records that exist, by `recordKey`. */
export async function readRevisions(session: SqlSession, writes: readonly RecordWrite[]): Promise<Map<string, number>> {
  const revisions = new Map<string, number>();
  await flightOver(
    session,
    groupBy(writes, (write) => write.kind),
    async ([kind, group]) => {
      const rows = await session.all<[string, number]>(
        'select name, revision from {records via key} where kind = ? and name in (?)',
        [kind, group.map((write) => write.name)],
      );
      for (const [name, revision] of rows) revisions.set(recordKey({ kind, name }), revision);
    },
  );
  return revisions;
}

/** Sorts writes by record, because writers that lock rows in the same order rarely deadlock. */
export function sortWrites(writes: readonly RecordWrite[]): RecordWrite[] {
  return writes.toSorted((a, b) => (recordKey(a) < recordKey(b) ? -1 : 1));
}

/** Returns the rows for these writes, none of which may be a delete. */
export function recordColumns(writes: readonly RecordWrite[]): Columns {
  return { ...keyColumns(writes), ...valueColumns(writes) };
}

function keyColumns(writes: readonly RecordWrite[]): Columns {
  return { kind: column(writes, (write) => write.kind), name: column(writes, (write) => write.name) };
}

function valueColumns(writes: readonly RecordWrite[]): Columns {
  const records = writes.map((write) => write.next as StoredRecord);
  return {
    revision: column(records, (record) => record.revision),
    due_at: column(records, (record) => record.dueAt),
    expires_at: column(records, (record) => record.expiresAt),
    body: column(records, (record) => record.value),
  };
}

/**
 * Applies writes to distinct records, in one flight. Returns false if a guard failed, and then the transaction must
 * roll back. The statements that have guards go through `guarded`.
 */
export async function writeRecords(
  session: SqlSession,
  writes: readonly RecordWrite[],
  guarded = session,
): Promise<boolean> {
  const alike = groupBy(sortWrites(writes), (write) => `${typeof write.expect} ${write.next === null}`);
  const write = async (group: RecordWrite[]): Promise<void> => {
    if (!(await writeAlike(group[0]?.expect === undefined ? session : guarded, group))) throw new GuardFailure('stale');
  };
  try {
    await flightOver(session, alike.values(), write);
    return true;
  } catch (error) {
    if (error instanceof GuardFailure) return false;
    throw error;
  }
}

async function areAbsent(session: SqlSession, writes: readonly RecordWrite[]): Promise<boolean> {
  const count = 'select count(*) from {records via key} where kind = ? and name in (?)';
  const byKind = groupBy(writes, (write) => write.kind);
  const results = await flightOver(session, byKind, ([kind, own]) =>
    session.expect(count, [kind, own.map((write) => write.name)], 0),
  );
  return results.every(Boolean);
}

async function writeAlike(session: SqlSession, writes: readonly RecordWrite[]): Promise<boolean> {
  const { expect, next } = writes[0] as RecordWrite;
  const count = writes.length;
  const key = keyColumns(writes);
  const guarded = { ...key, revision: column(writes, (write) => write.expect ?? null) };
  if (next === null) {
    if (expect === null) return areAbsent(session, writes);
    const removed = await session.remove('records', expect === undefined ? key : guarded, count);
    return expect === undefined || removed === count;
  }
  const values = valueColumns(writes);
  if (expect === null) return session.insert('records', { ...key, ...values }, count);
  if (expect !== undefined) return (await session.update('records', guarded, values, count)) === count;
  const merge = { revision: 'replace', due_at: 'replace', expires_at: 'replace', body: 'replace' } as const;
  await session.upsert('records', { ...key, ...values }, count, merge);
  return true;
}
