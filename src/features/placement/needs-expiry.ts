import type { FeatureInstance } from '../../engine/feature-hooks.js';
import { dueRecordsTask } from '../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../engine/maintenance/maintenance.js';
import type { PendingTransition, TransitionEffect, TransitionRequest } from '../../engine/transitions/plan.js';
import { MAX_TRIES_PER_ROUND, type Transitions } from '../../engine/transitions/transitions.js';
import type { UnitBuilder } from '../../engine/unit-builder.js';
import { toMillis } from '../../lib/duration.js';
import { decodeOptions, type StoredOptions } from '../../model/job/options.js';
import { WAITING_STATES, type StoredJob } from '../../model/job/stored-job.js';
import { jobPages } from '../../store/job-pages.js';
import type { Store } from '../../store/port.js';
import { Records, type ParsedRecord } from '../../store/records.js';

export const NEEDS_KIND = 'needs';

/**
 * Drops a job's `needs` once the job has been due for `needs.for`, so that any worker may run it. Such a job has a
 * record, named by its id, that falls due at that time. Every change that leaves the job waiting writes the record
 * again, so a retry waits for the tag for as long as the first attempt did.
 */
export class NeedsExpiry implements FeatureInstance, TransitionEffect {
  readonly transitionEffect: TransitionEffect = this;
  readonly writesPerJob = true;
  readonly maintenance: MaintenanceTask[];
  private readonly records: Records<null>;

  constructor(
    private readonly store: Store,
    private readonly transitions: Transitions,
  ) {
    this.records = new Records(store, NEEDS_KIND);
    this.maintenance = [dueRecordsTask(store, 'ending waits for tags', this.records, (due) => this.expire(due))];
  }

  onInsert(job: StoredJob, unit: UnitBuilder): void {
    const dueAt = expiryOf(job);
    if (dueAt !== undefined) unit.write(this.records.overwrite(job.id, null, { dueAt }));
  }

  appliesTo(options: StoredOptions): boolean {
    return options.needsFor !== undefined;
  }

  async addEffects(transitions: PendingTransition[]): Promise<void> {
    for (const { job, after, unit } of transitions) {
      if (expiryOf(after) !== undefined) this.onInsert(after, unit);
      else if (job.needs !== '') unit.write(this.records.remove(job.id));
    }
  }

  private async expire(due: ParsedRecord<null>[]): Promise<void> {
    const { records, store, transitions } = this;
    const decide: TransitionRequest['decide'] = (job, _settings, now) =>
      (expiryOf(job) ?? Infinity) <= now ? { needs: '' } : undefined;
    const expiries = new Map<string, number | undefined>();
    const ids = due.map(({ name }) => name);
    for await (const jobs of jobPages(store, ids)) {
      const requests = jobs.map((job): TransitionRequest => ({ job, decide }));
      await transitions.applyIndependently(requests, MAX_TRIES_PER_ROUND);
      for (const { job, applied = job } of requests) expiries.set(job.id, expiryOf(applied));
    }
    // These writes are guarded, so they do nothing to a record that a change of its job has just written or removed.
    const writes = due.map((record) => {
      const dueAt = expiries.get(record.name);
      return dueAt === undefined
        ? records.remove(record.name, record)
        : records.put(record.name, record, null, { dueAt });
    });
    await store.commit(writes.map((write) => ({ records: [write] })));
  }
}

/** When a waiting job stops needing its tag. It is undefined for any other job. */
function expiryOf(job: StoredJob): number | undefined {
  if (job.needs === '' || !WAITING_STATES.includes(job.state)) return undefined;
  const { needsFor } = decodeOptions(job.options);
  return needsFor === undefined ? undefined : Math.max(job.runAt, job.createdAt) + toMillis(needsFor);
}
