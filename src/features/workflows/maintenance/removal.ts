import { processDueRecords } from '../../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../../engine/maintenance/maintenance.js';
import type { RecordWrite, Store, StoredRecord, Unit } from '../../../store/port.js';
import { NAME_SEPARATOR, type ParsedRecord } from '../../../store/records.js';
import {
  indexName,
  nestedPrefix,
  recordName,
  type Continuation,
  type RunHead,
  type RunRepository,
} from '../storage/run-repository.js';

const RECORDS_PER_ROUND = 1000;
/** A scan returns values as well as names, so kinds whose values may be large are read in smaller pages. */
const LARGE_RECORDS_PER_SCAN = 50;
const FAMILIES_PER_ROUND = 50;
/** How long other replicas leave a purge to the replica that removed the run. */
const PURGE_RESERVATION_MS = 10_000;

interface RemovalDependencies {
  store: Store;
  repository: RunRepository;
}

/**
 * Returns the maintenance task that removes a family once its top-level run has been retained for long enough. The task
 * purges the records itself and does not leave that to the `ContinuationRunner`: a day's runs may expire together, and
 * their purges would delay the continuations of live runs.
 */
export function removeExpiredRunsTask(deps: RemovalDependencies): MaintenanceTask {
  const { store, repository } = deps;
  const remove = async (due: ParsedRecord<RunHead>[]): Promise<void> => {
    const removals = due.map((entry) => planRemoval(deps, entry, PURGE_RESERVATION_MS));
    const outcomes = await store.commit(removals.map(({ unit }) => unit));
    for (const [at, { continuation }] of removals.entries())
      if (outcomes[at] === 'ok') await purgeFamily(deps, continuation);
  };
  // The task has no hint, because every step of every run changes a head and would wake it.
  return {
    name: 'removing old runs',
    round: () => processDueRecords(deps, repository.heads, remove, FAMILIES_PER_ROUND),
  };
}

/** Builds the unit that removes a top-level run's head, which frees its id. A `purge` continuation removes the rest. */
export function planRemoval(
  { store, repository }: RemovalDependencies,
  entry: ParsedRecord<RunHead>,
  reserveMs = 0,
): { unit: Unit; continuation: ParsedRecord<Continuation> } {
  const { id, family } = entry.value;
  const value = { kind: 'purge', run: id, family } as const;
  const write = repository.continuations.overwrite(recordName(family, 'purge'), value, {
    dueAt: store.now() + reserveMs,
  });
  return {
    unit: { records: [repository.heads.remove(id, entry), repository.index.remove(indexName(family)), write] },
    continuation: { ...(write.next as StoredRecord), value },
  };
}

/**
 * Deletes one batch of a removed family's records, and keeps the continuation due until none is left. The heads of
 * nested runs go first, because a transaction can still add records for as long as one of them exists.
 */
export async function purgeFamily(
  { store, repository }: RemovalDependencies,
  entry: ParsedRecord<Continuation>,
): Promise<void> {
  const { family } = entry.value;
  const found = await store.scanRecords(repository.heads.kind, {
    prefix: nestedPrefix(family),
    limit: RECORDS_PER_ROUND,
  });
  let isLastRound = found.length === 0;
  if (isLastRound) {
    const scans = [...repository.familyRecords, repository.continuations].map(async (records) => {
      const limit = records === repository.steps ? RECORDS_PER_ROUND : LARGE_RECORDS_PER_SCAN;
      const page = await store.scanRecords(records.kind, { prefix: family + NAME_SEPARATOR, limit });
      if (page.length === limit) isLastRound = false;
      found.push(...page.filter(({ name }) => name !== entry.name));
    });
    await Promise.all(scans);
  }
  const removals = found.map(({ kind, name }): RecordWrite => ({ kind, name, expect: undefined, next: null }));
  const again = repository.continuations.put(entry.name, entry, entry.value, { dueAt: store.now() });
  await store.commit([
    { records: [...removals, isLastRound ? repository.continuations.remove(entry.name, entry) : again] },
  ]);
}
