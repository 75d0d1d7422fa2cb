import { performance } from 'node:perf_hooks';
import { RoadcrewError } from '../../../lib/errors.js';
import { hintsOf } from '../../hints.js';
import type { CommitOutcome, Hint, Unit } from '../../port.js';
import { GuardFailure, LockTimeoutError, type SqlDatabase, type LimitsLock } from '../database.js';
import { flight, flightOver } from '../flight.js';
import { takeLocks } from '../limits/locks.js';
import { changesKeyLimitsOrPauses, changesQueuesOrThrottles } from '../limits/write-limits.js';
import { recordKey } from '../records.js';
import { apply, collect, RowLockedError } from './apply.js';
import { idsOf, checkGuards } from './check-guards.js';
import { avoidWaitingFor, LockedKeys } from './locked-keys.js';
import { Caution, Transaction } from './transaction.js';

// Committing guarded units on a SQL store.
//
// A call carries many units. Each must apply completely or not at all, and a refused unit must not affect the others,
// but a transaction or a savepoint for each would be too slow.
//
// Almost all guards hold, so the first try writes all units in bulk, with the guards as conditions of the statements,
// and sends the COMMIT in the same flight. A statement that matches too few rows aborts the transaction. The next try
// reads what the guards depend on (check-guards.ts), and writes only the units that pass. The statements keep their
// conditions on every try, so a race between that read and the write only causes another try.
//
// A unit may also need a row that a caller's open transaction has locked, for any length of time. The call is then
// split into smaller parts until that unit is found, so that the others do not wait with it.

/** A round fails only if at least one more unit lost a race, and the next round leaves that unit out. */
const MAX_ROUNDS = 50;

/** How many parts a call is split into when it searches for the units that need locked rows. */
const PARTS_PER_SPLIT = 32;
const LOCK_SEARCH_TIMEOUT_MS = 4000;

/** More work to do in the transaction that writes the units. A claim is such a step. */
export interface InTransactionStep<Result> {
  /** Must end with `transaction.finish`. It may be called again, in a new transaction. */
  run(transaction: Transaction): Promise<Result>;
}

const NO_STEP: InTransactionStep<void> = { run: (transaction) => transaction.finish(() => Promise.resolve()) };

/** Is called after each commit. `isSent` says that other processes have been notified already. */
export type OnCommitted = (hints: ReadonlySet<Hint>, isSent: boolean) => void;

export class Committer {
  private readonly lockedKeys = new LockedKeys();
  /** A duplicate that an enqueue meets says nothing about claims, so the two are remembered apart. */
  private readonly caution = { commits: new Caution(), claims: new Caution() };

  constructor(
    private readonly database: SqlDatabase,
    private readonly onCommitted: OnCommitted,
  ) {}

  async commit(units: readonly Unit[]): Promise<CommitOutcome[]> {
    return (await this.commitWith(units, NO_STEP))[0];
  }

  /** Commits the units and runs the step, in one transaction wherever that is safe. */
  async commitWith<Result>(
    units: readonly Unit[],
    step: InTransactionStep<Result>,
  ): Promise<[CommitOutcome[], Result]> {
    // A claim must take all of its locks at once, so units that take some of their own go first.
    if (step !== NO_STEP && units.some(takesLocks)) {
      return [await this.commit(units), (await this.inOneTransaction([], step))[1]];
    }
    try {
      if (!this.lockedKeys.conflictWith(units)) return await this.inOneTransaction(units, step);
    } catch (error) {
      if (!(error instanceof RowLockedError)) throw error;
    }
    const outcomes = await this.aroundLocks(units, performance.now() + LOCK_SEARCH_TIMEOUT_MS);
    return [outcomes, (await this.inOneTransaction([], step))[1]];
  }

  /**
   * Finds the units that need a row which an open transaction has locked, without waiting for it, and commits the rest.
   * The guards of those units cannot be decided yet, so their outcome is 'stale', which makes the caller try again.
   */
  private async aroundLocks(units: readonly Unit[], deadline: number): Promise<CommitOutcome[]> {
    let outcomes: CommitOutcome[] = [];
    const size = Math.ceil(units.length / PARTS_PER_SPLIT);
    for (let at = 0; at < units.length; at += size) {
      const part = units.slice(at, at + size);
      try {
        outcomes = outcomes.concat((await this.inOneTransaction(part, NO_STEP, false))[0]);
        for (const unit of part) this.lockedKeys.delete(unit);
      } catch (error) {
        if (!(error instanceof RowLockedError)) throw error;
        if (performance.now() > deadline) throw error.lockTimeout;
        if (part.length > 1) outcomes = outcomes.concat(await this.aroundLocks(part, deadline));
        else {
          this.lockedKeys.add(part[0] as Unit);
          outcomes.push('stale');
        }
      }
    }
    return outcomes;
  }

  /** Writes the units and runs the step in one transaction, and starts again whenever a guard fails during the write. */
  private async inOneTransaction<Result>(
    units: readonly Unit[],
    step: InTransactionStep<Result>,
    mayWait = true,
  ): Promise<[CommitOutcome[], Result]> {
    const { database } = this;
    const caution = step === NO_STEP ? this.caution.commits : this.caution.claims;
    const limitsLock = limitsLockFor(units, step !== NO_STEP);
    for (let round = 0; round < MAX_ROUNDS; round++) {
      try {
        const { transaction, outcomes, result } = await database.write(limitsLock, async (session) => {
          const isCautious = session.traits.isPipelined && (round > 0 || caution.isOn || limitsLock === 'exclusive');
          const transaction = new Transaction(session, database.hints, isCautious);
          if (!mayWait && !(await avoidWaitingFor(session, units))) {
            throw new RowLockedError(new LockTimeoutError(database.location));
          }
          const outcomes = await prepareUnits(transaction, units, round > 0);
          try {
            return { transaction, outcomes, result: await step.run(transaction) };
          } catch (error) {
            await transaction.rethrowUnitsError();
            throw error;
          }
        });
        this.onCommitted(transaction.hints, transaction.hasSentHints);
        return [outcomes, result];
      } catch (error) {
        if (!(error instanceof GuardFailure)) throw error;
        caution.recordFailure();
      }
    }
    throw new RoadcrewError('unavailable', `the store at ${database.location} is too contended to take a write`);
  }
}

function takesLocks(unit: Unit): boolean {
  return Boolean(unit.depths?.length) || changesQueuesOrThrottles(unit) || changesKeyLimitsOrPauses(unit);
}

function limitsLockFor(units: readonly Unit[], isClaim: boolean): LimitsLock {
  if (units.some(changesQueuesOrThrottles)) return 'exclusive';
  return isClaim || units.some(takesLocks) ? 'shared' : 'none';
}

/** Decides which units are to be written, and gives them to the transaction. Returns the outcomes that it expects. */
async function prepareUnits(
  transaction: Transaction,
  units: readonly Unit[],
  checksFirst: boolean,
): Promise<CommitOutcome[]> {
  if (units.length === 0) return [];
  const { session, counters } = transaction;
  let outcomes = units.map((): CommitOutcome => 'ok');
  let batches = splitIntoBatches(units);
  const deep = collect(units, (unit) => unit.depths).map((guard) => guard.queue);
  if (checksFirst || batches.length > 1 || deep.length > 0) {
    [, outcomes] = await flight(session, [() => takeLocks(session, deep), () => checkGuards(session, units)]);
    batches = splitIntoBatches(units.filter((_, at) => outcomes[at] === 'ok'));
  }
  for (const hint of hintsOf(units, outcomes)) transaction.hints.add(hint);
  if (units.some(changesQueuesOrThrottles)) {
    for (const batch of batches) await apply(session, session, counters, batch);
  } else {
    transaction.setUnits(async (guarded) => {
      await flightOver(session, batches, (batch) => apply(session, guarded, counters, batch));
    });
  }
  return outcomes;
}

/** A cheap test for the usual batch, in which each unit inserts or changes one job and no two touch the same job. */
function areIndependent(units: readonly Unit[]): boolean {
  const seen = new Set<string | number>();
  const isInserting = units[0]?.inserts !== undefined;
  for (const { purges, inserts, changes, leases, records, queues, throttles } of units) {
    if (purges || leases || records || queues || throttles || (isInserting ? changes : inserts)) return false;
    if ((inserts ?? changes)?.length !== 1) return false;
    seen.add(inserts?.[0]?.id ?? changes?.[0]?.job.seq ?? 0);
  }
  return seen.size === units.length;
}

/** Splits the units, in order, into batches in which no two touch the same job or record. */
export function splitIntoBatches(units: readonly Unit[]): (readonly Unit[])[] {
  if (units.length < 2 || areIndependent(units)) return [units];
  const batches: Unit[][] = [];
  const touched = new Set<string>();
  let batch: Unit[] | undefined;
  for (const unit of units) {
    const names = idsOf(unit);
    // No id contains a control character, so the newline keeps records and ids apart.
    if (unit.records) for (const write of unit.records) names.push(`\n${recordKey(write)}`);
    // Leases are checked before the changes of their batch, so a guard must not share one with an earlier change.
    const guardsTouched = unit.leases?.some(({ id }) => touched.has(id)) ?? false;
    if (!batch || guardsTouched || changesQueuesOrThrottles(unit) || names.some((name) => touched.has(name))) {
      batches.push((batch = []));
      touched.clear();
    }
    batch.push(unit);
    for (const name of names) touched.add(name);
    if (changesQueuesOrThrottles(unit)) batch = undefined;
  }
  return batches;
}
