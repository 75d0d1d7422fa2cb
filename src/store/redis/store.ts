import { clearInterval, setInterval } from 'node:timers';
import { compareBytes } from '../../lib/compare-bytes.js';
import { invalid, messageOf } from '../../lib/errors.js';
import type { Logger } from '../../lib/logger.js';
import { JOB_STATES, TOMBSTONE_MS, type JobState, type StoredJob } from '../../model/job/stored-job.js';
import type * as port from '../port.js';
import { MAX_PAGE_CHARS, SAMPLED_JOBS_PER_END } from '../port.js';
import { ClaimEncoder, MAX_CLAIMED } from './claim-request.js';
import { outcomesOf, buildPlans, type CommitPlan } from './commit-plan.js';
import { getJobs, scanJobs } from './job-reads.js';
import { readThrottleUsage, scanPauses } from './limit-reads.js';
import { readJobs, parseTime, type PackedJobs } from './rows.js';
import { finite, inChunks, MAX_READ } from './script-arguments.js';
import { SCRIPTS } from './scripts.js';
import type { ReplicationWait, ScriptClient } from './script-client.js';
import { HintWatcher } from './hint-watcher.js';

/** The most queues whose counts one script reads. */
const MAX_QUEUES = 100;
/** The most ranges of jobs that one script samples. */
const MAX_RANGES = 20;
/** What a job takes besides its row and texts, as measured with 100,000 queued jobs that have no key. */
const JOB_OVERHEAD_BYTES = 460;
const CLOCK_CHECK_MS = 30_000;

type ClaimReply = [
  jobs: PackedJobs,
  lease: string,
  more: number,
  limited: string[],
  wakeAt: number | null,
  overBudget: [id: string, throttle: string, limit: number][],
];
type CommitAndClaimReply = [refused: (number | port.CommitOutcome)[], claimed: ClaimReply | null];
type PackedRecords = [names: string[], heads: (string | null)[], values: (string | null)[]];

/**
 * The store on Redis or Valkey. Every operation is a Lua script, which Redis runs atomically.
 *
 * Start with lua/commit/commit.lua for writes, lua/claim/claim.lua for claims, and lua/prelude.lua for the keys.
 */
export class RedisStore implements port.Store {
  readonly kind = 'redis';
  readonly capabilities = { pipelinesInOrder: true, readsMayBeUnconfirmed: true, isServer: true, isShared: true };
  readonly location: string;
  private readonly watcher: HintWatcher;
  private readonly clockTimer: NodeJS.Timeout;
  private readonly claimEncoder = new ClaimEncoder();

  constructor(
    private readonly client: ScriptClient,
    readonly warnings: readonly string[],
    log: Logger,
  ) {
    this.location = client.address.location;
    this.watcher = new HintWatcher(client, log);
    // Every script reports the server's time. This covers a process that makes no calls.
    this.clockTimer = setInterval(() => {
      this.ping().catch((error: unknown) => log.debug({ reason: messageOf(error) }, "cannot read Redis's clock"));
    }, CLOCK_CHECK_MS).unref();
  }

  now(): number {
    return this.client.now();
  }

  async commit(units: readonly port.Unit[], options?: { tx?: unknown }): Promise<port.CommitOutcome[]> {
    if (options?.tx !== undefined) {
      throw invalid(['tx'], 'Redis cannot join a transaction; tx needs a SQLite, PostgreSQL or MySQL store');
    }
    // An empty unit only waits for replicas, so without replicas there is nothing to do.
    if (this.client.address.replicas === 0 && units.every(isEmpty)) return units.map(() => 'ok');
    return this.apply(buildPlans(units));
  }

  async claim(request: port.ClaimRequest, units: readonly port.Unit[] = []): Promise<port.ClaimResult> {
    const plans = buildPlans(units);
    if (request.max <= 0)
      return { outcomes: await this.apply(plans), jobs: [], more: false, limited: [], wakeAt: null };

    const last = plans.pop();
    const earlier = plans.length > 0 ? await this.apply(plans) : [];
    const [refused, claimed] = await this.commitAndClaim(last, this.claimEncoder.encode(request));
    const [packed, lease, more, limited, wakeAt, overBudget] = claimed as ClaimReply;
    const jobs = readJobs(packed, lease);
    return {
      outcomes: earlier.concat(outcomesOf(last?.count ?? 0, refused)),
      jobs,
      ...(overBudget.length > 0 && {
        overBudget: overBudget.map(([id, throttle, limit]) => ({ id, throttle, limit })),
      }),
      more: more === 1 || (jobs.length === MAX_CLAIMED && request.max > MAX_CLAIMED),
      limited,
      wakeAt,
    };
  }

  async extend(leases: readonly port.LeaseRenewal[], leaseMs: number): Promise<port.RenewalResult> {
    const parts = await inChunks(leases, MAX_READ, async (chunk) => {
      const texts: string[] = [];
      const request = {
        leaseMs,
        ids: chunk.map((lease) => lease.id),
        tokens: chunk.map((lease) => lease.token),
        notesAt: chunk.map((lease) => (lease.notes === undefined ? 0 : texts.push(lease.notes))),
      };
      return [await this.client.run<[string[], string[]]>(SCRIPTS.extend, request, texts)];
    });
    return { lost: parts.flatMap(([lost]) => lost), cancelling: parts.flatMap(([, cancelling]) => cancelling) };
  }

  get(ids: readonly string[], size = Infinity): Promise<(StoredJob | undefined)[]> {
    return getJobs(this.client, ids, size);
  }

  scan(query: port.JobScan): Promise<StoredJob[]> {
    return scanJobs(this.client, query);
  }

  async lapsed(before: number, limit: number): Promise<StoredJob[]> {
    return readJobs(
      await this.client.read('lapsed', { before: finite(before), limit: finite(limit), size: MAX_PAGE_CHARS }),
    );
  }

  async stats(queue?: string): Promise<port.QueueStats[]> {
    const names = queue === undefined ? (await this.client.read<string[]>('queues', {})).sort(compareBytes) : [queue];
    const rows = await inChunks(names, MAX_QUEUES, (queues) =>
      this.client.read<[string, number[], number | null][]>('stats', { queues }),
    );
    return rows.map(([name, counts, oldestDueAt]) => ({
      name,
      counts: Object.fromEntries(JOB_STATES.map((state, at) => [state, counts[at] ?? 0])) as Record<JobState, number>,
      oldestDueAt,
    }));
  }

  async meanJobBytes(ranges: readonly port.JobRange[]): Promise<number[]> {
    const means = await inChunks(ranges, MAX_RANGES, (chunk) =>
      this.client.read<number[]>('meanJobSizes', { ranges: chunk, perEnd: SAMPLED_JOBS_PER_END }),
    );
    return means.map((mean) => (mean === 0 ? 0 : mean + JOB_OVERHEAD_BYTES));
  }

  async lanes(queue: string, limit: number): Promise<port.LaneStats[]> {
    if (limit <= 0) return [];
    const jobsOf = (lane: port.LaneStats | undefined): number => (lane ? lane.waiting + lane.running : 0);
    let busiest: port.LaneStats[] = [];
    let cursor = '0';
    // Every key is read, one page in each call. The script leaves out keys with too few jobs to enter the list.
    do {
      const query = { queue, cursor, moreThan: jobsOf(busiest[limit - 1]) };
      const [next, page] = await this.client.read<[string, [string, number, number][]]>('lanes', query);
      // HSCAN may return a key twice.
      const byKey = new Map(busiest.map((lane) => [lane.key, lane]));
      for (const [key, waiting, running] of page) byKey.set(key, { key, waiting, running });
      busiest = [...byKey.values()].sort((a, b) => jobsOf(b) - jobsOf(a)).slice(0, limit);
      cursor = next;
    } while (cursor !== '0');
    return busiest;
  }

  async blocker({ id, queue, key, cost }: StoredJob): Promise<port.Blocker | undefined> {
    return (await this.client.read<port.Blocker | null>('blocker', { id, queue, key, cost })) ?? undefined;
  }

  pauses(query: port.PauseScan): Promise<port.Pause[]> {
    return scanPauses(this.client, query);
  }

  throttleUsage(name?: string): Promise<port.ThrottleUsage[]> {
    return readThrottleUsage(this.client, name);
  }

  readRecords(kind: string, names: readonly string[]): Promise<(port.StoredRecord | undefined)[]> {
    return inChunks(names, MAX_READ, (chunk) => this.records('records', kind, { names: chunk }));
  }

  async scanRecords(kind: string, query: port.RecordScan): Promise<port.StoredRecord[]> {
    const { limit, size } = query;
    const records = await this.records('scanRecords', kind, {
      ...nameRange(query),
      limit: finite(limit),
      size: size && finite(size),
    });
    return records.filter((record) => record !== undefined);
  }

  async groupRecords(kind: string, query: port.RecordGrouping): Promise<port.RecordGroup[]> {
    const request = { kind, ...nameRange(query), length: query.length };
    const groups = await this.client.read<[number, string, string][]>('groupRecords', request);
    return groups.map(([count, first, last]) => ({ count, first, last }));
  }

  async dueRecords(kind: string, before: number, limit: number): Promise<port.StoredRecord[]> {
    const records = await this.records('dueRecords', kind, {
      before: finite(before),
      limit: finite(limit),
      size: MAX_PAGE_CHARS,
    });
    return records.filter((record) => record !== undefined);
  }

  async nextDueTimes(kinds: readonly string[]): Promise<(number | null)[]> {
    return (await this.client.read<string[]>('nextDueTimes', { kinds })).map(parseTime);
  }

  async sweep(): Promise<{ more: boolean }> {
    return { more: (await this.client.run<number>(SCRIPTS.sweep, { tombstoneMs: TOMBSTONE_MS })) === 1 };
  }

  watch(listener: (hint: port.Hint) => void): () => void {
    return this.watcher.watch(listener);
  }

  async ping(): Promise<void> {
    await this.client.run(SCRIPTS.ping, {});
  }

  async close(): Promise<void> {
    clearInterval(this.clockTimer);
    this.watcher.stop();
    await this.client.close();
  }

  private async apply(plans: CommitPlan[]): Promise<port.CommitOutcome[]> {
    let outcomes: port.CommitOutcome[] = [];
    for (const plan of plans) outcomes = outcomes.concat(outcomesOf(plan.count, (await this.commitAndClaim(plan))[0]));
    return outcomes;
  }

  private commitAndClaim(plan: CommitPlan | undefined, claim?: object): Promise<CommitAndClaimReply> {
    const request = { plan: plan?.request, claim, waitsForReplicas: this.client.address.replicas > 0 };
    // A claim that leased jobs does not fail for lack of replicas. Its jobs would each lose a lease without running.
    const waitFor = ([, claimed]: CommitAndClaimReply): ReplicationWait =>
      claimed?.[0][0] ? 'wait' : plan ? 'confirm' : 'none';
    return this.client.write(claim ? SCRIPTS.commitAndClaim : SCRIPTS.commit, request, plan?.texts ?? [], waitFor);
  }

  private async records(read: string, kind: string, query: object): Promise<(port.StoredRecord | undefined)[]> {
    const [names, heads, values] = await this.client.read<PackedRecords>(read, { kind, ...query });
    return names.map((name, at) => {
      const [revision, dueAt, expiresAt] = heads[at]?.split('\t') ?? [];
      if (revision === undefined) return undefined;
      const value = values[at] ?? '';
      return {
        kind,
        name,
        revision: Number(revision),
        value,
        dueAt: parseTime(dueAt),
        expiresAt: parseTime(expiresAt),
      };
    });
  }
}

/** Returns the bounds of a scan, as ZRANGEBYLEX takes them. Without `to`, the script reads to the end of the prefix. */
function nameRange({ prefix = '', after, descending }: Omit<port.RecordScan, 'limit'>): object {
  const range = { prefix, from: `[${prefix}`, descending };
  if (after === undefined) return range;
  if (!descending) return compareBytes(after, prefix) >= 0 ? { ...range, from: `(${after}` } : range;
  return after.startsWith(prefix) || compareBytes(after, prefix) < 0 ? { ...range, to: `(${after}` } : range;
}

function isEmpty(unit: port.Unit): boolean {
  return Object.values(unit).every((part) => part === undefined);
}
