import { invalid, RoadcrewError, type Path } from '../../lib/errors.js';
import { checkInScope, type Caller } from '../../model/api/caller.js';
import type { Limits } from '../../model/config/limits.js';
import { encodePayload, snapshotPayload } from '../../model/job/payload.js';
import { checkExclusiveOptions, forEachFollowUp, type FollowUp, type JobSpec } from '../../model/job/spec.js';
import type { ParseOptions } from '../../model/parsing/parse.js';
import type { DefinitionCache } from '../definition-cache.js';
import type { EngineOptions } from '../options.js';
import { resolveForTenant } from './tenant-boundary.js';

/** A job, or a description of later jobs. A workflow run has follow-ups but no `task`. */
type JobTemplate = Partial<FollowUp>;

export interface ValidationDependencies {
  options: EngineOptions;
  definitions: DefinitionCache;
}

/** The options for parsing what this caller sends. `path` is where the value is in the caller's document. */
export function parseOptionsFor(
  { options }: { options: EngineOptions },
  caller: Caller,
  path: Path = [],
): ParseOptions {
  return { limits: options.limits, timezone: options.timezone, library: caller.source === 'code', path };
}

/** Throws unless `jobs` is a list with no more jobs than one call may enqueue. */
export function checkBatchSize(jobs: unknown, { batchJobs }: Limits): void {
  if (!Array.isArray(jobs)) throw invalid(['jobs'], 'must be a list of jobs');
  if (jobs.length > batchJobs) {
    throw new RoadcrewError('tooLarge', `has ${jobs.length} jobs; the limit is ${batchJobs}`, { path: ['jobs'] });
  }
}

/**
 * Runs `checkJobSpec` and `confineToScope`. Schedules and workflows call it on the jobs that they will create later.
 */
export async function validateJob(
  { options, definitions }: ValidationDependencies,
  caller: Caller,
  spec: JobTemplate,
  path: Path,
): Promise<void> {
  checkJobSpec(spec, options.limits, path);
  if (caller.scope) await confineToScope(definitions, caller, spec, path);
}

/**
 * Makes the checks on a parsed job and its follow-ups that the schema cannot make. It also replaces each follow-up's
 * input with a copy in its JSON form.
 */
export function checkJobSpec(spec: JobTemplate, limits: Limits, path: Path): void {
  checkExclusiveOptions(spec, path);
  for (const { job, path: jobPath } of followUpsOf(spec, path)) {
    checkExclusiveOptions(job, jobPath);
    if (job.input !== undefined) job.input = snapshotPayload(job.input, limits, [...jobPath, 'input']);
    job.args &&= snapshotPayload(job.args, limits, [...jobPath, 'args']) as unknown[];
  }
  // These fields are stored with the job, so each is held to the size limit of a payload.
  for (const field of ['labels', 'onSuccess', 'onFailure'] as const) {
    if (spec[field]) encodePayload(spec[field], { ...limits, payloadDepth: 3 * limits.payloadDepth }, [...path, field]);
  }
}

/**
 * Throws unless the job and its follow-ups are within the caller's scope. It writes each one's queue into its spec, so
 * that a later change to a task's default queue cannot move the job out of that scope.
 */
export async function confineToScope(
  definitions: DefinitionCache,
  caller: Caller,
  spec: JobTemplate,
  path: Path,
): Promise<void> {
  for (const { job, path: jobPath } of [{ job: spec, path }, ...followUpsOf(spec, path)]) {
    if (job.task === undefined) continue;
    const { task, input } = job;
    const { tenant } = caller;
    await definitions.load([{ task, queue: job.queue }]);
    if (tenant !== undefined) resolveForTenant(definitions, tenant, job as JobSpec, jobPath);
    const queue = (job.queue = definitions.queueOf({ task, queue: job.queue }));
    checkInScope(caller, { task, queue }, jobPath);
    caller.checkJob?.({ task, queue, tenant, input }, jobPath);
  }
}

/** All follow-ups of a job, at any depth, each with its place in the caller's document. */
export function followUpsOf(spec: JobTemplate, path: Path): { job: JobTemplate; path: Path }[] {
  const followUps: { job: JobTemplate; path: Path }[] = [];
  forEachFollowUp(spec, path, (job, jobPath) => followUps.push({ job, path: jobPath }));
  return followUps;
}
