import { applyChange, isFinal, type JobChange, type NewJob, type StoredJob } from '../../../model/job/stored-job.js';
import type { LeaseGuard, RecordWrite, Unit } from '../../port.js';
import type { CounterBuffer } from '../counter-buffer.js';
import { GuardFailure, LockTimeoutError, column, type Columns, type SqlParam, type SqlSession } from '../database.js';
import { flight, flightOver } from '../flight.js';
import {
  columnsOf,
  UPDATABLE_FIELDS,
  INSERT_COLUMNS,
  LINE,
  lineOf,
  INDEX_COLUMNS,
  tagCodeOf,
  tierOf,
} from '../job-rows.js';
import { correctCosts } from '../limits/start-log.js';
import {
  changesKeyLimitsOrPauses,
  changesQueuesOrThrottles,
  writeKeyLimitsAndPauses,
  writeQueuesAndThrottles,
} from '../limits/write-limits.js';
import { writeRecords } from '../records.js';

/** An id, a job or a record is locked, most likely by a caller's transaction, which may stay open for any time. */
export class RowLockedError extends Error {
  constructor(readonly lockTimeout: LockTimeoutError) {
    super(lockTimeout.message);
  }
}

function asRowLocked(error: unknown): never {
  throw error instanceof LockTimeoutError ? new RowLockedError(error) : error;
}

/** Changes that set the same fields, and so can be written with one statement. */
interface ChangeGroup {
  fields: typeof UPDATABLE_FIELDS;
  before: StoredJob[];
  after: StoredJob[];
}

/**
 * Writes units that share no job and no record. It takes one flight (one round trip), except for a unit that writes
 * queues or throttles, which must be alone. The statements that have guards go through `guarded`. Throws a GuardFailure
 * or a RowLockedError.
 */
export async function apply(
  session: SqlSession,
  guarded: SqlSession,
  counters: CounterBuffer,
  units: readonly Unit[],
): Promise<void> {
  const purges = collect(units, (unit) => unit.purges);
  const inserts = collect(units, (unit) => unit.inserts);
  const records = collect(units, (unit) => unit.records);
  const leases = collect(units, (unit) => unit.leases);
  const changes = collect(units, (unit) => unit.changes);
  const writeRows = (): Promise<unknown> =>
    flight(session, [
      () => purges.length > 0 && purge(guarded, counters, purges),
      () => inserts.length > 0 && insert(guarded, counters, inserts),
      () => records.length > 0 && write(session, guarded, records),
      // Running jobs come last. A caller's open transaction can hold an id or a record, and a running job whose row
      // stayed locked during that wait could not have its lease renewed.
      () => leases.length > 0 && checkLeases(guarded, leases),
      () => changes.length > 0 && change(guarded, counters, changes),
      () => changes.length > 0 && correctCosts(session, changes),
    ]).catch(asRowLocked);
  const writeKeysAndPauses = () =>
    units.some(changesKeyLimitsOrPauses) && writeKeyLimitsAndPauses(session, counters, units);

  const [first] = units;
  if (!first || !changesQueuesOrThrottles(first)) return void (await flight(session, [writeRows, writeKeysAndPauses]));
  await writeRows();
  await writeQueuesAndThrottles(session, counters, first);
  await writeKeysAndPauses();
}

/** Does what `flatMap` does, but takes 14 ns for each unit, against 220 ns. Every commit calls this several times. */
export function collect<Item>(units: readonly Unit[], pick: (unit: Unit) => readonly Item[] | undefined): Item[] {
  const items: Item[] = [];
  for (const unit of units) {
    const picked = pick(unit);
    if (picked) for (const item of picked) items.push(item);
  }
  return items;
}

// `purge`, `insert` and `change` add to the counters before they wait, so the counters can be flushed in the same
// flight.

async function purge(session: SqlSession, counters: CounterBuffer, jobs: readonly StoredJob[]): Promise<void> {
  for (const job of jobs) if (!job.hidden) counters.addCount(job.queue, job.state, -1);
  const where = { seq: column(jobs, (job) => job.seq), revision: column(jobs, (job) => job.revision) };
  if ((await session.remove('jobs', where, jobs.length)) < jobs.length) throw new GuardFailure('stale');
}

async function insert(session: SqlSession, counters: CounterBuffer, jobs: readonly NewJob[]): Promise<void> {
  countInserted(counters, jobs);
  if (!(await session.insert('jobs', jobColumns(jobs), jobs.length))) throw new GuardFailure('exists');
}

async function write(session: SqlSession, guarded: SqlSession, records: readonly RecordWrite[]): Promise<void> {
  if (!(await writeRecords(session, records, guarded))) throw new GuardFailure('stale');
}

/** Checks the leases, and locks their jobs so that none can be lost before the transaction commits. */
async function checkLeases(session: SqlSession, leases: readonly LeaseGuard[]): Promise<void> {
  const pairs = [...new Set(leases.map(({ id, token }) => `${id}\t${token}`))];
  const held = `select count(*) from (
    select id, token from {jobs via id} where id in (?) {for update}
  ) leased where concat(id, '\t', token) in (?)`;
  if (!(await session.expect(held, [leases.map(({ id }) => id), pairs], pairs.length))) throw new GuardFailure('stale');
}

export function jobColumns(jobs: readonly NewJob[]): Columns {
  return Object.fromEntries(INSERT_COLUMNS.map(([name, read]) => [name, column(jobs, read)]));
}

export function countInserted(counters: CounterBuffer, jobs: readonly NewJob[]): void {
  for (const job of jobs) {
    counters.addCount(job.queue, job.state, job.hidden ? 0 : 1);
    recordLaneUpdate(counters, job);
  }
}

/**
 * Tells the next claim that a subqueue has a new queued job. A job with no key that is not parked needs no such note.
 */
function recordLaneUpdate(counters: CounterBuffer, job: StoredJob): void {
  const line = lineOf(job);
  if (line === null || (line === LINE.main && job.key === '')) return;
  counters.addQueuedJob(
    job.queue,
    { key: job.key, task: job.task, tag: tagCodeOf(job.needs), tier: tierOf(job) },
    line,
  );
}

async function change(session: SqlSession, counters: CounterBuffer, changes: readonly JobChange[]): Promise<void> {
  await flightOver(session, groupByFields(changes), async ({ fields, before, after }) => {
    const set: Record<string, SqlParam> = { revision: column(after, (job) => job.revision) };
    for (const field of fields) for (const [name, read] of columnsOf(field)) set[name] = column(after, read);
    for (const [name, read] of INDEX_COLUMNS) {
      // SQLite updates the index of every column that is set, even if its value does not change.
      const value = column(after, read);
      if (value !== null || column(before, read) !== null) set[name] = value;
    }
    const where = {
      seq: column(before, (job) => job.seq),
      revision: column(before, (job) => job.revision),
      token: column(before, (job) => job.token),
    };
    countChanged(counters, before, after);
    if ((await session.update('jobs', where, set, before.length)) < before.length) throw new GuardFailure('stale');
  });
}

function countChanged(counters: CounterBuffer, before: readonly StoredJob[], after: readonly StoredJob[]): void {
  for (const job of before) {
    if (!job.hidden) counters.addCount(job.queue, job.state, -1);
    // The job may have been the last of its subqueue.
    if (job.state === 'queued') counters.requestLaneReview(job.queue, job.key);
    else if (job.key !== '' && !isFinal(job.state)) counters.releaseLane(job.queue, job.key);
  }
  for (const job of after) {
    if (!job.hidden) counters.addCount(job.queue, job.state, 1);
    recordLaneUpdate(counters, job);
  }
}

const FIELD_BITS = new Map<string, number>(UPDATABLE_FIELDS.map((field, at) => [field, 2 << at]));

/**
 * Groups changes by a bit mask. Bit 0 says whether the job has a lease token, and each other bit is a field that is
 * set.
 */
function groupByFields(changes: readonly JobChange[]): Iterable<ChangeGroup> {
  const groups = new Map<number, ChangeGroup>();
  for (const one of changes) {
    let shape = one.job.token === null ? 0 : 1;
    for (const field in one.set) shape |= FIELD_BITS.get(field) ?? 0;
    let group = groups.get(shape);
    if (!group) {
      const fields = UPDATABLE_FIELDS.filter((field) => field in one.set);
      groups.set(shape, (group = { fields, before: [], after: [] }));
    }
    group.before.push(one.job);
    group.after.push(applyChange(one));
  }
  return groups.values();
}
