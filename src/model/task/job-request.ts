import { invalid, type Path } from '../../lib/errors.js';
import { isPlainObject } from '../../lib/plain-data.js';
import type { WriteOptions } from '../api/crew-api.js';
import { jobSpecSchema, type JobOptions, type JobSpecInput } from '../job/spec.js';
import { checkWriteOptions } from '../parsing/call-options.js';
import { foldName, suggestName } from '../parsing/parse.js';
import { withPreparedInput } from './input-output.js';
import { withDerivedOptions, withTaskDefaults } from './task-defaults.js';
import { isTask, type FollowUpRequests, type FollowUps, type Task } from './task.js';

// Turns the arguments of `enqueue` and `enqueueMany` into the jobs that a backend takes.

/** The options of a job as code gives them, where a follow-up may name its task by a definition. */
export type ChildOptions<OnSuccess = FollowUpRequests, OnFailure = FollowUpRequests> = Omit<
  JobOptions,
  keyof FollowUps
> &
  FollowUps<OnSuccess, OnFailure>;

export type EnqueueOptions<OnSuccess = FollowUpRequests, OnFailure = FollowUpRequests> = ChildOptions<
  OnSuccess,
  OnFailure
> &
  WriteOptions;

/** One job of `enqueueMany`. */
export type JobRequest<Named = Task | string> = ChildOptions & { task: Named } & InputField<NoInfer<Named>>;

/** The arguments of `enqueue` after the task. If the task's input is a list, a job with `group` takes one item. */
export type EnqueueArguments<Named, Options = EnqueueOptions> =
  Named extends Task<infer Input, unknown, unknown, unknown>
    ? undefined extends Input
      ? [input?: Input, options?: Options] | MemberArguments<Input, Options>
      : // A union makes the compiler's error for a missing input show these types, and not only a count of arguments.
        [input: Input] | [input: Input, options: Options | undefined] | MemberArguments<Input, Options>
    : [input?: unknown, options?: Options];

type MemberArguments<Input, Options> = Input extends readonly (infer Item)[]
  ? [input: Item, options: Options & { group: string }]
  : never;

export type InputField<Named> =
  Named extends Task<infer Input, unknown, unknown, unknown>
    ? (undefined extends Input ? { input?: Input } : { input: Input }) | MemberFields<Input>
    : { input?: unknown };

type MemberFields<Input> = Input extends readonly (infer Item)[] ? { input: Item; group: string } : never;

const JOB_FIELDS = new Set(Object.keys(jobSpecSchema.shape));
const FOLDED_JOB_FIELDS = new Set(Array.from(JOB_FIELDS, foldName));

/** Separates the options of `enqueue` into those of the job, as a new object, and the transaction, if there is one. */
export function splitOptions(options: EnqueueOptions | undefined): { job: ChildOptions; write?: WriteOptions } {
  if (options === undefined) return { job: {} };
  const given: unknown = options;
  if (!isPlainObject(given)) throw invalid(['options'], 'must be an object, such as { queue, delay }');
  if ('task' in options || 'input' in options) {
    throw invalid(['task' in options ? 'task' : 'input'], 'is not an option; call enqueue(task, input, options)');
  }
  const { tx, ...job } = options;
  if (!('tx' in options)) return { job };
  checkWriteOptions({ tx });
  return { job, write: { tx } };
}

/**
 * Returns the job that a request describes, with the defaults of a typed task added. The result is a promise only if
 * the task's schema is asynchronous. Otherwise the job must reach the backend without an `await`, so that enqueues keep
 * their order and the input is copied before the caller can change it.
 */
export function specOf(request: JobRequest, path: Path): JobSpecInput | Promise<JobSpecInput> {
  // A value that is not an object is passed on, for the backend to refuse.
  if (!isPlainObject(request)) return request as JobSpecInput;
  if (isTask(request.task)) return typedSpecOf(request.task, request, path);
  refuseUnknownUndefinedFields(request, path);
  return request as JobSpecInput;
}

function typedSpecOf(task: Task, request: JobRequest, path: Path): JobSpecInput | Promise<JobSpecInput> {
  refuseUnknownUndefinedFields(request, path);
  const spec = withTaskDefaults(task, request) as JobSpecInput;
  const derive = (job: JobSpecInput): JobSpecInput => withDerivedOptions(task.derived, job, path);
  if (!task.input) return derive(spec);
  spec.inputChecked = true;
  const prepared = withPreparedInput(task.input, spec, spec.unique, path);
  return prepared instanceof Promise ? prepared.then(derive) : derive(prepared);
}

/** A backend ignores an undefined field, so it would not notice `{ trx: undefined }`, or `tx` on a job in a batch. */
function refuseUnknownUndefinedFields(request: JobRequest, path: Path): void {
  for (const name in request) {
    const value: unknown = request[name as keyof JobRequest];
    if (value !== undefined || JOB_FIELDS.has(name) || FOLDED_JOB_FIELDS.has(foldName(name))) continue;
    throw invalid([...path, name], `is not an option; ${suggestName(name, [...JOB_FIELDS])}`);
  }
}
