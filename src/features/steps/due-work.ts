import type { RunLauncher } from '../../engine/feature-services.js';
import { dueRecordsTask } from '../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../engine/maintenance/maintenance.js';
import type { StoreHealth } from '../../engine/store-health.js';
import { MAX_TRIES_PER_ROUND, type Transitions } from '../../engine/transitions/transitions.js';
import { MINUTE, SECOND } from '../../lib/duration.js';
import { hasCode } from '../../lib/errors.js';
import type { Logger } from '../../lib/logger.js';
import { decodeOptions } from '../../model/job/options.js';
import { cancelJob } from '../../model/job/state-machine.js';
import { isFinal, JOB_STATES, type StoredJob } from '../../model/job/stored-job.js';
import { jobPages } from '../../store/job-pages.js';
import type { RecordWrite, Store, Unit } from '../../store/port.js';
import type { ParsedRecord } from '../../store/records.js';
import { waitOfJob, wakeUpdate } from './job-changes.js';
import type { Mailboxes } from './mailboxes.js';
import { isSameJob, names, recordPrefixOf, type DueWork, type StepRecords } from './records.js';
import type { WakeUps } from './wake-ups.js';

const UNFINISHED = JOB_STATES.filter((state) => !isFinal(state));
const CHILDREN_PER_ROUND = { limit: 500, size: 4_000_000 };
/** How many records are worked on at once. It leaves the store's other connections free for claims and leases. */
const AT_ONCE = 4;
/** The deletes of a job with no more records than this share a commit with those of other jobs. */
const MAX_SHARED_DELETES = 100;

export interface DueWorkDependencies {
  store: Store;
  log: Logger;
  health: StoreHealth;
  transitions: Transitions;
  runLauncher: RunLauncher;
  records: StepRecords;
  mailboxes: Mailboxes;
  wakeUps: WakeUps;
}

type Due<Action = DueWork['action']> = ParsedRecord<DueWork & { action: Action }>;

/** Does what a commit has left for later, because it was too much or not possible in that commit. See `DueWork`. */
export class DueWorker {
  readonly task: MaintenanceTask;
  private catchingUp: Promise<void> | undefined;
  private hasMore = false;
  private isClosed = false;

  constructor(private readonly deps: DueWorkDependencies) {
    this.task = dueRecordsTask(deps.store, 'following up durable steps', deps.records.due, (due) => this.handle(due));
  }

  /** Does the work that is due without waiting for maintenance, which a process that only enqueues does not run. */
  catchUpSoon(): void {
    if (this.isClosed) return;
    this.hasMore = true;
    this.catchingUp ??= this.catchUp();
  }

  /** It waits for the work under way, so a script that cancels a job and exits has cancelled its children too. */
  async close(): Promise<void> {
    this.isClosed = true;
    await this.catchingUp;
  }

  private async catchUp(): Promise<void> {
    try {
      while (this.hasMore) {
        this.hasMore = false;
        if ((await this.task.round()) <= 0) this.hasMore = true;
      }
    } catch (error) {
      this.deps.health.report(this.task.name, error);
    }
    this.catchingUp = undefined;
  }

  private async handle(due: Due[]): Promise<void> {
    const { log, records, store } = this.deps;
    const byId = new Map<string, StoredJob>();
    for await (const page of jobPages(store, [...new Set(due.map(({ value }) => value.job.id))])) {
      for (const job of page) byId.set(job.id, job);
    }
    const unitOf = async (record: Due): Promise<Unit> => {
      const job = byId.get(record.value.job.id);
      try {
        return await this.perform(record, isSameJob(job, record.value.job) ? job : undefined);
      } catch (error) {
        if (hasCode(error, 'unavailable')) throw error;
        log.error({ job: record.value.job.id, action: record.value.action, err: error }, `${this.task.name} failed`);
        return { records: [records.due.put(record.name, record, record.value, { dueAt: store.now() + MINUTE })] };
      }
    };
    const units: Unit[] = [];
    for (let at = 0; at < due.length; at += AT_ONCE)
      units.push(...(await Promise.all(due.slice(at, at + AT_ONCE).map(unitOf))));
    // A unit that is stale leaves its record due, so the next round tries again.
    await store.commit(units);
  }

  /** Returns the unit that ends the work, or that records how far it has got. */
  private async perform(record: Due, job: StoredJob | undefined): Promise<Unit> {
    const { mailboxes, records, store, wakeUps } = this.deps;
    const work = record.value;
    const done = records.due.remove(record.name, record);
    switch (work.action) {
      case 'remove':
        return { records: await this.removeIfGone(record, job) };
      case 'cancel':
        return { records: [await this.cancelChildren({ ...record, value: work })] };
      case 'deliver':
        // One delivery takes all of the job's deferred messages, and removes their records.
        if (await records.due.read(record.name)) await mailboxes.deliver(work.job, []);
        return {};
      case 'wake': {
        const isDue = job?.laneHold === false && job.runAt <= store.now();
        const set = job && waitOfJob(job) ? wakeUpdate(job.runAt) : { laneHold: null };
        return { records: [done], changes: isDue ? [{ job, set }] : undefined };
      }
      case 'lend':
      case 'report': {
        const events = work.action === 'lend' ? { ends: [], hasNewBorrower: true } : { ends: [work] };
        const { unit, changes } = await wakeUps.plan(
          { job: work.job, suspends: false, ...events },
          store.now(),
          () => undefined,
        );
        return unit.add({ changes, records: [done] });
      }
    }
  }

  private async removeIfGone(record: Due, job: StoredJob | undefined): Promise<RecordWrite[]> {
    const { records, store } = this.deps;
    const done = records.due.remove(record.name, record);
    // A job that was retried gets a new record when it ends again.
    if (job && !isFinal(job.state)) return [done];
    if (job) {
      const dueAt = Math.max(job.expiresAt ?? 0, store.now() + SECOND);
      return [records.due.put(record.name, record, record.value, { dueAt })];
    }
    const writes = [done];
    for await (const deletes of records.deletesUnder(recordPrefixOf(record.value.job))) {
      if (writes.length + deletes.length <= MAX_SHARED_DELETES) writes.push(...deletes);
      else await store.commit([{ records: deletes }]);
    }
    return writes;
  }

  /** Cancels one page of children. After the last page, it cancels the workflow runs that the job has called. */
  private async cancelChildren(record: Due<'cancel'>): Promise<RecordWrite> {
    const { records, runLauncher, store, transitions } = this.deps;
    const { job: parent, round, callsOnly, after } = record.value;
    const page = await store.scan({
      parent: parent.id,
      states: UNFINISHED,
      order: 'oldest',
      after,
      ...CHILDREN_PER_ROUND,
    });
    if (page.length === 0) {
      for await (const { value: run } of records.runs.all(names.run(parent))) {
        if (run.round <= round) await runLauncher.cancel(run.id);
      }
      return records.due.remove(record.name, record);
    }
    const children = page.filter(({ options }) => {
      const link = decodeOptions(options).awaitedBy?.[0];
      return (
        link?.id === parent.id && isSameJob(link, parent) && (link.round ?? 0) <= round && (link.isCall || !callsOnly)
      );
    });
    // The newest go first, since cancelling the oldest job of an ordered lane would let the next one start.
    const requests = children.reverse().map((job) => ({ job, decide: cancelJob }));
    const conflicts = await transitions.applyIndependently(requests, MAX_TRIES_PER_ROUND);
    const next = conflicts.length > 0 ? record.value : { ...record.value, after: page.at(-1)?.seq };
    return records.due.put(record.name, record, next, { dueAt: store.now() });
  }
}
