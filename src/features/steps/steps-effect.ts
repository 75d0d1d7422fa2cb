import type { DefinitionCache } from '../../engine/definition-cache.js';
import type { PendingTransition, TransitionEffect, TransitionRequest } from '../../engine/transitions/plan.js';
import { decodeHistory, mergeHistory } from '../../model/job/history.js';
import { decodeOptions, type StoredOptions } from '../../model/job/options.js';
import { isFinal, type JobChange } from '../../model/job/stored-job.js';
import type { StepsMark } from '../../model/steps/job-state.js';
import type { Store } from '../../store/port.js';
import { endOfChild } from './child-ends.js';
import { editedOptions, waitOfJob } from './job-changes.js';
import { hasPlace } from './lane-borrowers.js';
import { recordPrefixOf, type JobRef, type StepRecords } from './records.js';
import { resetSteps } from './retry-reset.js';
import { confirmMarks } from './unconfirmed-marks.js';
import type { WaitEvents, WakeUps } from './wake-ups.js';

export interface StepsEffectDependencies {
  store: Store;
  records: StepRecords;
  definitions: DefinitionCache;
  wakeUps: WakeUps;
}

/** The events that concern one job's wait, and the transitions that cause them. */
type CausedEvents = WaitEvents & { causes: [PendingTransition, ...PendingTransition[]] };

/** Adds the consequences of a change to a job that has durable steps, or that such a job waits for. */
export class StepsEffect implements TransitionEffect {
  constructor(private readonly deps: StepsEffectDependencies) {}

  prepare(requests: readonly TransitionRequest[]): Promise<void> | undefined {
    return confirmMarks(this.deps, requests);
  }

  appliesTo({ steps, awaitedBy }: StoredOptions): boolean {
    return steps !== undefined || awaitedBy !== undefined;
  }

  async addEffects(transitions: PendingTransition[], now: number): Promise<void> {
    const events = this.waitEventsOf(transitions);
    for (const transition of transitions) {
      releaseLane(transition);
      const mark = transition.options.steps;
      if (mark && transition.leavesFinal) await this.prepareRetry(transition, mark);
      else if (mark) this.scheduleDueWork(transition, mark, now);
    }
    if (events.length > 0) await this.applyWaitEvents(events, transitions, now);
  }

  /** A job's records are removed after the job. Its children are cancelled when it is, and a call's when it fails. */
  private scheduleDueWork(transition: PendingTransition, mark: StepsMark, now: number): void {
    const { records } = this.deps;
    const { after: job, job: before, unit, becomesFinal } = transition;
    if (isFinal(job.state)) unit.write(records.writeDue({ action: 'remove', job }, job.expiresAt ?? now));
    const ending = mark.undoing ?? (becomesFinal ? job.state : 'succeeded');
    if (!mark.hasChildren || ending === 'succeeded') return;
    // This was done when the undo began. A deletion during the undo of a failure also stops the spawned children.
    if (decodeOptions(before.options).steps?.undoing && !job.hidden) return;
    const { round = 0 } = mark;
    const callsOnly = ending === 'failed' && !job.hidden;
    unit.write(records.writeDue({ action: 'cancel', job, round, callsOnly }, now, String(round)));
  }

  private async prepareRetry(transition: PendingTransition, mark: StepsMark): Promise<void> {
    const { after: job } = transition;
    await resetSteps(this.deps.records, job, decodeHistory(job.history).retryFrom, transition.unit);
    transition.set = {
      ...transition.set,
      options: editedOptions(job, () => ({ steps: { ...mark, round: (mark.round ?? 0) + 1 } })),
      history: mergeHistory(job.history, { retryFrom: undefined, lastWait: undefined }),
    };
  }

  private waitEventsOf(transitions: readonly PendingTransition[]): CausedEvents[] {
    const { definitions, wakeUps } = this.deps;
    const byJob = new Map<string, CausedEvents>();
    const eventsOf = (job: JobRef, cause: PendingTransition): CausedEvents => {
      const known = byJob.get(recordPrefixOf(job));
      known?.causes.push(cause);
      const events = known ?? { job, suspends: false, ends: [], causes: [cause] };
      byJob.set(recordPrefixOf(job), events);
      return events;
    };
    for (const transition of transitions) {
      const { job: before, after, options, becomesFinal } = transition;
      const wait = before.state === 'running' ? waitOfJob(after) : undefined;
      if (wait && wakeUps.concerns(after, wait)) eventsOf(after, transition).suspends = true;
      if (!becomesFinal && !movesLane(transition)) continue;
      for (const link of options.awaitedBy ?? []) {
        const events = eventsOf(link, transition);
        if (becomesFinal) events.ends.push(endOfChild(link, after, definitions.settingsOf(after)));
        if (hasPlace(before)) events.laneFreedBy = before.seq;
      }
      if (hasPlace(before))
        for (const lender of options.lenders ?? []) eventsOf(lender, transition).laneFreedBy = before.seq;
    }
    return [...byJob.values()];
  }

  /** All the changes that concern one job's wait share a unit, because each of them would rewrite its mailbox. */
  private async applyWaitEvents(all: CausedEvents[], transitions: PendingTransition[], now: number): Promise<void> {
    const pending = new Map(transitions.map((transition) => [transition.job.id, transition]));
    const plans = await Promise.all(
      all.map((events) => this.deps.wakeUps.plan(events, now, (id) => pending.get(id)?.after)),
    );
    // A job may be changed twice here: as a parent, and as the next child of its own parent.
    const others = new Map<string, JobChange & { cause: PendingTransition }>();
    plans.forEach(({ unit, changes }, at) => {
      const [cause, ...rest] = (all[at] as CausedEvents).causes;
      for (const other of rest) cause.shareUnitWith(other);
      cause.unit.add(unit);
      for (const { job, set } of changes) {
        const [own, earlier] = [pending.get(job.id), others.get(job.id)];
        // What a job decides as a parent comes first, since it may be lending the place on.
        const asParent = job.id === all[at]?.job.id;
        const merge = (before: JobChange['set'] = {}): JobChange['set'] =>
          asParent ? { ...before, ...set } : { ...set, ...before };
        if (own) own.set = merge(own.set);
        else others.set(job.id, { job: earlier?.job ?? job, set: merge(earlier?.set), cause });
        const sharer = own ?? earlier?.cause;
        if (sharer) cause.shareUnitWith(sharer);
      }
    });
    for (const { job, set, cause } of others.values()) cause.changeOtherJob(job, set);
  }
}

function movesLane({ job, set }: PendingTransition): boolean {
  return (set.queue ?? job.queue) !== job.queue || (set.key ?? job.key) !== job.key;
}

/** A borrowed place in a lane lasts until the child ends or moves. A lent one also ends with the parent's suspension. */
function releaseLane(transition: PendingTransition): void {
  const { job, after } = transition;
  if (job.laneHold === null) return;
  if (isFinal(after.state) || movesLane(transition) || (!job.laneHold && !waitOfJob(after))) {
    transition.set = { ...transition.set, laneHold: null };
  }
}
