import type { CredentialsProvider } from '../drivers/credentials.js';
import type { Logger } from '../lib/logger.js';
import type { JobChange, JobState, NewJob, StoredJob } from '../model/job/stored-job.js';
import type {
  Blocker,
  KeyLimitsWrite,
  Pause,
  PauseScan,
  PauseWrite,
  QueueWrite,
  ThrottleUsage,
  ThrottleWrite,
} from './port-limits.js';

export type * from './port-limits.js';

/**
 * Everything that Roadcrew asks of a database. A store applies changes that were decided elsewhere, atomically. The
 * only decision it makes itself is which jobs a claim gets. test/store/conformance checks every store against this
 * contract.
 *
 * Names (ids, queues, tasks, keys, tags, throttles, workers) are 1 to 255 UTF-16 units of well-formed text without
 * control characters, and are compared exactly. A call that cannot reach the database, or finds it full or read-only,
 * rejects within about 4 s with a RoadcrewError of code `unavailable`. Such a call may still have been applied. The next
 * call reconnects.
 */
export interface Store {
  /** The kind of database, for reports. Code whose behaviour depends on the store asks `capabilities` instead. */
  readonly kind: 'sqlite' | 'postgres' | 'mysql' | 'redis';
  readonly capabilities: StoreCapabilities;
  /** The URL without its secrets. */
  readonly location: string;
  /** Describes each setting of the database that can lose jobs. They are checked once, on opening. */
  readonly warnings: readonly string[];

  /** Returns the database's time without calling it. For a server, that is a monotonic clock plus a measured offset. */
  now(): number;

  /**
   * Applies the units as if one after another. Each applies completely or not at all, and a refused unit does not
   * affect the others.
   *
   * `tx` is the caller's own open transaction: see orm-transaction.ts. Units under `tx` cannot change limits, and can
   * change only the `history`, `output` and `cancelling` of an unfinished job. A refused unit must leave that transaction usable, and other callers' claims and commits must not wait for
   * it. The caller's own statements may run between the store's, and are never undone.
   *
   * An empty unit writes nothing. It is answered once all earlier writes are as durable as a new one would be. A store
   * that is full rejects writes that add data with a StoreFullError, and keeps serving all other calls.
   */
  commit(units: readonly Unit[], options?: { tx?: unknown }): Promise<CommitOutcome[]>;

  /**
   * Commits `units`, promotes a bounded batch of due jobs to `queued`, and then leases jobs. However many jobs of a
   * queue are due, they do not keep a due job of higher priority waiting.
   */
  claim(request: ClaimRequest, units?: readonly Unit[]): Promise<ClaimResult>;

  /**
   * Renews leases: sets `leaseExpiresAt` to `leaseMs` from now on each job that still has the token, expired or not.
   */
  extend(leases: readonly LeaseRenewal[], leaseMs: number): Promise<RenewalResult>;

  /**
   * Reads jobs in the order of `ids`, tombstones included. With `size`, the result may leave out the last ids once the
   * texts read add up to that many characters. It always covers at least one id.
   */
  get(ids: readonly string[], size?: number): Promise<(StoredJob | undefined)[]>;

  /**
   * Reads one page of jobs. The cost does not grow with the number of jobs stored, except that a scan by key or parent
   * may have to step over those of their jobs that its other fields leave out.
   */
  scan(query: JobScan): Promise<StoredJob[]>;

  /**
   * Reads running jobs whose lease expired at or before `before`, in any order. The page may end early, at
   * MAX_PAGE_CHARS.
   */
  lapsed(before: number, limit: number): Promise<StoredJob[]>;

  /**
   * Returns the counts of every known queue, sorted by name, or of the one named. It does not scan jobs. A queue
   * becomes known through an insert or a QueueWrite.
   */
  stats(queue?: string): Promise<QueueStats[]>;

  /**
   * Estimates the bytes that a job of each range takes in the database, with its index entries. It measures the
   * SAMPLED_JOBS_PER_END jobs that arrived first, and as many that arrived last. An empty range gives 0.
   */
  meanJobBytes(ranges: readonly JobRange[]): Promise<number[]>;

  /**
   * Lists a queue's keys by their number of unfinished jobs, largest first. It may use a bounded sample of the keys.
   */
  lanes(queue: string, limit: number): Promise<LaneStats[]>;

  /**
   * Names the limit that keeps this `queued` job from being claimed now. Of several, it names the first in `Blocker`.
   */
  blocker(job: StoredJob): Promise<Blocker | undefined>;

  /** Reads one page of the pauses that are in force, sorted by scope, name and key. */
  pauses(query: PauseScan): Promise<Pause[]>;

  /** Returns how much of each throttle is in use now, or of the one named, sorted by name. */
  throttleUsage(name?: string): Promise<ThrottleUsage[]>;

  /** Reads records in the order of `names`. An expired record can still be read until it is swept. */
  readRecords(kind: string, names: readonly string[]): Promise<(StoredRecord | undefined)[]>;

  /** Reads one page of the records of a kind, sorted by the UTF-8 bytes of their names. */
  scanRecords(kind: string, query: RecordScan): Promise<StoredRecord[]>;

  /**
   * Counts the records of a kind in groups whose names start alike, without reading them. It returns the next groups by
   * name, each of them whole. Only an empty page is the last.
   */
  groupRecords(kind: string, query: RecordGrouping): Promise<RecordGroup[]>;

  /**
   * Reads the records of a kind whose `dueAt` is at or before `before`, earliest first. The page may end early, at
   * MAX_PAGE_CHARS.
   */
  dueRecords(kind: string, before: number, limit: number): Promise<StoredRecord[]>;

  /** Returns the earliest `dueAt` among the records of each kind, or null where none has one. It takes one round trip. */
  nextDueTimes(kinds: readonly string[]): Promise<(number | null)[]>;

  /**
   * Does a bounded amount of maintenance. Every replica calls it about once a second, and again at once on `more`.
   *
   * It promotes due `scheduled` and `retrying` jobs to `queued`. It deletes records, tombstones and finished jobs at
   * their `expiresAt`, except that a job which finished less than TOMBSTONE_MS ago becomes a tombstone until then. It
   * also removes the bookkeeping of idle lanes, of past rate windows and of pauses that have ended.
   */
  sweep(): Promise<{ more: boolean }>;

  /**
   * Calls `listener` soon after any process, this one included, commits something that `hintsOf` names, and with 'jobs'
   * after a sweep promotes jobs. Hints may be merged, spurious or lost. A store that cannot receive them polls instead,
   * so that none is more than half a second late. Returns a function that stops watching.
   */
  watch(listener: (hint: Hint) => void): () => void;

  /**
   * Returns a keyed digest of the text under each encryption key, the active key first. Only an encrypted store has
   * this method. Use it to put users' data in a record's name, where a plain digest could be guessed.
   */
  keyedDigests?(text: string): string[];

  ping(): Promise<void>;
  close(): Promise<void>;
}

/** The differences between stores that callers must allow for. */
export interface StoreCapabilities {
  /** Commits that are in flight together are applied in the order in which they were sent. */
  readonly pipelinesInOrder: boolean;
  /** A read may show a write that is not durable yet. Committing an empty unit waits until it is. */
  readonly readsMayBeUnconfirmed: boolean;
  /** The database is a server. It works in parallel with this process, and other machines may share it. */
  readonly isServer: boolean;
  /** Other processes can open the database. It is false for one in memory. */
  readonly isShared: boolean;
}

/**
 * A SQL store's `sweep` moves each row of its public table `inbox` into a record of this kind. The record's value is the
 * row's text, and its `dueAt` is the row's place in the order of insertion.
 */
export const INBOX_KIND = 'inbox';

/** The approximate number of characters of payload in one page, when the caller gives no size. */
export const MAX_PAGE_CHARS = 8_000_000;

export interface StoreOptions {
  log: Logger;
  /** Replaces the database's clock, for tests. */
  clock?: () => number;
  /** When false, the store changes no table and refuses a database that is not migrated. The default is true. */
  migrate?: boolean;
  /** Is called before each new connection. Its result replaces the URL's login, so that a password can be rotated. */
  credentials?: CredentialsProvider;
}

/** Opens a store. Each implementation exports one as `open`. Its error messages never contain a password. */
export type OpenStore = (url: string, options: StoreOptions) => Promise<Store>;

/**
 * A unit is one atomic write, together with the guards under which it applies.
 *
 * Many processes change the same jobs and records, and there is no leader and no lock above the store. So a writer
 * reads, decides, and then sends a unit whose guards state what it read: a job's revision and lease token, a record's
 * revision, or the absence of an id. If any guard no longer holds, nothing in the unit is written, and the writer reads
 * and decides again. A write that lost a race, or that is repeated after a lost reply, therefore does nothing.
 *
 * A unit names each job or record at most once, except that an insert may reuse an id that the unit purges. Its
 * writes to limits apply last, in the order of their fields.
 */
export interface Unit {
  /** Finished jobs to delete before anything else is written. Each is guarded by its `revision`. */
  purges?: readonly StoredJob[];
  /** New jobs. Each is guarded by its id being unused, even by a tombstone. */
  inserts?: readonly NewJob[];
  /**
   * Each guard refuses the unit if more than `max` jobs would be waiting after its inserts. It is inexact under `tx`.
   */
  depths?: readonly DepthGuard[];
  changes?: readonly JobChange[];
  /**
   * Each guard refuses the unit as 'stale' unless that job is running under that token. It changes nothing in the job,
   * so it conflicts neither with a renewal nor with a request to cancel. Several units may guard the same lease.
   */
  leases?: readonly LeaseGuard[];
  records?: readonly RecordWrite[];
  queues?: readonly QueueWrite[];
  throttles?: readonly ThrottleWrite[];
  keyLimits?: readonly KeyLimitsWrite[];
  pauses?: readonly PauseWrite[];
}

export interface LeaseGuard {
  id: string;
  token: string;
}

export interface DepthGuard {
  queue: string;
  /** The key whose jobs are counted, or '' to count the whole queue. */
  key: string;
  max: number;
}

/**
 * What happened to a unit. 'exists' means that an id is taken, 'stale' that another guard on a job or record failed,
 * and 'full' that a depth guard failed. If several guards fail, the first in this order is reported.
 */
export type CommitOutcome = 'ok' | 'exists' | 'stale' | 'full';

/** A small versioned document. Everything that is not a job is stored as records: schedules, runs, workers and more. */
export interface StoredRecord {
  /** Up to 40 ASCII letters and dots. */
  readonly kind: string;
  /** Up to 2,000 bytes of well-formed text without NUL. It may hold other control characters, as separators. */
  readonly name: string;
  /** The writer picks it at random (1 to 2^48), so a record that is deleted and created again has a new revision. */
  readonly revision: number;
  /** Opaque text, up to several megabytes. */
  readonly value: string;
  readonly dueAt: number | null;
  readonly expiresAt: number | null;
}

export interface RecordWrite {
  readonly kind: string;
  readonly name: string;
  /** The guard: the revision that the record must have, null if it must be absent, or undefined for no guard. */
  readonly expect: number | null | undefined;
  /** The new record, or null to delete it. */
  readonly next: StoredRecord | null;
}

export interface RecordScan {
  prefix?: string;
  /** Only names past this one, in the order of the scan. */
  after?: string;
  /** Reads from the last name backwards. */
  descending?: boolean;
  limit: number;
  /** Once the values read add up to this many characters the page may end early, so only an empty page is the last. */
  size?: number;
}

export interface RecordGrouping extends Pick<RecordScan, 'prefix' | 'after'> {
  /** How many characters the names of a group share. Each name must start with that many ASCII characters. */
  length: number;
}

/** The number of records in a group, and its first and last names. */
export interface RecordGroup {
  count: number;
  first: string;
  last: string;
}

/**
 * A task that a worker handles, and how many of its jobs the worker can take. A job counts against the entry with its
 * exact task name, or else against the longest matching prefix.
 */
export interface TaskCapacity {
  name: string;
  /** When true, `name` is a prefix of task names, and '' matches every task. */
  prefix: boolean;
  /** How many more of its jobs the worker can take. It may be 0 or Infinity. */
  max: number;
}

/**
 * What a worker asks of a claim.
 *
 * Within a queue, higher priority goes first. The jobs of one key form a lane, and the jobs without a key form one
 * more. At equal priority the lanes take turns, both within a claim and from one claim to the next. Within a lane the
 * order is by `runAt`, then `seq`.
 *
 * A claim skips the jobs that this worker cannot take: their task is not in `tasks` or is at its `max`, they need a
 * tag that is not in `tags`, they exceed `suspects`, or their lane is blocked. Skipping a job has a one-time cost. It
 * slows no later claim, and the job keeps its place for a worker that can take it.
 */
export interface ClaimRequest {
  worker: string;
  /** The lease token that every job of this claim gets. */
  token: string;
  leaseMs: number;
  /** The maximum number of jobs to lease. With 0 the call only commits. */
  max: number;
  /**
   * How many jobs the worker can start right now; the rest of `max` is prefetch. Jobs that count against a
   * concurrency limit, a rate or a budget, or are in an ordered lane, are never prefetched, so a claim gives at most
   * this many of them. A store may count every job of a queue among them, if any such limit applies in that queue.
   */
  free: number;
  /** Once the inputs taken add up to this many characters, the claim may stop early, with `more`. */
  size: number;
  /** How many suspected poison jobs (see `StoredJob.suspect`) to lease at most: 0 or 1. */
  suspects: number;
  tasks: readonly TaskCapacity[];
  /** The worker's tags, which let it take the jobs that need one of them. The default is none. */
  tags?: readonly string[];
  /** The queues to claim from. The default is every queue, with equal weights. */
  queues?: readonly { name: string; weight: number }[];
  /** When true, a queue is used only if those before it give nothing more. Otherwise the queues share by weight. */
  strict?: boolean;
}

export interface ClaimResult {
  /** The outcomes of the units that were sent with the claim. */
  outcomes: CommitOutcome[];
  /** The leased jobs as they are now stored: `running`, with the next `attempt` and the fields of the lease. */
  jobs: StoredJob[];
  /**
   * Those of `jobs` that cost more than the whole budget of a throttle, and so could never start. They were leased
   * without being charged to any limit, and the claimer must fail them instead of running them. A claim may
   * lease such a job whether or not the limits have room, but never while it is paused.
   */
  overBudget?: { id: string; throttle: string; limit: number }[];
  /** The claim reached a bound on its own work before it reached `max`, so an immediate second claim may get jobs. */
  more: boolean;
  /**
   * The queues whose limits or throttles held a job back, or that gave jobs under a limit. They may give more when a
   * job ends.
   */
  limited: string[];
  /**
   * When to claim again after getting fewer than `max`. It is no later than the next due job, reopening limit or end of
   * a pause.
   */
  wakeAt: number | null;
}

export interface LeaseRenewal {
  id: string;
  token: string;
  /** Replaces the job's `notes`, which hold its progress and logs. */
  notes?: string;
}

/** The ids of the jobs whose lease was lost, and of those that were asked to stop. */
export interface RenewalResult {
  lost: string[];
  cancelling: string[];
}

export interface JobScan {
  queue?: string;
  /** Only jobs with this key, which is not ''. They are found through an index, in any queue and state. */
  key?: string;
  /** Only the children of this job. They are found through an index. */
  parent?: string;
  /** Also reads tombstones, which a scan otherwise leaves out. It needs `key` or `parent`, or no filter at all. */
  includeHidden?: boolean;
  /** The default is every state. */
  states?: readonly JobState[];
  /** Jobs are sorted by `seq`, their order of arrival. */
  order: 'newest' | 'oldest';
  /** Only jobs past this `seq`, in that order. */
  after?: number;
  limit: number;
  /** Once the texts read add up to this many characters the page may end early, so only an empty page is the last. */
  size: number;
}

export interface QueueStats {
  name: string;
  counts: Record<JobState, number>;
  /** The earliest `runAt` of its `queued` jobs. Where there are many lanes, it may come from a bounded sample. */
  oldestDueAt: number | null;
}

/** The jobs of one queue that are in one state, without tombstones. */
export interface JobRange {
  queue: string;
  state: JobState;
}

export const SAMPLED_JOBS_PER_END = 25;

export interface LaneStats {
  key: string;
  waiting: number;
  running: number;
}

/**
 * A best-effort notification that saves waiting for the next poll. 'jobs' means that there may be more to claim,
 * 'cancel' that a running job was asked to stop, 'ended' that a job left `running` or became final, and 'record:KIND'
 * that a record of that kind was written.
 */
export type Hint = 'jobs' | 'cancel' | 'ended' | `record:${string}`;
