import type { DefinitionCache } from '../../engine/definition-cache.js';
import type { UnitBuilder } from '../../engine/unit-builder.js';
import { decodeOptions } from '../../model/job/options.js';
import { isFinal, type StoredJob } from '../../model/job/stored-job.js';
import type { ChildLink } from '../../model/steps/job-state.js';
import { jobPages } from '../../store/job-pages.js';
import type { Store } from '../../store/port.js';
import { editedOptions, editInUnit } from './job-changes.js';
import { isSameJob, names, recordPrefixOf, type JobRef, type StepRecords } from './records.js';

// This file finds the job that may take a suspended job's place in an ordered lane. wake-ups.ts does the lending.
//
// The problem. A suspended job holds its lane, so it must lend its place to every job in that lane that it is waiting
// for. Its own children are found by their `parent`. But it may also wait for a job that existed before, and through a
// child in another queue for a descendant that is back in its lane.
//
// The idea. When a step begins to wait for a job in an ordered lane, it follows the `awaitedBy` links upwards to the
// nearest job in that lane, the lender. Unless that is the awaited job's parent, the same commit stores a borrower
// record under the lender. If the lender is not the job that is saving, it may be suspended already, so the commit also
// names it in the borrower's `lenders`, which reports the borrower's end to it, and asks maintenance to start the loan.

const WAITING_OR_RUNNING = ['scheduled', 'queued', 'running', 'retrying'] as const;
const CHILD_SCAN = { states: WAITING_OR_RUNNING, limit: 20, size: 1_000_000 };
const BORROWERS_PER_READ = 20;
/** One commit removes at most this many records of borrowers that have ended. */
const MAX_REMOVALS = 1000;

export interface LaneBorrowersDependencies {
  store: Store;
  definitions: DefinitionCache;
  records: StepRecords;
}

/** Returns the job with this id as the commit will leave it, if the commit changes it. */
export type ChangedJobs = (id: string) => StoredJob | undefined;

/**
 * Adds borrower records to the unit for the jobs that `waiter` begins to wait for, so that each can run in the place of
 * its lender.
 */
export async function addBorrowers(
  { store, definitions, records }: LaneBorrowersDependencies,
  waiter: StoredJob,
  awaited: readonly { job: StoredJob; link: ChildLink }[],
  unit: UnitBuilder,
): Promise<void> {
  const keyed = awaited.filter(
    ({ job }) => job.key !== '' && !isFinal(job.state) && !(job.parent === waiter.id && sharesLane(job, waiter)),
  );
  if (keyed.length === 0) return;
  await definitions.load(keyed.map(({ job }) => job));
  const now = store.now();
  // The children of one save are mostly in one lane, and have the same ancestors.
  const waitersByJob = new Map<string, StoredJob[]>();
  const waitersOf = async (job: StoredJob): Promise<StoredJob[]> => {
    const found = waitersByJob.get(job.id) ?? (await readWaiters(store, job));
    waitersByJob.set(job.id, found);
    return found;
  };
  for (const { job, link } of keyed) {
    if (!definitions.queues.peek(job.queue)?.spec.perKey?.ordered) continue;
    for (const lender of await lendersOf(job, waiter, waitersOf)) {
      unit.write(records.borrowers.overwrite(names.borrower(lender, now, link), refOf(job)));
      if (lender === waiter) continue;
      editInUnit(unit, job, (current) => ({
        options: editedOptions(current, ({ lenders = [] }) => ({ lenders: [...lenders, refOf(lender)] })),
      }));
      const due = records.writeDue({ action: 'lend', job: lender }, now);
      if (!unit.writesRecord(due.kind, due.name)) unit.write(due);
    }
  }
}

/**
 * Returns the job to which `lender` lends its place: the one that has it already, or else the oldest. `from` is the
 * `seq` of a job that has just given it back. The unit gets the removal of the records that are no longer needed.
 */
export async function nextBorrower(
  deps: LaneBorrowersDependencies,
  lender: StoredJob,
  { changed, from, unit }: { changed: ChangedJobs; from: number | undefined; unit: UnitBuilder },
): Promise<StoredJob | undefined> {
  const [later, other] = await Promise.all([
    nextChild(deps.store, lender, changed, from),
    nextRecorded(deps, lender, changed, unit),
  ]);
  // The children before the one that has ended are normally final, so they are searched only if there is no later one.
  const child = later ?? (from === undefined ? undefined : await nextChild(deps.store, lender, changed));
  if (!child || !other) return child ?? other;
  if (hasPlace(child) !== hasPlace(other)) return hasPlace(child) ? child : other;
  return child.seq < other.seq ? child : other;
}

/** Goes up from `waiter`, on each path as far as the first job in the borrower's lane. */
async function lendersOf(
  borrower: StoredJob,
  waiter: StoredJob,
  waitersOf: (job: StoredJob) => Promise<StoredJob[]>,
): Promise<StoredJob[]> {
  const lenders: StoredJob[] = [];
  // The loop also visits the entries that it adds, and each only once.
  const reached = new Map([[waiter.id, waiter]]);
  for (const job of reached.values()) {
    if (job.id === borrower.id) continue;
    if (sharesLane(job, borrower)) lenders.push(job);
    else for (const next of await waitersOf(job)) if (!reached.has(next.id)) reached.set(next.id, next);
  }
  return lenders;
}

/** Reads the unfinished jobs whose steps wait for this one. */
async function readWaiters(store: Store, { options }: StoredJob): Promise<StoredJob[]> {
  const links = decodeOptions(options).awaitedBy ?? [];
  const linked = new Set(links.map(recordPrefixOf));
  const waiters: StoredJob[] = [];
  for await (const page of jobPages(store, [...new Set(links.map(({ id }) => id))])) {
    // Their inputs are dropped, since any number of jobs may wait for one.
    for (const job of page)
      if (linked.has(recordPrefixOf(job)) && !isFinal(job.state)) waiters.push({ ...job, input: '' });
  }
  return waiters;
}

/**
 * Finds the oldest unfinished child that `parent` waits for in its own lane. With `from`, it starts after that `seq`.
 */
async function nextChild(
  store: Store,
  parent: StoredJob,
  changed: ChangedJobs,
  from?: number,
): Promise<StoredJob | undefined> {
  const { id, queue } = parent;
  const isInLane = (child: StoredJob): boolean =>
    mayBorrow(child, parent) &&
    (decodeOptions(child.options).awaitedBy?.some((link) => link.id === id && isSameJob(link, parent)) ?? false);
  for (let after = from, limit = CHILD_SCAN.limit; ; limit = 1000) {
    const page = await store.scan({ ...CHILD_SCAN, parent: id, queue, order: 'oldest', after, limit });
    const next = page.map((child) => changed(child.id) ?? child).find(isInLane);
    if (next || page.length === 0) return next;
    after = page.at(-1)?.seq;
  }
}

/** Finds the first of the lender's recorded borrowers that may still borrow, and removes the records before it. */
async function nextRecorded(
  { store, records }: LaneBorrowersDependencies,
  lender: StoredJob,
  changed: ChangedJobs,
  unit: UnitBuilder,
): Promise<StoredJob | undefined> {
  let removals = 0;
  for (let after: string | undefined; ;) {
    const page = await records.borrowers.scan({ prefix: names.borrowers(lender), after, limit: BORROWERS_PER_READ });
    if (page.length === 0) return undefined;
    const jobs = await store.get(page.map(({ value }) => value.id));
    for (const [at, { name, value }] of page.entries()) {
      const job = changed(value.id) ?? jobs[at];
      if (job && isSameJob(job, value) && mayBorrow(job, lender)) return job;
      if (removals++ < MAX_REMOVALS) unit.write(records.borrowers.remove(name));
    }
    after = page.at(-1)?.name;
  }
}

function mayBorrow(job: StoredJob, lender: StoredJob): boolean {
  return WAITING_OR_RUNNING.some((state) => state === job.state) && sharesLane(job, lender);
}

function sharesLane(one: StoredJob, other: StoredJob): boolean {
  return one.queue === other.queue && one.key === other.key;
}

/** Whether a job has been given a place in its lane, which it may have lent on. */
export function hasPlace({ laneHold, startedAt }: StoredJob): boolean {
  return laneHold !== null || startedAt !== null;
}

function refOf({ id, createdAt }: JobRef): JobRef {
  return { id, createdAt };
}
