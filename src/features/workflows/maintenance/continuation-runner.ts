import { performance } from 'node:perf_hooks';
import type { Commit } from '../../../engine/commit.js';
import { dueRecordsTask } from '../../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../../engine/maintenance/maintenance.js';
import type { EngineOptions } from '../../../engine/options.js';
import type { StoreHealth } from '../../../engine/store-health.js';
import { UnitBuilder } from '../../../engine/unit-builder.js';
import { hasCode } from '../../../lib/errors.js';
import { cancelJob } from '../../../model/job/state-machine.js';
import { jobPages } from '../../../store/job-pages.js';
import type { CommitOutcome, Unit } from '../../../store/port.js';
import type { ParsedRecord } from '../../../store/records.js';
import { budgetPerFamily, type RunTransaction } from '../execution/run-transaction.js';
import { RunGoneError } from '../storage/record-buffer.js';
import { recordName, type Continuation, type RunHead } from '../storage/run-repository.js';
import { purgeFamily } from './removal.js';
import { repairFamily, type RepairDependencies } from './repair.js';

const MAX_RESERVATION_MS = 5000;
/** After this many conflicts a continuation is put back, so that it does not hold up the others. */
const MAX_TRIES = 5;
const CONTINUATIONS_PER_ROUND = 100;
/** How often a cancelled run that has not ended is rebuilt, in case it waits for a job that will never report. */
const REPAIR_INTERVAL_MS = 10_000;

interface ContinuationRunnerDependencies extends RepairDependencies {
  options: EngineOptions;
  health: StoreHealth;
  commit: Commit;
}

/**
 * Carries out continuations: delayed starts, and actions that did not fit in their `RunTransaction`. It runs as a
 * maintenance task on every working replica, and briefly inside a cancel or a retry.
 */
export class ContinuationRunner {
  /**
   * A replica reserves a continuation by moving its due time this far ahead. That only avoids duplicate work. The guard
   * on the continuation's record is what makes it take effect once.
   */
  readonly reserveMs: number;

  constructor(private readonly deps: ContinuationRunnerDependencies) {
    this.reserveMs = Math.min(deps.options.leaseMs, MAX_RESERVATION_MS);
  }

  /** Returns the maintenance task that reserves continuations as they fall due, and carries them out. */
  maintenanceTask(): MaintenanceTask {
    const { store, repository } = this.deps;
    const handle = async (due: ParsedRecord<Continuation>[]): Promise<void> => {
      await this.runBatch(await this.postpone(due, this.reserveMs), 0);
    };
    return dueRecordsTask(store, 'advancing workflow runs', repository.continuations, handle, CONTINUATIONS_PER_ROUND);
  }

  /**
   * Carries out reserved continuations and those that they lead to. After `forMs` it leaves the rest to maintenance.
   */
  async runFor(reserved: ParsedRecord<Continuation>[], forMs: number): Promise<void> {
    const until = performance.now() + forMs;
    let remaining = reserved;
    while (remaining.length > 0 && performance.now() < until)
      remaining = await this.runBatch(remaining, this.reserveMs);
    await this.postpone(remaining, 0);
  }

  /**
   * Makes sure that a cancelling run ends, even if its records disagree or one of its jobs is lost. It repairs the run
   * now, and stores a continuation that repeats the repair until the run has ended.
   */
  async ensureCancelled(id: string, forMs: number): Promise<void> {
    const { repository } = this.deps;
    const readIfCancelling = async (): Promise<RunHead | undefined> => {
      const head = (await repository.heads.fetch(id))?.value;
      return head?.cancelling ? head : undefined;
    };
    const head = await readIfCancelling();
    if (!head) return;
    const continuation = { kind: 'repair', run: '', family: head.family, cancelled: id } as const;
    const name = recordName(head.family, 'repair', id);
    const dueAt = this.deps.store.now() + REPAIR_INTERVAL_MS;
    await this.deps.tryCommit({ records: [repository.continuations.overwrite(name, continuation, { dueAt })] });
    const transaction = await repairFamily(this.deps, head, this.reserveMs);
    await this.runFor(transaction?.continuations ?? [], forMs);
    if (!(await readIfCancelling())) await this.deps.tryCommit({ records: [repository.continuations.remove(name)] });
  }

  /** Carries out reserved continuations, and returns the new ones that they led to, reserved for `reserveMs`. */
  private async runBatch(
    reserved: ParsedRecord<Continuation>[],
    reserveMs: number,
  ): Promise<ParsedRecord<Continuation>[]> {
    const { repository } = this.deps;
    const remaining: ParsedRecord<Continuation>[] = [];
    let pending: ParsedRecord<Continuation>[] = [];
    for (const entry of reserved) {
      const { value } = entry;
      try {
        if (value.kind === 'halt') await this.cancelJobs(value.jobs);
        if (value.kind === 'purge') await purgeFamily(this.deps, entry);
        else if (value.kind === 'repair') {
          await this.ensureCancelled(value.cancelled, 0);
          // If the call above has stored the continuation again, the guard fails and it stays.
          await this.deps.tryCommit({ records: [repository.continuations.remove(entry.name, entry)] });
        } else pending.push(entry);
      } catch (error) {
        this.reportUnlessOutage(error);
      }
    }
    for (let tries = 0; pending.length > 0 && tries < MAX_TRIES; tries++) {
      const families = new Map<string, ParsedRecord<Continuation>[]>();
      for (const entry of pending) {
        families.set(entry.value.family, [...(families.get(entry.value.family) ?? []), entry]);
      }
      const options = { budget: budgetPerFamily(families.size), reserveMs };
      const transactions = await Promise.all(
        [...families].map(([family, entries]) => this.prepareFamily(family, entries, options)),
      );
      const outcomes = await this.commitEach(transactions.map(({ unit }) => unit));
      transactions.forEach((transaction, at) => outcomes[at] === 'ok' && remaining.push(...transaction.continuations));
      const conflicted = [...families.values()].filter((_, at) => outcomes[at] && outcomes[at] !== 'ok').flat();
      // A continuation whose revision has changed has been taken over by another replica.
      const stored = await repository.continuations.readMany(conflicted.map(({ name }) => name));
      pending = conflicted.filter(({ revision }, at) => stored[at]?.revision === revision);
    }
    await this.postpone(pending, 0);
    return remaining;
  }

  /** Commits the units together, or one by one if that fails. A unit that the store refuses has no outcome. */
  private async commitEach(units: Unit[]): Promise<(CommitOutcome | undefined)[]> {
    try {
      return await this.deps.commit(units);
    } catch (error) {
      if (units.length > 1 && !hasCode(error, 'unavailable')) {
        const outcomes: (CommitOutcome | undefined)[] = [];
        for (const unit of units) outcomes.push(...(await this.commitEach([unit])));
        return outcomes;
      }
      this.reportUnlessOutage(error);
      return [undefined];
    }
  }

  /** Logs an error, so that one bad family does not stop the others. It is tried again when its reservation ends. */
  private reportUnlessOutage(error: unknown): void {
    if (hasCode(error, 'unavailable')) throw error;
    this.deps.health.report('advancing a workflow run', error);
  }

  /** Runs one transaction for a family's continuations, and returns its unit without committing it. */
  private async prepareFamily(
    family: string,
    entries: ParsedRecord<Continuation>[],
    options: { budget: number; reserveMs: number },
  ): Promise<Pick<RunTransaction, 'unit' | 'continuations'>> {
    const { repository } = this.deps;
    try {
      const transaction = this.deps.beginTransaction(family, options);
      for (const entry of entries) await transaction.resume(entry);
      await transaction.finish();
      return transaction;
    } catch (error) {
      if (error instanceof RunGoneError) {
        return {
          unit: new UnitBuilder().add({
            records: entries.map((one) => repository.continuations.remove(one.name, one)),
          }),
          continuations: [],
        };
      }
      // One bad family must not stop the others. Its continuations are tried again when their reservation ends.
      this.deps.health.report('advancing a workflow run', error);
      return { unit: new UnitBuilder(), continuations: [] };
    }
  }

  private async cancelJobs(ids: string[]): Promise<void> {
    const { store, transitions } = this.deps;
    for await (const jobs of jobPages(store, ids)) await transitions.applyTo(jobs, cancelJob);
  }

  /** Makes continuations fall due `byMs` from now, and returns those that no other replica had changed first. */
  private async postpone(entries: ParsedRecord<Continuation>[], byMs: number): Promise<ParsedRecord<Continuation>[]> {
    if (entries.length === 0) return [];
    const { repository } = this.deps;
    const dueAt = this.deps.store.now() + byMs;
    const writes = entries.map((entry) => repository.continuations.put(entry.name, entry, entry.value, { dueAt }));
    const outcomes = await this.deps.store.commit(writes.map((write) => ({ records: [write] })));
    return entries.flatMap(({ value }, at) => {
      const next = writes[at]?.next;
      return next && outcomes[at] === 'ok' ? [{ ...next, value }] : [];
    });
  }
}
