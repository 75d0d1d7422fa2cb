import { afterAll, afterEach, beforeEach, expect } from 'vitest';
import { withSetting } from '../../../dev/servers/index.mjs';
import { silentLogger } from '../../../src/lib/logger.js';
import {
  JOB_STATES,
  type JobState,
  type JobUpdate,
  type NewJob,
  type StoredJob,
} from '../../../src/model/job/stored-job.js';
import { openStore } from '../../../src/store/open.js';
import type {
  ClaimResult,
  ClaimRequest,
  CommitOutcome,
  KeyLimitsWrite,
  PauseTarget,
  QueueLimits,
  RecordWrite,
  Store,
  StoredRecord,
  StoreOptions,
  TaskCapacity,
  ThrottleLimits,
  Unit,
} from '../../../src/store/port.js';
import { ALL_STORES, eachStore, type StoreKind, type TestStore } from '../../support/stores.js';
import { ReusableStore } from './reusable-store.js';

/** The time at which the test's clock starts. */
export const T0 = 1_900_000_000_123;
export const LEASE_MS = 15_000;
export const DAY = 86_400_000;

export const NO_LEASE = { token: null, worker: null, leaseExpiresAt: null, cancelling: false } as const;

export const idsOf = (jobs: readonly { id: string }[]): string[] => jobs.map((job) => job.id);
export const sortedIds = (jobs: readonly { id: string }[]): string[] => idsOf(jobs).sort();
export const times = <T>(count: number, make: (at: number) => T): T[] =>
  Array.from({ length: count }, (_, at) => make(at));
export const exactTask = (name: string, max = Infinity): TaskCapacity => ({ name, prefix: false, max });
export const taskPrefix = (name: string, max = Infinity): TaskCapacity => ({ name, prefix: true, max });

export function countsOf(some: Partial<Record<JobState, number>>): Record<JobState, number> {
  return Object.fromEntries(JOB_STATES.map((state) => [state, some[state] ?? 0])) as Record<JobState, number>;
}

/** How many jobs have each value of a field. */
export function countBy(jobs: readonly StoredJob[], field: 'key' | 'queue' | 'task'): Record<string, number> {
  const counts = new Map<string, number>();
  for (const job of jobs) counts.set(job[field], (counts.get(job[field]) ?? 0) + 1);
  return Object.fromEntries(counts);
}

export function capacityFor(task: string, tasks: readonly TaskCapacity[]): TaskCapacity | undefined {
  const prefixes = tasks.filter(({ name, prefix }) => prefix && task.startsWith(name));
  return (
    tasks.find(({ name, prefix }) => !prefix && name === task) ??
    prefixes.sort((a, b) => b.name.length - a.name.length)[0]
  );
}

/** Returns what is left of a request once `jobs` are taken. */
export function remainder(request: ClaimRequest, jobs: readonly StoredJob[]): ClaimRequest {
  return {
    ...request,
    max: request.max - jobs.length,
    free: Math.max(0, request.free - jobs.length),
    suspects: request.suspects - jobs.filter((job) => job.suspect).length,
    tasks: request.tasks.map((task) => ({
      ...task,
      max: task.max - jobs.filter((job) => capacityFor(job.task, request.tasks) === task).length,
    })),
  };
}

export function record(name: string, fields: Partial<StoredRecord> = {}): StoredRecord {
  return { kind: 'note', name, revision: 1, value: `value of ${name}`, dueAt: null, expiresAt: null, ...fields };
}

export function put(next: StoredRecord, expected?: number | null): RecordWrite {
  return { kind: next.kind, name: next.name, expect: expected, next };
}

/** A store whose clock the test controls through `now`, with shorthands for what the tests do to it. */
export class StoreHarness {
  store!: Store;
  url!: string;
  now = T0;
  private urlToOpen!: string;
  private opened: Store[] = [];
  private made = 0;

  /** `timeout` replaces the store's default in every connection that is opened without a URL of its own. */
  async start(url: string, timeout?: string): Promise<void> {
    this.url = url;
    this.urlToOpen = timeout ? withSetting(url, 'timeout', timeout) : url;
    this.now = T0;
    this.made = 0;
    this.store = await this.open();
  }

  /** Opens another connection to the store, as another process would have. */
  async open(url = this.urlToOpen, options: Partial<StoreOptions> = {}): Promise<Store> {
    const store = await openStore(url, { log: silentLogger, clock: () => this.now, ...options });
    this.opened.push(store);
    return store;
  }

  /** This connection and two more. */
  async threeConnections(): Promise<Store[]> {
    return [this.store, await this.open(), await this.open()];
  }

  async reopen(): Promise<void> {
    await this.close();
    this.store = await this.open();
  }

  async close(): Promise<void> {
    await Promise.all(this.opened.splice(0).map((store) => store.close()));
  }

  job(fields: Partial<NewJob> = {}): NewJob {
    return {
      id: `job-${String(++this.made).padStart(6, '0')}`,
      seq: 0,
      queue: 'q',
      task: 't',
      key: '',
      priority: 0,
      cost: 1,
      needs: '',
      parent: '',
      laneHold: null,
      state: 'queued',
      runAt: this.now,
      createdAt: this.now,
      attempt: 0,
      revision: 1,
      suspect: false,
      hidden: false,
      startedAt: null,
      finishedAt: null,
      expiresAt: null,
      ...NO_LEASE,
      input: '',
      options: '',
      output: '',
      history: '',
      notes: '',
      ...fields,
    };
  }

  /** Returns the update that finishes a job now. */
  ended(fields: JobUpdate = {}): JobUpdate {
    return { state: 'succeeded', finishedAt: this.now, expiresAt: this.now + DAY, ...NO_LEASE, ...fields };
  }

  async outcome(unit: Unit, store = this.store): Promise<CommitOutcome | undefined> {
    return (await store.commit([unit]))[0];
  }

  async apply(unit: Unit): Promise<void> {
    expect(await this.outcome(unit)).toBe('ok');
  }

  /** Inserts jobs, and gives them as stored. */
  async addAll(all: readonly Partial<NewJob>[]): Promise<StoredJob[]> {
    const inserts = all.map((fields) => this.job(fields));
    await this.apply({ inserts });
    return (await this.store.get(idsOf(inserts))) as StoredJob[];
  }

  async add(fields: Partial<NewJob> = {}): Promise<StoredJob> {
    return (await this.addAll([fields]))[0]!;
  }

  addMany(count: number, fields: Partial<NewJob> = {}): Promise<StoredJob[]> {
    return this.addAll(times(count, () => fields));
  }

  /** Inserts a job and claims it. Nothing else may be claimable. */
  async running(fields: Partial<NewJob> = {}): Promise<StoredJob> {
    const { id } = await this.add(fields);
    const jobs = await this.take();
    expect(idsOf(jobs)).toEqual([id]);
    return jobs[0]!;
  }

  async get(id: string): Promise<StoredJob | undefined> {
    return (await this.store.get([id]))[0];
  }

  /** Changes a job as it is stored now. */
  async change(id: string, set: JobUpdate): Promise<StoredJob> {
    await this.apply({ changes: [{ job: (await this.get(id))!, set }] });
    return (await this.get(id))!;
  }

  finish(jobs: readonly StoredJob[]): Promise<void> {
    return this.apply({ changes: jobs.map((job) => ({ job, set: this.ended() })) });
  }

  limit(limits: QueueLimits | null, name = 'q'): Promise<void> {
    return this.apply({ queues: [{ name, limits }] });
  }

  limitKey(key: string, limits: KeyLimitsWrite['limits'], queue = 'q'): Promise<void> {
    return this.apply({ keyLimits: [{ queue, key, limits }] });
  }

  throttle(limits: ThrottleLimits | null, name = 'api'): Promise<void> {
    return this.apply({ throttles: [{ name, limits }] });
  }

  /** Pauses the queue 'q', or what `target` names instead. */
  pause(target: Partial<PauseTarget>, until: number | null = null): Promise<void> {
    return this.apply({ pauses: [{ scope: 'queue', name: 'q', key: '', ...target, next: { until, note: '' } }] });
  }

  resume(target: Partial<PauseTarget>): Promise<void> {
    return this.apply({ pauses: [{ scope: 'queue', name: 'q', key: '', ...target, next: null }] });
  }

  async counts(queue = 'q'): Promise<Record<JobState, number> | undefined> {
    return (await this.store.stats(queue))[0]?.counts;
  }

  request(fields: Partial<ClaimRequest> = {}): ClaimRequest {
    const max = fields.max ?? 1000;
    const token = `token-${++this.made}`;
    const tasks = [taskPrefix('')];
    return { worker: 'w', token, leaseMs: LEASE_MS, max, free: max, size: 2 ** 26, suspects: 1, tasks, ...fields };
  }

  /** Claims until the request is filled or the store has no `more`, and answers as if it had been one claim. */
  async claim(fields: Partial<ClaimRequest> = {}, store = this.store): Promise<ClaimResult> {
    const request = this.request(fields);
    const jobs: StoredJob[] = [];
    const limited = new Set<string>();
    for (let round = 0; round < 1000; round++) {
      const token = round === 0 ? request.token : `${request.token}-${round}`;
      const claim = await store.claim({ ...remainder(request, jobs), token });
      jobs.push(...claim.jobs);
      for (const queue of claim.limited) limited.add(queue);
      if (!claim.more || jobs.length >= request.max) return { ...claim, jobs, limited: [...limited] };
    }
    throw new Error('the store says `more` for ever');
  }

  async take(fields: Partial<ClaimRequest> = {}, store = this.store): Promise<StoredJob[]> {
    return (await this.claim(fields, store)).jobs;
  }

  /** Claims until a claim gets nothing, because a throttle may give a queue only its share in each. */
  async takeAll(fields: Partial<ClaimRequest> = {}): Promise<StoredJob[]> {
    const jobs = await this.take(fields);
    return jobs.length > 0 ? [...jobs, ...(await this.takeAll(fields))] : [];
  }

  /** Claims one job at a time, which shows the order. With `finish`, each ends before the next is claimed. */
  async takeSingly(
    fields: Partial<ClaimRequest> = {},
    { count = Infinity, finish = false } = {},
  ): Promise<StoredJob[]> {
    const jobs: StoredJob[] = [];
    while (jobs.length < count) {
      const [job] = await this.take({ ...fields, max: 1 });
      if (!job) break;
      jobs.push(job);
      if (finish) await this.finish([job]);
    }
    return jobs;
  }

  /** Runs competing claims on each connection until none gets a job, and returns all the jobs that they got. */
  async race(stores: readonly Store[], fields: Partial<ClaimRequest> = {}): Promise<StoredJob[]> {
    const jobs: StoredJob[] = [];
    for (;;) {
      const claims = [...stores, ...stores].map((store) => this.take({ max: 3, ...fields }, store));
      const taken = (await Promise.all(claims)).flat();
      // Every claim may have skipped the rows that another had locked, so one last claim runs alone.
      if (taken.length === 0) taken.push(...(await this.take({ max: 3, ...fields })));
      if (taken.length === 0) return jobs;
      jobs.push(...taken);
    }
  }

  async sweep(store = this.store): Promise<void> {
    for (let round = 0; round < 1000; round++) if (!(await store.sweep()).more) return;
    throw new Error('the store says `more` for ever');
  }
}

/**
 * The conformance tests check results and not speed. Their server shares the cores with the whole run, so a large
 * statement can outlast the default timeout, which the store would report as an outage.
 */
export const SHARED_SERVER_TIMEOUT = '1m';

/** Declares the same tests for every kind of store. Before each test, the harness is opened on an empty store. */
export function conformance(
  suite: (harness: StoreHarness, store: TestStore) => void,
  kinds: readonly StoreKind[] = ALL_STORES,
): void {
  eachStore((store) => {
    const harness = new StoreHarness();
    const reusable = new ReusableStore(store);
    beforeEach(async () => {
      await harness.start(await reusable.url(), SHARED_SERVER_TIMEOUT);
      await reusable.opened();
    });
    afterEach(async ({ task }) => {
      await harness.close();
      // A test that failed may have left work running against its tables.
      if (task.result?.state === 'fail') await reusable.discard();
    });
    afterAll(() => reusable.discard());
    suite(harness, store);
  }, kinds);
}

/**
 * The same as `conformance`, but each test gets new tables. A test that keeps a transaction open needs them: InnoDB may
 * not have purged an earlier test's rows yet, and inserting one of their keys again can lock the gap beside it.
 */
export function conformanceOnNewTables(
  suite: (harness: StoreHarness, store: TestStore) => void,
  kinds: readonly StoreKind[] = ALL_STORES,
): void {
  eachStore((store) => {
    const harness = new StoreHarness();
    beforeEach(async () => harness.start(await store.url(), SHARED_SERVER_TIMEOUT));
    afterEach(() => harness.close());
    suite(harness, store);
  }, kinds);
}
