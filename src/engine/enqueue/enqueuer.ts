import { Batcher } from '../../lib/async/batcher.js';
import { hasCode, RoadcrewError } from '../../lib/errors.js';
import { stringifyJson } from '../../lib/json.js';
import { isInScope, type Caller } from '../../model/api/caller.js';
import type { Enqueued, WriteOptions } from '../../model/api/crew-api.js';
import type { Limits } from '../../model/config/limits.js';
import { isPlainJson, toJsonValue } from '../../model/job/json-value.js';
import { encodePayload } from '../../model/job/payload.js';
import type { JobSpecInput } from '../../model/job/spec.js';
import type { StoredJob } from '../../model/job/stored-job.js';
import { toJobView } from '../../model/job/view.js';
import type { CommitOutcome, Store, Unit } from '../../store/port.js';
import type { Commit } from '../commit.js';
import { EnqueueLimits } from '../limits/enqueue-limits.js';
import type { StoreHealth } from '../store-health.js';
import type { UnitBuilder } from '../unit-builder.js';
import { EnqueueCommit, type EnqueueCommitDependencies, type EnqueueCommitOptions } from './enqueue-commit.js';
import type { EnqueueHookRunner } from './hooks.js';
import { JobBuilder, type JobBuilderDependencies } from './job-builder.js';
import { JobSpecParser } from './job-spec-parser.js';
import { MemoryBudget } from './memory-budget.js';
import type { EnqueueRequest, EnqueueResult } from './request.js';
import { keepWithinTenants } from './tenant-boundary.js';
import { checkJobSpec, confineToScope, parseOptionsFor } from './validation.js';

export interface EnqueuerDependencies extends JobBuilderDependencies {
  store: Store;
  health: StoreHealth;
  hooks: EnqueueHookRunner;
  commit: Commit;
}

interface EnqueueCallOptions extends WriteOptions, Pick<EnqueueCommitOptions, 'lease'> {
  /** The caller gave a list, so errors name each job by its index. */
  isBatch: boolean;
  /** Changes each request once its job is parsed, and before any hook sees it. */
  adapt?: (request: EnqueueRequest, index: number) => EnqueueRequest;
}

/** In the weight of a batch, this many characters of input and options count as much as one more job. */
const CHARS_PER_JOB = 2000;

/**
 * Creates jobs. A caller's `enqueue` passes through these steps in order:
 *
 * 1. `JobSpecParser` parses each job, the user's `beforeEnqueue` hook sees it, and `checkJobSpec` validates it.
 * 2. The inputs are encoded, once `MemoryBudget` has room for them.
 * 3. `JobBuilder` applies the defaults of the task and the queue, and makes the rows.
 * 4. `EnqueueCommit` writes them as one unit, in a commit that it shares with concurrent enqueues.
 *
 * Features create jobs inside units of their own, through `addToUnit`.
 */
export class Enqueuer {
  private readonly parser = new JobSpecParser();
  private readonly budget = new MemoryBudget();
  private readonly limits: EnqueueLimits;
  private readonly builder: JobBuilder;
  private readonly commitDeps: EnqueueCommitDependencies;
  /** Settles when every enqueue that is waiting for definitions has them. Undefined while none is waiting. */
  private pendingLoads: Promise<unknown> | undefined;
  private inFlight = 0;
  private onIdle: (() => void) | undefined;
  private closing: Promise<void> | undefined;

  constructor(private readonly deps: EnqueuerDependencies) {
    const { store, health, features, commit } = deps;
    const batcher = new Batcher<Unit, CommitOutcome>((units) => commit(units), {
      weigh: ({ inserts = [] }) =>
        inserts.reduce((sum, job) => sum + 1 + (job.input.length + job.options.length) / CHARS_PER_JOB, 0),
      failsWaitingItems: (error) => hasCode(error, 'unavailable'),
      // A second commit may be in flight only where it cannot overtake the first, or jobs would swap their order.
      pipelined: store.capabilities.pipelinesInOrder,
    });
    this.limits = new EnqueueLimits(deps.definitions);
    this.builder = new JobBuilder(deps, this.limits);
    this.commitDeps = { store, health, features, commit, batcher, builder: this.builder };
  }

  /**
   * Stores all of a caller's jobs or none. A job whose id is taken, or that is a duplicate, is answered with the existing
   * job. The inputs are copied before the first `await`, so the caller may go on to change its objects.
   */
  async enqueue(
    caller: Caller,
    jobs: readonly JobSpecInput[],
    { tx, trace, isBatch, lease, adapt }: EnqueueCallOptions,
  ): Promise<Enqueued[]> {
    const { deps } = this;
    const { definitions, hooks, options } = deps;
    const origin = trace && { trace };
    // The spread fills the holes of a sparse array, so that they are refused.
    const requests = [...jobs].map((job, index) => {
      const path = isBatch ? ['jobs', index] : [];
      const request = { spec: this.parser.parse(job, parseOptionsFor(deps, caller, path)), path, origin };
      return adapt ? { ...adapt(request, index), path } : request;
    });
    if (requests.length === 0) return [];

    if (hooks.inspectsJobs && caller.source === 'code') copyPlainInputs(requests, options.limits);
    for (const request of requests) {
      const { path } = request;
      if (hooks.inspectsJobs) request.spec = await hooks.before(request.spec, parseOptionsFor(deps, caller, path));
      checkJobSpec(request.spec, options.limits, path);
      if (caller.scope) await confineToScope(definitions, caller, request.spec, path);
    }

    const isVisible = caller.scope && ((existing: StoredJob): boolean => isInScope(caller, existing));
    const results = await this.write(requests, { tx, lease, isVisible });
    const answers = results.map(({ job, created }, index) => ({
      job: toJobView(job, definitions.settingsOf(job), created ? requests[index]?.spec.input : undefined),
      created,
    }));
    // In a caller's transaction, the hook is called once that has committed. See UncommittedJobs.
    if (tx === undefined && hooks.hasAfterEnqueue) {
      for (const { job, created } of answers) if (created) await hooks.after(job);
    }
    return answers;
  }

  /**
   * Adds jobs to a unit that the caller commits, and leaves out duplicates. The commit may answer `exists` (a given id
   * is taken), `stale` (a rival stored the same job first, so build the unit again) or, with `guardDepth`, `full`.
   * `endingJob` is a job that the same unit makes final, which a new job therefore no longer duplicates. The jobs
   * follow from it, and so stay within its tenant.
   */
  async addToUnit(
    given: readonly EnqueueRequest[],
    unit: UnitBuilder,
    guardDepth: boolean,
    endingJob?: StoredJob,
  ): Promise<EnqueueResult[]> {
    const { definitions, features, hooks } = this.deps;
    const requests = await keepWithinTenants(definitions, given, endingJob);
    await (guardDepth ? this.limits : definitions).load(requests.map(({ spec }) => spec));
    const results = this.builder.build(requests).map((job) => ({ job, created: true }));
    await features.deduplicate(results, unit, { endingJob });
    this.builder.addInserts(results, unit, guardDepth);
    for (const { job } of results) hooks.callAfterOnceStored(job);
    return results;
  }

  /** Refuses further enqueues, and waits for those in flight. */
  close(): Promise<void> {
    return (this.closing ??= new Promise((resolve) => (this.inFlight === 0 ? resolve() : (this.onIdle = resolve))));
  }

  private async write(requests: readonly EnqueueRequest[], options: EnqueueCommitOptions): Promise<EnqueueResult[]> {
    if (this.closing) throw new RoadcrewError('unavailable', 'the crew is closed');
    this.inFlight++;
    let size = 0;
    const start = (): Promise<EnqueueResult[]> => {
      size = this.encodeInputs(requests);
      this.budget.take(size);
      return this.commitInOrder(requests, options);
    };
    try {
      // An enqueue in a caller's transaction does not wait for memory: those ahead of it may be waiting for its locks.
      if (!this.budget.isSpent || options.tx !== undefined) return await start();
      // The inputs are copied now, and encoded later. A copy shares its strings with the original, so it costs little.
      for (const { spec, path = [] } of requests) {
        spec.input = toJsonValue(spec.input, this.deps.options.limits, [...path, 'input']);
      }
      return await this.budget.whenFree(start);
    } finally {
      this.budget.release(size);
      if (--this.inFlight === 0) this.onIdle?.();
    }
  }

  /**
   * Starts the commit once the jobs' definitions, and those of all earlier enqueues, are loaded. That keeps jobs in the
   * order of their calls.
   */
  private commitInOrder(requests: readonly EnqueueRequest[], options: EnqueueCommitOptions): Promise<EnqueueResult[]> {
    const { limits } = this;
    const specs = requests.map(({ spec }) => spec);
    const commit = (): Promise<EnqueueResult[]> => {
      const jobs = this.builder.build(requests);
      jobs.forEach((job, index) => limits.checkCost(job, requests[index]?.path));
      return new EnqueueCommit(this.commitDeps, requests, jobs, options).run();
    };
    if (!this.pendingLoads && limits.isFresh(specs)) return commit();

    const loads = Promise.allSettled([this.pendingLoads, limits.load(specs)]).then(([, own]) => own);
    this.pendingLoads = loads;
    return loads.then((own) => {
      // Nothing may be awaited from here to the commit, or a later enqueue could find nobody waiting and go first.
      if (this.pendingLoads === loads) this.pendingLoads = undefined;
      if (own.status === 'rejected') throw own.reason;
      return commit();
    });
  }

  /** Gives each request its input as text, and returns how many characters the jobs will take. */
  private encodeInputs(requests: readonly EnqueueRequest[]): number {
    let size = 0;
    for (const request of requests) {
      const { input, labels, onSuccess, onFailure } = request.spec;
      request.input ??= encodePayload(input, this.deps.options.limits, [...(request.path ?? []), 'input']);
      size += request.input.length;
      if (labels ?? onSuccess ?? onFailure) size += stringifyJson([labels, onSuccess, onFailure]).length;
    }
    return size;
  }
}

/**
 * Copies the inputs before the hooks are awaited, because the program may change its objects meanwhile. An input that
 * is not plain JSON stays as it is, since a hook may be there to convert it.
 */
function copyPlainInputs(requests: readonly EnqueueRequest[], limits: Limits): void {
  for (const { spec } of requests) {
    if (isPlainJson(spec.input, limits)) spec.input = toJsonValue(spec.input, limits, []);
  }
}
