import type { FeatureHooks } from '../../engine/feature-hooks.js';
import { dueRecordsTask } from '../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../engine/maintenance/maintenance.js';
import type { PendingTransition, TransitionEffect } from '../../engine/transitions/plan.js';
import type { Transitions } from '../../engine/transitions/transitions.js';
import { UnitBuilder } from '../../engine/unit-builder.js';
import { MINUTE, SECOND } from '../../lib/duration.js';
import { groupBy } from '../../lib/plain-data.js';
import type { StoredOptions } from '../../model/job/options.js';
import { pendingEndOf } from '../../model/job/pending-end.js';
import { deleteJob } from '../../model/job/state-machine.js';
import { applyChange, isFinal, type JobUpdate, type StoredJob } from '../../model/job/stored-job.js';
import { jobPages } from '../../store/job-pages.js';
import type { Store, Unit } from '../../store/port.js';
import { Records, type ParsedRecord } from '../../store/records.js';
import type { DebounceRecords, Series } from './debounce-records.js';
import { debounceOf, hasStarted, HELD_RUN_AT, hold, isHeld, release, takeInput } from './rules.js';

export const HELD_KIND = 'debounce.held';

/** A job that is held behind another is released by that job's end. This check finds one for which that went wrong. */
const SAFETY_CHECK_MS = MINUTE;
/** How often a job that was retried by hand checks whether its series is idle. */
const RETRY_CHECK_MS = SECOND;

export interface HeldJobsDependencies {
  store: Store;
  features: FeatureHooks;
  transitions: Transitions;
}

/**
 * Releases held jobs. Most are released in the unit that ends the job before them. Each held job also has a record, named
 * by its id, that makes maintenance check it. That is how a job which is not in its series yet is added to it.
 */
export class HeldJobs implements TransitionEffect {
  readonly maintenanceTask: MaintenanceTask;
  private readonly checks: Records<null>;

  constructor(
    private readonly deps: HeldJobsDependencies,
    private readonly records: DebounceRecords,
  ) {
    this.checks = new Records(deps.store, HELD_KIND);
    this.maintenanceTask = dueRecordsTask(deps.store, 'releasing debounced jobs', this.checks, (due) =>
      this.check(due),
    );
  }

  scheduleCheck(job: StoredJob, unit: UnitBuilder): void {
    if (!isHeld(job)) return;
    const delayMs = debounceOf(job)?.held?.after === undefined ? 0 : SAFETY_CHECK_MS;
    unit.write(this.checks.overwrite(job.id, null, { dueAt: this.deps.store.now() + delayMs }));
  }

  appliesTo(options: StoredOptions): boolean {
    return options.debounce !== undefined;
  }

  async addEffects(transitions: PendingTransition[], now: number): Promise<void> {
    for (const transition of transitions.filter(({ job }) => isHeld(job))) this.keepHeld(transition);
    const relevant = transitions.filter(({ becomesFinal, leavesFinal }) => becomesFinal || leavesFinal);
    const byDigest = groupBy(relevant, ({ options }) => options.debounce?.digest ?? '');
    for (const series of await this.records.read([...byDigest.keys()])) {
      this.updateSeries(series, byDigest.get(series.digest) as PendingTransition[], now);
    }
  }

  /** An edit or a retry by hand may give a held job another time, but must not let it overlap the job before it. */
  private keepHeld(transition: PendingTransition): void {
    const { after, options, unit } = transition;
    const held = options.debounce?.held;
    if (isFinal(after.state) || !held) unit.write(this.checks.remove(after.id));
    else if (after.runAt !== HELD_RUN_AT) transition.set = { ...transition.set, ...hold(after, held.after) };
  }

  /** Takes the jobs that end out of the series, and puts those that are retried by hand back in. */
  private updateSeries(series: Series, transitions: PendingTransition[], now: number): void {
    const first = transitions[0] as PendingTransition;
    for (const other of transitions) first.shareUnitWith(other);
    const remaining = series.jobs.filter(({ id }) => !transitions.some(({ job }) => job.id === id));
    const [next] = remaining;
    if (next && isHeld(next)) {
      first.changeOtherJob(next, release(next, now));
      first.unit.write(this.checks.remove(next.id));
    }
    for (const retried of transitions.filter(({ leavesFinal }) => leavesFinal)) {
      const isIdle = remaining.length === 0;
      retried.set = { ...retried.set, ...(isIdle ? release(retried.after, now) : hold(retried.after, undefined)) };
      if (isIdle) remaining.push(retried.after);
      else this.scheduleCheck(retried.after, first.unit);
    }

    const { record } = series;
    const [id, previous] = [remaining.at(-1)?.id, remaining.at(-2)?.id];
    if (id === record?.value.id && previous === record?.value.previous) return;
    if (id !== undefined) first.unit.write(this.records.put(series, { at: now, ...record?.value, id, previous }));
    else if (record) first.unit.write(this.records.remove(record));
  }

  private async check(due: ParsedRecord<null>[]): Promise<void> {
    const { store } = this.deps;
    const unmatched = new Map(due.map((record) => [record.name, record]));
    for await (const page of jobPages(store, [...unmatched.keys()])) {
      const held = page.filter(isHeld).sort((one, other) => one.seq - other.seq);
      for (const { id } of held) unmatched.delete(id);
      const checkInOrder = async (jobs: StoredJob[]): Promise<void> => {
        for (const job of jobs) await this.checkJob(job);
      };
      await Promise.all([...groupBy(held, (job) => debounceOf(job)?.digest).values()].map(checkInOrder));
    }
    await store.commit(
      [...unmatched.values()].map((record) => ({ records: [this.checks.remove(record.name, record)] })),
    );
  }

  /** If a guard fails, the job's check stays due, and the next round decides again. */
  private async checkJob(job: StoredJob): Promise<void> {
    // The transition carries out the job's cancel, so that its input reaches no other job.
    if (pendingEndOf(job)) return this.change(job, undefined);
    const { records } = this;
    const now = this.deps.store.now();
    const [series] = (await records.read([debounceOf(job)?.digest ?? ''])) as [Series];
    const latest = series.jobs.at(-1);
    const own = { id: job.id, at: job.createdAt, seq: job.seq };

    if (series.jobs.some(({ id }) => id === job.id)) {
      return series.jobs[0]?.id === job.id ? this.change(job, release(job, now)) : this.postpone(job, SAFETY_CHECK_MS);
    }
    if (!latest) return this.change(job, release(job, now), { records: [records.put(series, own)] });
    if (hasStarted(job)) return this.postpone(job, RETRY_CHECK_MS);
    if (!hasStarted(latest)) return this.merge(job, latest, series, now);
    const unit = new UnitBuilder().add({ records: [records.put(series, { ...own, previous: latest.id })] });
    const set = hold(job, latest.id);
    this.scheduleCheck(applyChange({ job, set }), unit);
    return this.change(job, set, unit);
  }

  /** Deletes a held job, and gives its input to the series' unstarted job, unless that has a newer one. */
  private merge(job: StoredJob, latest: StoredJob, series: Series, now: number): Promise<void> {
    const { previous, at = 0, seq = 0 } = series.record?.value ?? {};
    const unit = new UnitBuilder();
    if (job.createdAt > at || (job.createdAt === at && job.seq > seq)) {
      const change = { job: latest, set: takeInput(latest, job, now) };
      const record = this.records.put(series, { id: latest.id, previous, at: job.createdAt, seq: job.seq });
      this.deps.features.onInsert(applyChange(change), unit.add({ changes: [change], records: [record] }));
    }
    return this.change(job, deleteJob(job, now), unit);
  }

  private async postpone(job: StoredJob, delayMs: number): Promise<void> {
    const { store } = this.deps;
    await store.commit([{ records: [this.checks.overwrite(job.id, null, { dueAt: store.now() + delayMs })] }]);
  }

  /** Makes one try to store a change, with its effects and with further writes in the same unit. */
  private async change(job: StoredJob, set: JobUpdate | undefined, further: Unit = {}): Promise<void> {
    const { store, transitions } = this.deps;
    const plan = await transitions.plan([{ job, decide: () => set }]);
    plan.recordOutcomes(await store.commit(plan.units.map((unit) => new UnitBuilder().add(unit).add(further))));
  }
}
