import { performance } from 'node:perf_hooks';
import { Batcher } from '../../lib/async/batcher.js';
import { MINUTE } from '../../lib/duration.js';
import { hasCode } from '../../lib/errors.js';
import type { Store } from '../../store/port.js';
import type { ParsedRecord, Records } from '../../store/records.js';
import type { MaintenanceTask } from './maintenance.js';

/** The longest wait between two checks for due records. A hint normally comes sooner, but hints can be lost. */
const DUE_POLL_MS = 2000;
/** A due record that cannot be read is kept, since its encryption key may come back, and is retried after this long. */
const UNREADABLE_RETRY_MS = 10 * MINUTE;

const dueTimeReads = new WeakMap<Store, Batcher<string, number | null>>();

/** A task that hands records to `handle` as they fall due. `handle` must remove each one, or move its `dueAt` on. */
export function dueRecordsTask<Value>(
  store: Store,
  name: string,
  records: Records<Value>,
  handle: (due: ParsedRecord<Value>[]) => Promise<void>,
  limit = 200,
): MaintenanceTask {
  return { name, round: () => processDueRecords({ store }, records, handle, limit), hint: `record:${records.kind}` };
}

/** Hands up to `limit` due records to `handle` and returns 0. If none is due, it returns how long to wait. */
export async function processDueRecords<Value>(
  { store }: { store: Store },
  records: Records<Value>,
  handle: (due: ParsedRecord<Value>[]) => Promise<void>,
  limit: number,
): Promise<number> {
  const waitMs = ((await nextDueTime(store, records.kind)) ?? Infinity) - store.now();
  // Polls fall on multiples of their period, so that those of all kinds come together and share a read.
  if (waitMs > 0) return Math.min(waitMs, DUE_POLL_MS - (performance.now() % DUE_POLL_MS));
  const stored = await store.dueRecords(records.kind, store.now(), limit);
  const due = records.parseAll(stored);
  if (due.length < stored.length) {
    const readable = new Set(due.map(({ name }) => name));
    const unreadable = stored.filter(({ name }) => !readable.has(name));
    const retryAt = store.now() + UNREADABLE_RETRY_MS;
    await store.commit(unreadable.map((record) => ({ records: [records.postpone(record, retryAt)] })));
  }
  await handle(due);
  return 0;
}

/**
 * Returns when the next record of a kind is due. Concurrent calls share one read. An idle worker polls ten kinds, and
 * sharing spares it about two in five of its store calls.
 */
function nextDueTime(store: Store, kind: string): Promise<number | null> {
  let reads = dueTimeReads.get(store);
  if (!reads) {
    const failsWaitingItems = (error: unknown): boolean => hasCode(error, 'unavailable');
    dueTimeReads.set(store, (reads = new Batcher((kinds) => store.nextDueTimes(kinds), { failsWaitingItems })));
  }
  return reads.add(kind);
}
