import { dueRecordsTask } from '../../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../../engine/maintenance/maintenance.js';
import { hasCode } from '../../../lib/errors.js';
import type { Store } from '../../../store/port.js';
import { Records, type ParsedRecord } from '../../../store/records.js';
import type { RunHead, RunRepository } from '../storage/run-repository.js';

export const PENDING_CANCEL_KIND = 'run.cancel';

/** Says which run a cancel was meant for, since an id can be used again and a run can be retried. */
type Target = Pick<RunHead, 'family' | 'round'>;

/**
 * Cancels of runs that were made in a caller's transaction. Every step of a run writes the run's head, so that
 * transaction must not lock it. It leaves a due record, named by the run's id, and the cancel follows the commit.
 */
export class PendingCancels {
  readonly maintenanceTask: MaintenanceTask;
  private readonly records: Records<Target>;

  constructor(
    private readonly store: Store,
    private readonly repository: RunRepository,
    private readonly cancel: (id: string) => Promise<unknown>,
  ) {
    this.records = new Records(store, PENDING_CANCEL_KIND);
    this.maintenanceTask = dueRecordsTask(
      store,
      'cancelling runs after their transactions',
      this.records,
      async (due) => {
        for (const record of due) await this.carryOut(record);
      },
    );
  }

  async add({ id, family, round }: RunHead, tx: unknown): Promise<void> {
    const write = this.records.overwrite(id, { family, round }, { dueAt: this.store.now() });
    await this.store.commit([{ records: [write] }], { tx });
  }

  /** Carries out the run's pending cancel, and returns whether it had one. */
  async settle(id: string): Promise<boolean> {
    const record = await this.records.read(id);
    if (record) await this.carryOut(record);
    return record !== undefined;
  }

  private async carryOut(record: ParsedRecord<Target>): Promise<void> {
    const { name, value } = record;
    const head = (await this.repository.heads.read(name))?.value;
    if (head?.family === value.family && head.round === value.round) {
      await this.cancel(name).catch((error: unknown) => {
        if (!hasCode(error, 'notFound')) throw error;
      });
    }
    await this.store.commit([{ records: [this.records.remove(name, record)] }]);
  }
}
