import { createHash } from 'node:crypto';
import type { Commit } from '../../engine/commit.js';
import type { DefinitionCache } from '../../engine/definition-cache.js';
import type { EnqueueHookRunner } from '../../engine/enqueue/hooks.js';
import type { Erasure } from '../../engine/erasure.js';
import type { FeatureHooks, FeatureInstance, JobUnderConstruction } from '../../engine/feature-hooks.js';
import { dueRecordsTask } from '../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../engine/maintenance/maintenance.js';
import type { EngineOptions } from '../../engine/options.js';
import type { PendingEnds } from '../../engine/transitions/pending-ends.js';
import type { PendingTransition, TransitionEffect } from '../../engine/transitions/plan.js';
import type { Transitions } from '../../engine/transitions/transitions.js';
import { UnitBuilder } from '../../engine/unit-builder.js';
import { toMillis } from '../../lib/duration.js';
import { groupBy } from '../../lib/plain-data.js';
import type { JobError } from '../../model/job/errors.js';
import { decodeHistory, mergeHistory } from '../../model/job/history.js';
import { decodeOptions, encodeOptions, type StoredOptions } from '../../model/job/options.js';
import { pendingEndOf } from '../../model/job/pending-end.js';
import { costSchema } from '../../model/job/spec.js';
import { failJob, isErased } from '../../model/job/state-machine.js';
import { applyChange, type JobUpdate, type NewJob, type StoredJob } from '../../model/job/stored-job.js';
import { unreadableJobError } from '../../model/job/unreadable.js';
import type { QueueSpec } from '../../model/queue/spec.js';
import type { Store } from '../../store/port.js';
import { NAME_SEPARATOR, Records, type ParsedRecord } from '../../store/records.js';
import { AggregateMembers, eachJob, MemberList } from './aggregate-members.js';
import { CancelledMembersCheck } from './cancelled-members.js';
import { GroupList } from './group-list.js';
import { groupPrefixOf, MEMBER_KIND, type MemberRecord } from './member-records.js';

// Groups: many small jobs become one.
//
// The problem. Jobs with the same queue, task and `group` are to run as one aggregate job, whose input is the array of
// their inputs. One record for each group would make all of its enqueues contend.
//
// The idea. A member waits in the state `grouped`, which no claim takes, and its enqueue writes a record of its own. The
// records' names sort by group and then by arrival, and each is due at once. A maintenance task reads the group of a due
// record by its prefix. If the group is full, has been quiet for `grace` or has waited for `maxDelay`, the task creates
// the aggregate job. Otherwise it postpones the record until one of those will be so.
//
// The invariant. One guarded unit inserts the aggregate job, marks its members and removes their records, so a member is
// never in two aggregate jobs. From then on, aggregate-members.ts keeps the two sides in step.

export interface AggregatorDependencies {
  store: Store;
  options: EngineOptions;
  newId: () => string;
  definitions: DefinitionCache;
  hooks: EnqueueHookRunner;
  features: FeatureHooks;
  commit: Commit;
  transitions: Transitions;
  pendingEnds: PendingEnds;
}

const DEFAULT_RULE = { maxSize: 100, grace: '1m', maxDelay: '10m' };
const MAX_RECORDS_PER_ROUND = 1000;

/** Adds new jobs to their groups, and creates an aggregate job when a group is ready. */
export class Aggregator implements FeatureInstance, TransitionEffect {
  readonly transitionEffect: TransitionEffect = this;
  readonly maintenance: MaintenanceTask[];
  readonly claimCheck: CancelledMembersCheck;
  readonly gathering: GroupList;
  private readonly records: Records<MemberRecord>;
  private readonly members: AggregateMembers;
  /** Orders the members that this process adds within one millisecond. */
  private arrivals = 0;

  constructor(private readonly deps: AggregatorDependencies) {
    const { store, definitions, options } = deps;
    this.records = new Records(store, MEMBER_KIND);
    this.claimCheck = new CancelledMembersCheck(store, deps.pendingEnds);
    this.gathering = new GroupList(store, this.records);
    this.members = new AggregateMembers(store, definitions, options.limits.payloadBytes);
    this.maintenance = [
      dueRecordsTask(store, 'aggregating groups', this.records, (due) => this.checkGroups(due), MAX_RECORDS_PER_ROUND),
    ];
  }

  addOptions(options: StoredOptions, job: JobUnderConstruction): void {
    if (options.group !== undefined) options.member = this.recordName(job, options.group, job.createdAt);
  }

  onInsert(job: StoredJob, unit: UnitBuilder): void {
    this.addMember(job, unit, job.createdAt);
  }

  /** A member has the option `member`, the name of its record. An aggregate job has `members`, their ids. */
  appliesTo(options: StoredOptions): boolean {
    return options.member !== undefined || options.members !== undefined;
  }

  async addEffects(transitions: PendingTransition[], now: number): Promise<void> {
    const retriedById = new Map(transitions.filter(({ leavesFinal }) => leavesFinal).map((one) => [one.job.id, one]));
    const retriedWithAggregate = new Set<string>();
    for (const aggregate of transitions.filter(({ options }) => options.members)) {
      const regroup = (job: StoredJob, retry: JobUpdate): void =>
        aggregate.changeOtherJob(job, this.regroup(job, retry, aggregate.unit, now));
      // An aggregate job has the key of its first member. If it is erased for that, the others must still run.
      if (aggregate.becomesFinal && isErased(aggregate.after)) await this.members.sendBack(aggregate, regroup);
      else if (aggregate.becomesFinal) await this.members.endWith(aggregate, now);
      if (!aggregate.leavesFinal) continue;
      for (const id of await this.members.retryWith(aggregate, retriedById, regroup, now)) retriedWithAggregate.add(id);
    }
    // Members that join a group again keep their order of arrival.
    const members = transitions.filter(({ options }) => options.member).sort((a, b) => a.job.seq - b.job.seq);
    for (const member of members) {
      if (member.becomesFinal) member.unit.write(this.records.remove(member.options.member as string));
      if (member.leavesFinal && !retriedWithAggregate.has(member.job.id)) {
        member.set = this.regroup(member.job, member.set, member.unit, now);
      }
    }
    const ended = members.filter(({ becomesFinal }) => becomesFinal);
    await this.members.removeFromAggregates(ended, now);
  }

  /** An aggregate job that still lists an erased member holds a copy of its input, so it is erased too. */
  async eraseJobs(jobs: readonly StoredJob[], erasure: Erasure): Promise<void> {
    const ids = new Set(jobs.map(({ id }) => id));
    const aggregateIds = new Set(jobs.flatMap(({ history }) => decodeHistory(history).into ?? []));
    for await (const { id, options } of eachJob(this.deps.store, [...aggregateIds])) {
      if (decodeOptions(options).members?.some((member) => ids.has(member))) await erasure.includeJobs([id]);
    }
  }

  /** The name is a hash of the group, the time of arrival, and the job's id. */
  private recordName(job: Pick<StoredJob, 'id' | 'queue' | 'task' | 'runAt'>, group: string, now: number): string {
    const digest = createHash('sha256').update([job.queue, job.task, group].join(NAME_SEPARATOR)).digest('base64url');
    const hash = this.deps.store.keyedDigests?.(digest)[0] ?? digest;
    const arrival = [Math.max(job.runAt, now), this.arrivals++].map((part) => part.toString(36).padStart(10, '0'));
    return [hash, arrival.join(''), job.id].join(NAME_SEPARATOR);
  }

  private addMember(job: StoredJob, unit: UnitBuilder, now: number): void {
    const name = job.state === 'grouped' ? decodeOptions(job.options).member : undefined;
    if (name === undefined) return;
    const at = Math.max(job.runAt, now);
    unit.write(this.records.overwrite(name, { id: job.id, queue: job.queue, task: job.task, at }, { dueAt: at }));
  }

  /**
   * Puts a member that is retried by hand back into its group, and returns the update to store in place of `retry`. It
   * cannot run by itself, because its handler expects an array.
   */
  private regroup(job: StoredJob, retry: JobUpdate, unit: UnitBuilder, now: number): JobUpdate {
    const options = decodeOptions(job.options);
    const member = this.recordName(applyChange({ job, set: retry }), options.group ?? '', now);
    const set: JobUpdate = { ...retry, state: 'grouped', options: encodeOptions({ ...options, member }) };
    this.addMember(applyChange({ job, set }), unit, now);
    return set;
  }

  private async checkGroups(due: ParsedRecord<MemberRecord>[]): Promise<void> {
    const byPrefix = groupBy(due, ({ name }) => groupPrefixOf(name));
    await this.deps.definitions.load(due.map(({ value }) => value));
    for (const [prefix, records] of byPrefix) await this.checkGroup(prefix, records);
  }

  /** Aggregates the group if it is ready. Otherwise it postpones the group's due records until it may be. */
  private async checkGroup(prefix: string, due: ParsedRecord<MemberRecord>[]): Promise<void> {
    const { definitions, store } = this.deps;
    const rule: QueueSpec['aggregate'] = definitions.queues.peek(due[0]?.value.queue ?? '')?.spec.aggregate;
    const { maxSize, grace, maxDelay } = { ...DEFAULT_RULE, ...rule };
    const now = store.now();
    const waiting = (await this.records.scan({ prefix, limit: maxSize })).filter(({ value }) => value.at <= now);
    const [oldestAt, newestAt] = [waiting[0]?.value.at ?? now, waiting.at(-1)?.value.at ?? now];
    const readyAt = Math.min(newestAt + toMillis(grace), oldestAt + toMillis(maxDelay));
    if (waiting.length > 0 && (waiting.length >= maxSize || now >= readyAt)) return this.aggregate(waiting, now);
    const postponed = due.map((record) => this.records.put(record.name, record, record.value, { dueAt: readyAt }));
    await store.commit(postponed.map((write) => ({ records: [write] })));
  }

  private async aggregate(waiting: ParsedRecord<MemberRecord>[], now: number): Promise<void> {
    const { commit, features, hooks, newId, options, store } = this.deps;
    const unit = new UnitBuilder();
    const members = new MemberList(options.limits.payloadBytes);
    // A job can have an outdated record beside its current one, so the records are matched by name.
    const unmatched = new Map(waiting.map((record) => [record.name, record]));
    let isFull = false;
    for await (const job of eachJob(store, [...new Set(waiting.map(({ value }) => value.id))])) {
      // A member that a caller's transaction has cancelled is still `grouped` until that cancel is carried out.
      if (job.state !== 'grouped' || pendingEndOf(job)) continue;
      const error = unreadableJobError(job);
      // An unreadable input would fail the whole aggregate job. The group stays due, so the next round goes on with it.
      if (error) return this.failMember(job, error);
      const record = unmatched.get(decodeOptions(job.options).member ?? '');
      if (!record) continue;
      isFull = !members.add(job);
      if (isFull) break;
      unit.write(this.records.remove(record.name, record));
      unmatched.delete(record.name);
    }
    // If every job has been read, the records that are left belong to no waiting job.
    if (!isFull) for (const record of unmatched.values()) unit.write(this.records.remove(record.name, record));
    const [first] = members.jobs;
    if (first) {
      const aggregate = buildAggregateJob(newId(), first, members, now);
      hooks.callAfterOnceStored(aggregate);
      const into = aggregate.id;
      const changes = members.jobs.map((job) => ({ job, set: { history: mergeHistory(job.history, { into }) } }));
      features.onInsert(aggregate, unit.add({ inserts: [aggregate], changes }));
    }
    await commit([unit]);
  }

  private async failMember(member: StoredJob, error: JobError): Promise<void> {
    await this.deps.transitions.applyTo([member], (job, settings, now) =>
      job.state === 'grouped' ? failJob(job, settings, error, now) : undefined,
    );
  }
}

/** An aggregate job has the options of its first member, the highest priority of any member, and the sum of their costs. */
function buildAggregateJob(id: string, first: StoredJob, { jobs, input, ids }: MemberList, now: number): NewJob {
  const { timeout, retry, onInterrupt, retain, group, needsFor } = decodeOptions(first.options);
  const inputChecked = jobs.every((job) => decodeOptions(job.options).inputChecked) || undefined;
  return {
    ...first,
    id,
    seq: 0,
    revision: 1,
    state: 'queued',
    priority: jobs.reduce((highest, job) => Math.max(highest, job.priority), first.priority),
    cost: Math.min(
      costSchema.maxValue ?? Infinity,
      jobs.reduce((sum, { cost }) => sum + cost, 0),
    ),
    parent: '',
    attempt: 0,
    runAt: now,
    createdAt: now,
    startedAt: null,
    input,
    options: encodeOptions({ timeout, retry, onInterrupt, retain, group, needsFor, members: ids, inputChecked }),
    output: '',
    history: '',
    notes: '',
  };
}
