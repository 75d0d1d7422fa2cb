import { decodeOptions, type StoredOptions } from '../model/job/options.js';
import type { JobSpec, TaskDefaults } from '../model/job/spec.js';
import type { StoredJob } from '../model/job/stored-job.js';
import type { AttemptRequestHandler } from './claiming/attempt-requests.js';
import type { ClaimCheck } from './claiming/claim-checks.js';
import { needsInsert, type EnqueueResult } from './enqueue/request.js';
import type { Erasure } from './erasure.js';
import type { FeatureServices } from './feature-services.js';
import type { MaintenanceTask } from './maintenance/maintenance.js';
import type { TransitionEffect } from './transitions/plan.js';
import type { UnitBuilder } from './unit-builder.js';

/** What is known of a new job while its stored options are being put together. */
export interface JobUnderConstruction extends Pick<
  StoredJob,
  'id' | 'queue' | 'task' | 'input' | 'runAt' | 'createdAt'
> {
  readonly spec: JobSpec;
  readonly taskDefaults: TaskDefaults | undefined;
}

/** Facts that hold for one enqueue although the store does not show them yet. */
export interface DeduplicationContext {
  /** The caller's open transaction, in which an earlier enqueue may have stored the same job. */
  tx?: unknown;
  /** A job that the same unit makes final, in the state that it will then have. */
  endingJob?: StoredJob;
  /** The unit is the enqueue's own, and not in a caller's transaction, so it may also change stored jobs. */
  mayChangeJobs?: boolean;
}

/** Decides that a new job repeats an existing one, which the caller then gets in its place. */
export interface Deduplicator {
  appliesTo(options: StoredOptions): boolean;
  /**
   * Gets the new jobs that it applies to, before they are added to `unit`. For a duplicate it sets `created` to false
   * and `job` to the existing job. For any other it adds guarded writes, so that the unit is stale if a rival wins.
   */
  deduplicate(candidates: EnqueueResult[], unit: UnitBuilder, context: DeduplicationContext): Promise<void>;
  /** Runs after `unit` was written in a caller's transaction, whose writes no other connection can read yet. */
  onWrittenInTransaction?(tx: unknown, unit: UnitBuilder): void;
}

/** The points at which a feature takes part in the work of one engine. A feature implements only those that it needs. */
export interface FeatureInstance {
  /** What the features after this one in the list may call. */
  readonly provides?: Partial<FeatureServices>;
  /** Sets the options that the feature stores with a new job. It runs for every job, so it must be quick. */
  addOptions?(options: StoredOptions, job: JobUnderConstruction): void;
  readonly deduplicator?: Deduplicator;
  /**
   * Adds the feature's records for a new job to the unit that inserts it. It runs for every job, and again for each
   * unfinished job after an import, so the names of its records must depend only on the job.
   */
  onInsert?(job: StoredJob, unit: UnitBuilder): void;
  readonly claimCheck?: ClaimCheck;
  readonly transitionEffect?: TransitionEffect;
  /** Returns those of the failed or cancelled jobs that the feature has replaced. A retry of one would repeat its work. */
  supersededAmong?(jobs: readonly StoredJob[]): Promise<StoredJob[]>;
  /** Answers what running handlers ask of the engine, by the name of the request. */
  readonly attemptRequests?: Readonly<Record<string, AttemptRequestHandler>>;
  /** Background work that every worker and service repeats. */
  readonly maintenance?: readonly MaintenanceTask[];
  /** Repairs what an export of a store that was in use has caught half done. */
  afterImport?(unfinishedJobs: () => AsyncIterable<StoredJob[]>): Promise<void>;
  /** Removes what matches an erasure and could make more jobs, such as a schedule. It runs before any job is erased. */
  eraseSources?(erasure: Erasure): Promise<void>;
  /**
   * Deletes all that the feature stores for these jobs, which an erasure is about to remove. They are final by now, so
   * no lease on them is valid. An erasure that was interrupted calls it again for the same jobs.
   */
  eraseJobs?(jobs: readonly StoredJob[], erasure: Erasure): Promise<void>;
  /** Searches records that cannot be found by job for what is left of the erased jobs. It runs once, after them. */
  eraseRemains?(erasure: Erasure): Promise<void>;
  /** Ends the feature's own background work. It runs while the engine and the store are still open. */
  stop?(): Promise<void>;
  /** Releases the feature's connections. It runs after the engine has closed, when no maintenance task can use them. */
  close?(): Promise<void>;
}

/**
 * Calls the hooks of all features, in the order of their list. The engine's parts hold this object, and so need to know
 * no feature. It starts empty and is filled while the crew is put together, because features are built on the engine.
 */
export class FeatureHooks {
  readonly claimChecks: ClaimCheck[] = [];
  readonly transitionEffects: TransitionEffect[] = [];
  readonly attemptRequests = new Map<string, AttemptRequestHandler>();
  private readonly instances: FeatureInstance[] = [];
  private readonly deduplicators: Deduplicator[] = [];
  // These two hooks run for every job, so they are looked up once.
  private readonly optionHooks: NonNullable<FeatureInstance['addOptions']>[] = [];
  private readonly insertHooks: NonNullable<FeatureInstance['onInsert']>[] = [];

  add(instance: FeatureInstance): void {
    this.instances.push(instance);
    if (instance.addOptions) this.optionHooks.push(instance.addOptions.bind(instance));
    if (instance.onInsert) this.insertHooks.push(instance.onInsert.bind(instance));
    if (instance.deduplicator) this.deduplicators.push(instance.deduplicator);
    if (instance.claimCheck) this.claimChecks.push(instance.claimCheck);
    if (instance.transitionEffect) this.transitionEffects.push(instance.transitionEffect);
    for (const [name, handler] of Object.entries(instance.attemptRequests ?? {}))
      this.attemptRequests.set(name, handler);
  }

  addOptions(options: StoredOptions, job: JobUnderConstruction): void {
    for (const hook of this.optionHooks) hook(options, job);
  }

  /** Whether `deduplicate` has anything to do for these jobs. */
  mayDeduplicate(results: readonly EnqueueResult[]): boolean {
    return this.deduplicators.some((deduplicator) => results.some((result) => isCandidate(deduplicator, result)));
  }

  async deduplicate(
    results: readonly EnqueueResult[],
    unit: UnitBuilder,
    context: DeduplicationContext,
  ): Promise<void> {
    for (const deduplicator of this.deduplicators) {
      const candidates = results.filter((result) => isCandidate(deduplicator, result));
      if (candidates.length > 0) await deduplicator.deduplicate(candidates, unit, context);
    }
  }

  onWrittenInTransaction(tx: unknown, unit: UnitBuilder): void {
    for (const deduplicator of this.deduplicators) deduplicator.onWrittenInTransaction?.(tx, unit);
  }

  onInsert(job: StoredJob, unit: UnitBuilder): void {
    for (const hook of this.insertHooks) hook(job, unit);
  }

  async supersededAmong(jobs: readonly StoredJob[]): Promise<Set<StoredJob>> {
    const ended = jobs.filter(({ state }) => state === 'failed' || state === 'cancelled');
    if (ended.length === 0) return new Set();
    return new Set((await Promise.all(this.instances.flatMap((one) => one.supersededAmong?.(ended) ?? []))).flat());
  }

  async afterImport(unfinishedJobs: () => AsyncIterable<StoredJob[]>): Promise<void> {
    for (const instance of this.instances) await instance.afterImport?.(unfinishedJobs);
  }

  /** This goes in reverse order, so that a schedule is gone before the runs that it starts. */
  async eraseSources(erasure: Erasure): Promise<void> {
    for (const instance of this.instances.toReversed()) await instance.eraseSources?.(erasure);
  }

  async eraseJobs(jobs: readonly StoredJob[], erasure: Erasure): Promise<void> {
    for (const instance of this.instances) await instance.eraseJobs?.(jobs, erasure);
  }

  async eraseRemains(erasure: Erasure): Promise<void> {
    for (const instance of this.instances) await instance.eraseRemains?.(erasure);
  }

  /** Features stop in reverse order, so that none loses a service that it still uses. */
  async stop(): Promise<void> {
    for (const instance of this.instances.toReversed()) await instance.stop?.();
  }

  async close(): Promise<void> {
    for (const instance of this.instances.toReversed()) await instance.close?.();
  }
}

function isCandidate(deduplicator: Deduplicator, result: EnqueueResult): boolean {
  return needsInsert(result) && deduplicator.appliesTo(decodeOptions(result.job.options));
}
