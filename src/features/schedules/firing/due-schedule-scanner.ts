import { randomInt } from 'node:crypto';
import type { TryCommit } from '../../../engine/commit.js';
import { processDueRecords } from '../../../engine/maintenance/due-records.js';
import { hashString } from '../../../lib/hash.js';
import type { Store, StoredRecord } from '../../../store/port.js';
import { Records } from '../../../store/records.js';
import { StoredSchedule, type ScheduleRepository } from '../schedule-repository.js';
import type { ScheduleFirer } from './schedule-firer.js';

/** Up to this many due schedules, every replica tries all of them and the guards pick the winner. More are a burst. */
const MAX_UNSHARDED = 200;
const MAX_DUE_PER_SCAN = 16_000;
/** Shards are large because each costs two commits, and no larger because one commit must stay short. */
const SHARD_SIZE = 640;
/** How long other replicas leave a shard alone. After that they assume that its replica has died. */
const SHARD_LEASE_MS = 2000;
const WAIT_FOR_OTHERS_MS = 100;

interface DueScheduleScannerDependencies {
  store: Store;
  tryCommit: TryCommit;
  repository: ScheduleRepository;
  firer: ScheduleFirer;
}

/**
 * Finds the schedules that are due and hands them to the `ScheduleFirer`. It runs on every replica that fires
 * schedules.
 *
 * Thousands of schedules may fall due at once, such as at midnight. Every replica finds the same ones, and all but one
 * would waste their work. So a burst is split into shards by a hash of the name, and a replica takes a short lease on a
 * shard before it fires that shard. The leases only save work: the schedules' own guards are what keeps a slot from
 * firing twice.
 */
export class DueScheduleScanner {
  private readonly shardLeases: Records<null>;
  /** When the last burst fell due. Its last few schedules are still sharded, since other replicas hold their leases. */
  private lastBurstDueAt: number | null | undefined;

  constructor(private readonly deps: DueScheduleScannerDependencies) {
    this.shardLeases = new Records(deps.store, 'schedule.share');
  }

  /** Fires what is due, and returns the number of milliseconds until the next scan. */
  async scan(): Promise<number> {
    let isLeftToOthers = false;
    const delay = await processDueRecords(
      this.deps,
      this.deps.repository.records,
      async (due) => {
        const isBurst = due.length > MAX_UNSHARDED || (due.length > 0 && due.at(-1)?.dueAt === this.lastBurstDueAt);
        if (isBurst) isLeftToOthers = !(await this.fireInShards());
        else if (due.length > 0) await this.deps.firer.fire(due.map((entry) => new StoredSchedule(entry)));
      },
      MAX_UNSHARDED + 1,
    );
    return isLeftToOthers ? WAIT_FOR_OTHERS_MS : delay;
  }

  /** Fires everything that is due now, ignoring shard leases. Tests that move the clock use it. */
  async drain(): Promise<void> {
    const { store } = this.deps;
    // Slots that fall due during the loop are left for later, or a short interval would keep the loop going for ever.
    const until = store.now();
    const seen = new Set<string>();
    for (;;) {
      const due = (await this.deps.repository.records.due(store.now(), MAX_UNSHARDED)).filter(
        ({ name, dueAt, value }) => (dueAt ?? 0) <= until || (seen.has(name) && value.backlog.length > 0),
      );
      if (due.length === 0) return;
      for (const { name } of due) seen.add(name);
      await this.deps.firer.fire(due.map((entry) => new StoredSchedule(entry)));
    }
  }

  /** Fires each shard whose lease this replica gets, and returns whether it got any. */
  private async fireInShards(): Promise<boolean> {
    const { store } = this.deps;
    const now = store.now();
    // The records are not parsed yet, because other replicas will fire most of them.
    const due = await store.dueRecords(this.deps.repository.records.kind, now, MAX_DUE_PER_SCAN);
    this.lastBurstDueAt = due.at(-1)?.dueAt;
    // The count is a power of two, so a replica that finds fewer schedules left splits them along the same boundaries.
    const count = 2 ** Math.ceil(Math.log2(Math.max(1, due.length / SHARD_SIZE)));
    const shards = Array.from({ length: count }, (): StoredRecord[] => []);
    for (const record of due) shards[hashString(record.name) % count]?.push(record);

    let hasFired = false;
    const start = randomInt(count);
    for (let step = 0; step < count; step++) {
      const shard = shards[(start + step) % count] ?? [];
      const dueAt = shard[0]?.dueAt;
      if (typeof dueAt !== 'number') continue;
      // The lease is named after the shard's contents and the current lease period. So whatever is left of a shard, and
      // a shard whose replica died, can be leased again under a new name.
      const lowestHash = shard.reduce((low, record) => Math.min(low, hashString(record.name)), Infinity);
      const name = `${lowestHash} ${dueAt} ${Math.floor((now - dueAt) / SHARD_LEASE_MS)}`;
      const lease = this.shardLeases.put(name, undefined, null, { expiresAt: now + 5 * SHARD_LEASE_MS });
      if (!(await this.deps.tryCommit({ records: [lease] }))) continue;
      hasFired = true;
      await this.deps.firer.fire(
        this.deps.repository.records.parseAll(shard).map((entry) => new StoredSchedule(entry)),
      );
    }
    return hasFired;
  }
}
