import { quote, RoadcrewError, invalid } from '../../lib/errors.js';
import { mergeHistory } from '../../model/job/history.js';
import { decodeOptions } from '../../model/job/options.js';
import { encodePayload } from '../../model/job/payload.js';
import { pendingEndOf } from '../../model/job/pending-end.js';
import { isFinal, type JobUpdate, type StoredJob } from '../../model/job/stored-job.js';
import type { Store } from '../../store/port.js';
import { NAME_SEPARATOR, Records, type ParsedRecord } from '../../store/records.js';
import { attemptEndedError, type AttemptRequest } from '../claiming/attempt-requests.js';
import type { UncommittedJobs } from '../events/uncommitted-jobs.js';
import type { FeatureInstance } from '../feature-hooks.js';
import { dueRecordsTask } from '../maintenance/due-records.js';
import type { MaintenanceTask } from '../maintenance/maintenance.js';
import type { EngineOptions } from '../options.js';
import type { TransitionRequest } from './plan.js';
import { MAX_TRIES_PER_ROUND, type Transitions } from './transitions.js';

// Completing or cancelling a job inside the caller's own transaction.
//
// The problem. The end of a job has effects, such as a workflow's next step or the release of a lane, which write rows
// that other jobs need too. A caller's transaction can stay open for any time, and must not keep those rows locked.
//
// The idea. The transaction only marks the job's own row with a pending end, and leaves a due record. The mark is
// guarded like any change, and raises the job's revision. So a rival change, such as the reaping of a lost lease, either
// comes first and makes the mark fail, or finds the row locked and then has to decide again. Whoever next changes or reads
// the job finds the mark and makes the ordinary transition, with all of its effects. If nobody does, the due record
// makes maintenance do it.
//
// The invariant. Once the transaction has committed, the job's next transition is that end, and no handler starts for
// it. After a rollback nothing remains.

export const PENDING_END_KIND = 'pending.end';

/** A worker normally carries out a completion when its handler returns. After this long, any replica does. */
const COMPLETION_DELAY_MS = 1000;

export interface PendingEndsDependencies {
  store: Store;
  options: EngineOptions;
  transitions: Transitions;
  uncommitted: UncommittedJobs;
}

export class PendingEnds implements FeatureInstance {
  readonly maintenance: MaintenanceTask[];
  readonly attemptRequests = { complete: (request: AttemptRequest): Promise<void> => this.complete(request) };
  /** Each value is the id of the marked job. */
  private readonly records: Records<string>;

  constructor(private readonly deps: PendingEndsDependencies) {
    this.records = new Records(deps.store, PENDING_END_KIND);
    const name = 'ending jobs after their transactions';
    this.maintenance = [dueRecordsTask(deps.store, name, this.records, (due) => this.settleDue(due))];
  }

  /** Returns the job as it is once its pending end, if it has one, has been carried out. */
  async settle(job: StoredJob): Promise<StoredJob> {
    if (!pendingEndOf(job)) return job;
    const request = settling(job);
    await this.deps.transitions.applyIndependently([request], MAX_TRIES_PER_ROUND);
    return request.applied ?? request.job;
  }

  /** Reads a job, which may be one that this process has enqueued in a transaction that is still open. */
  async find(id: string): Promise<StoredJob | undefined> {
    const [job] = await this.deps.store.get([id]);
    return job && !job.hidden ? job : this.deps.uncommitted.peek(id);
  }

  /** Cancels a job in `tx`, and returns the job as it was before. `check` throws if a job may not be cancelled. */
  async cancel(found: StoredJob, tx: unknown, check: (job: StoredJob) => void): Promise<StoredJob> {
    const { job } = await this.mark(found, tx, 0, (job) => {
      check(pendingEndOf(job) === 'complete' ? { ...job, state: 'succeeded' } : job);
      if (isFinal(job.state) || job.cancelling || pendingEndOf(job) || isUndoing(job)) return undefined;
      return job.state === 'running'
        ? { cancelling: true }
        : { history: mergeHistory(job.history, { pendingEnd: 'cancel' }) };
    });
    return job;
  }

  private async complete({ lease, params, tx }: AttemptRequest): Promise<void> {
    if (tx === undefined) throw invalid(['tx'], 'is required; outside a transaction, return the output instead');
    const output = encodePayload(params, this.deps.options.limits, ['output']);
    const { isRepeat } = await this.mark(lease.job, tx, COMPLETION_DELAY_MS, (job) => {
      if (job.token !== lease.token) throw attemptEndedError();
      if (job.cancelling) throw new RoadcrewError('conflict', 'the job was cancelled, so it cannot be completed');
      // An undo replays the handler, which may go on to the code that completes the job.
      if (isUndoing(job)) throw new RoadcrewError('conflict', 'the job is being undone, so it cannot be completed');
      if (pendingEndOf(job)) throw new RoadcrewError('conflict', 'the job has been completed already');
      return { output, history: mergeHistory(job.history, { pendingEnd: 'complete' }) };
    });
    if (isRepeat) throw new RoadcrewError('conflict', 'this transaction has completed or cancelled the job already');
    lease.calledComplete = true;
  }

  /** Writes the mark that `decide` gives. `isRepeat` says that the same transaction had marked the job before. */
  private async mark(
    found: StoredJob,
    tx: unknown,
    delayMs: number,
    decide: (job: StoredJob) => JobUpdate | undefined,
  ): Promise<{ job: StoredJob; isRepeat: boolean }> {
    const { store } = this.deps;
    for (let job = found; ;) {
      const set = decide(job);
      if (!set) return { job, isRepeat: false };
      const name = [job.id, job.createdAt, job.revision].join(NAME_SEPARATOR);
      const record = this.records.put(name, undefined, job.id, { dueAt: store.now() + delayMs });
      const [outcome] = await store.commit([{ changes: [{ job, set }], records: [record] }], { tx });
      if (outcome === 'ok') return { job, isRepeat: false };

      const [current] = await store.get([job.id]);
      if (current && (current.revision !== job.revision || current.token !== job.token) && job.seq !== 0) {
        job = current;
        continue;
      }
      // Nobody else has changed the job, so either this transaction has, or the job is not in its snapshot.
      const [probe] = await store.commit([{ records: [{ ...record, next: null }] }], { tx });
      if (probe !== 'ok') return { job, isRepeat: true };
      throw new RoadcrewError(
        'conflict',
        `the job ${quote(job.id)} is gone, or is newer than this transaction's snapshot`,
      );
    }
  }

  private async settleDue(due: ParsedRecord<string>[]): Promise<void> {
    const { store, transitions } = this.deps;
    const jobs = await store.get([...new Set(due.map(({ value }) => value))]);
    const requests = jobs.flatMap((job) => (job && pendingEndOf(job) ? settling(job) : []));
    const conflicts = await transitions.applyIndependently(requests, MAX_TRIES_PER_ROUND);
    const inConflict = new Set(conflicts.map(({ job }) => job.id));
    const later = { dueAt: store.now() + COMPLETION_DELAY_MS };
    const writes = due.map((record) =>
      inConflict.has(record.value)
        ? this.records.put(record.name, record, record.value, later)
        : this.records.remove(record.name, record),
    );
    await store.commit(writes.map((write) => ({ records: [write] })));
  }
}

function isUndoing({ options }: StoredJob): boolean {
  return decodeOptions(options).steps?.undoing !== undefined;
}

/** A request that changes nothing by itself. `Transitions` applies a pending end in place of any request. */
function settling(job: StoredJob): TransitionRequest {
  return { job, decide: () => undefined };
}
