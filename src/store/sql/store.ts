import { messageOf } from '../../lib/errors.js';
import type { Logger } from '../../lib/logger.js';
import type { StoredJob } from '../../model/job/stored-job.js';
import type * as port from '../port.js';
import { INBOX_KIND } from '../port.js';
import { Claims } from './claim/claim.js';
import { Committer } from './commit/commit.js';
import { commitInCallerTransaction } from './commit/caller-transaction.js';
import type { SqlDatabase } from './database.js';
import { moveInboxRows } from './inbox.js';
import { getJobs, queueStats, scanJobs } from './job-queries.js';
import { meanJobBytes } from './job-sizes.js';
import { laneStats } from './lane-stats.js';
import { extend, lapsed } from './leases.js';
import { findBlocker } from './limits/blocker.js';
import { scanPauses } from './limits/pauses.js';
import { throttleUsage } from './limits/throttles.js';
import { dueRecords, groupRecords, nextDueTimes, readRecords, scanRecords } from './records.js';
import { sweep } from './sweep.js';
import { DeferredHints } from './deferred-hints.js';

/**
 * The store on SQLite, PostgreSQL or MySQL. The differences between them are behind SqlDatabase.
 *
 * Start with commit/commit.ts for writes, claim/claim.ts for claims, and schema.ts for the tables.
 */
export class SqlStore implements port.Store {
  readonly kind: port.Store['kind'];
  readonly capabilities: port.StoreCapabilities;
  readonly location: string;
  readonly warnings: readonly string[];
  readonly now: () => number;
  private readonly log: Logger;
  private readonly committer: Committer;
  private readonly claims: Claims;
  private readonly watchers = new Set<{ listener: (hint: port.Hint) => void }>();
  private readonly deferredHints: DeferredHints;
  private isListening = false;
  private closing: Promise<void> | undefined;

  constructor(
    private readonly database: SqlDatabase,
    { log, clock }: port.StoreOptions,
  ) {
    this.kind = database.kind;
    this.capabilities = {
      pipelinesInOrder: false,
      readsMayBeUnconfirmed: false,
      isServer: database.kind !== 'sqlite',
      isShared: database.location !== 'memory:',
    };
    this.location = database.location;
    this.warnings = database.warnings;
    this.now = clock ?? (() => database.now());
    this.log = log;
    this.committer = new Committer(database, (hints, isSent) => this.publish(hints, isSent));
    this.claims = new Claims(this.committer, this.now);
    this.deferredHints = new DeferredHints(database, log, (hints) => this.publish(hints));
  }

  async commit(units: readonly port.Unit[], { tx }: { tx?: unknown } = {}): Promise<port.CommitOutcome[]> {
    if (units.length === 0) return [];
    if (tx !== undefined) {
      const outcomes = await commitInCallerTransaction(this.database, tx, units);
      this.deferredHints.add(units.filter((_, at) => outcomes[at] === 'ok'));
      return outcomes;
    }
    return this.committer.commit(units);
  }

  async claim(request: port.ClaimRequest, units: readonly port.Unit[] = []): Promise<port.ClaimResult> {
    if (request.max <= 0)
      return { outcomes: await this.commit(units), jobs: [], more: false, limited: [], wakeAt: null };
    return this.claims.claim(request, units);
  }

  extend(leases: readonly port.LeaseRenewal[], leaseMs: number): Promise<port.RenewalResult> {
    return extend(this.database, leases, this.now() + leaseMs);
  }

  async get(ids: readonly string[], size?: number): Promise<(StoredJob | undefined)[]> {
    return ids.length === 0 ? [] : this.database.read((session) => getJobs(session, ids, size));
  }

  scan(query: port.JobScan): Promise<StoredJob[]> {
    return this.database.read((session) => scanJobs(session, query));
  }

  lapsed(before: number, limit: number): Promise<StoredJob[]> {
    return this.database.read((session) => lapsed(session, before, limit));
  }

  stats(queue?: string): Promise<port.QueueStats[]> {
    return this.database.read((session) => queueStats(session, queue));
  }

  async meanJobBytes(ranges: readonly port.JobRange[]): Promise<number[]> {
    const { database } = this;
    return ranges.length === 0 ? [] : database.read((session) => meanJobBytes(session, database.kind, ranges));
  }

  lanes(queue: string, limit: number): Promise<port.LaneStats[]> {
    return this.database.read((session) => laneStats(session, queue, limit));
  }

  blocker(job: StoredJob): Promise<port.Blocker | undefined> {
    return this.database.read((session) => findBlocker(session, job, this.now()));
  }

  pauses(query: port.PauseScan): Promise<port.Pause[]> {
    return this.database.read((session) => scanPauses(session, query, this.now()));
  }

  throttleUsage(name?: string): Promise<port.ThrottleUsage[]> {
    return this.database.read((session) => throttleUsage(session, name, this.now()));
  }

  async readRecords(kind: string, names: readonly string[]): Promise<(port.StoredRecord | undefined)[]> {
    return names.length === 0 ? [] : this.database.read((session) => readRecords(session, kind, names));
  }

  scanRecords(kind: string, query: port.RecordScan): Promise<port.StoredRecord[]> {
    return this.database.read((session) => scanRecords(session, kind, query));
  }

  groupRecords(kind: string, query: port.RecordGrouping): Promise<port.RecordGroup[]> {
    return this.database.read((session) => groupRecords(session, kind, query));
  }

  dueRecords(kind: string, before: number, limit: number): Promise<port.StoredRecord[]> {
    return this.database.read((session) => dueRecords(session, kind, before, limit));
  }

  nextDueTimes(kinds: readonly string[]): Promise<(number | null)[]> {
    return this.database.read((session) => nextDueTimes(session, kinds));
  }

  async sweep(): Promise<{ more: boolean }> {
    const { more, promoted } = await sweep(this.database, this.now());
    if (promoted) this.publish(new Set(['jobs']));
    const hadInboxRows = await moveInboxRows(this.database);
    if (hadInboxRows) this.publish(new Set([`record:${INBOX_KIND}`]));
    return { more: more || hadInboxRows };
  }

  watch(listener: (hint: port.Hint) => void): () => void {
    const watcher = { listener };
    this.watchers.add(watcher);
    if (!this.isListening && !this.closing) this.database.hints.listen((hint) => this.notifyWatchers(hint));
    this.isListening = true;
    return () => void this.watchers.delete(watcher);
  }

  async ping(): Promise<void> {
    await this.database.read((session) => session.all('select count(*) from {meta}'));
  }

  close(): Promise<void> {
    this.watchers.clear();
    return (this.closing ??= this.deferredHints.close().then(() => this.database.close()));
  }

  private publish(hints: ReadonlySet<port.Hint>, isSent = false): void {
    if (hints.size === 0) return;
    this.database.hints.publish(hints, isSent);
    for (const hint of hints) this.notifyWatchers(hint);
  }

  private notifyWatchers(hint: port.Hint): void {
    for (const { listener } of this.watchers) {
      try {
        listener(hint);
      } catch (error) {
        // The write has been applied, so a listener's error must not reach its caller.
        this.log.error({ hint, error: messageOf(error) }, 'a watcher of the store failed');
      }
    }
  }
}
