import type { FeatureInstance } from '../../engine/feature-hooks.js';
import { dueRecordsTask } from '../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../engine/maintenance/maintenance.js';
import type { PendingTransition, TransitionEffect, TransitionRequest } from '../../engine/transitions/plan.js';
import { MAX_TRIES_PER_ROUND, type Transitions } from '../../engine/transitions/transitions.js';
import type { UnitBuilder } from '../../engine/unit-builder.js';
import { decodeOptions, type StoredOptions } from '../../model/job/options.js';
import { failPastDeadline, isPastDeadline } from '../../model/job/state-machine.js';
import { isFinal, type StoredJob } from '../../model/job/stored-job.js';
import { jobPages } from '../../store/job-pages.js';
import type { Store } from '../../store/port.js';
import { Records, type ParsedRecord } from '../../store/records.js';

export const DEADLINE_KIND = 'deadline';

/**
 * Fails a job that is still waiting at its deadline. Each unfinished job with a deadline has a record, named by the
 * job's id, that falls due at that time. A job that is running then is stopped by its worker instead.
 */
export class Deadlines implements FeatureInstance, TransitionEffect {
  readonly transitionEffect: TransitionEffect = this;
  readonly maintenance: MaintenanceTask[];
  private readonly records: Records<null>;

  constructor(
    private readonly store: Store,
    private readonly transitions: Transitions,
  ) {
    this.records = new Records(store, DEADLINE_KIND);
    this.maintenance = [dueRecordsTask(store, 'enforcing deadlines', this.records, (due) => this.failOverdue(due))];
  }

  onInsert(job: StoredJob, unit: UnitBuilder): void {
    this.addDeadlineRecord(job, unit);
  }

  appliesTo(options: StoredOptions): boolean {
    return options.deadline !== undefined;
  }

  /** Removes the record of a job that ends. Writes it again for a job that is retried, or whose options change. */
  async addEffects(transitions: PendingTransition[]): Promise<void> {
    for (const { after, set, unit, becomesFinal, leavesFinal } of transitions) {
      if (becomesFinal) unit.write(this.records.remove(after.id));
      else if (!isFinal(after.state) && (leavesFinal || set.options !== undefined)) this.addDeadlineRecord(after, unit);
    }
  }

  private addDeadlineRecord(job: StoredJob, unit: UnitBuilder): void {
    const { deadline } = decodeOptions(job.options);
    if (deadline !== undefined) unit.write(this.records.overwrite(job.id, null, { dueAt: Date.parse(deadline) }));
  }

  private async failOverdue(due: ParsedRecord<null>[]): Promise<void> {
    const decide: TransitionRequest['decide'] = (job, settings, now) =>
      isFinal(job.state) || job.state === 'running' || !isPastDeadline(settings, now)
        ? undefined
        : failPastDeadline(job, settings, now);
    const ids = due.map(({ name }) => name);
    const inConflict = new Set<string>();
    for await (const jobs of jobPages(this.store, ids)) {
      const requests = jobs.map((job) => ({ job, decide }));
      const conflicts = await this.transitions.applyIndependently(requests, MAX_TRIES_PER_ROUND);
      for (const { job } of conflicts) inConflict.add(job.id);
    }
    // The record of a job that is still in conflict stays due, so the next round tries again.
    const done = due.filter(({ name }) => !inConflict.has(name));
    await this.store.commit(done.map((record) => ({ records: [this.records.remove(record.name, record)] })));
  }
}
