import { PeriodicTask, type PeriodicFunction } from '../../lib/async/periodic-task.js';
import type { Hint } from '../../store/port.js';
import type { StoreHealth } from '../store-health.js';
import type { StoreHints } from '../store-hints.js';

export interface BackgroundTaskDependencies {
  health: StoreHealth;
  hints: StoreHints;
}

/** Work that is repeated in the background. Every replica runs it at once, so its writes must be guarded. */
export interface MaintenanceTask {
  /** What the task does, as it reads in the log line "… failed". */
  name: string;
  /** Does a bounded amount of work, and returns the milliseconds until the next round. 0 means that more is waiting. */
  round: PeriodicFunction;
  /** A hint from the store that brings the next round forward. */
  hint?: Hint;
}

/** A hint starts a round only after this delay, so that a stream of hints does not make a busy loop. */
const HINT_DELAY_MS = 10;

/**
 * Runs a set of maintenance tasks while at least one worker or service of this process wants them. A process that only
 * enqueues never starts them.
 */
export class Maintenance {
  private readonly tasks: MaintenanceTask[] = [];
  private stops: (() => Promise<void>)[] = [];
  private users = 0;

  constructor(private readonly deps: BackgroundTaskDependencies) {}

  /** Tasks must be added before the first `start`. */
  add(task: MaintenanceTask): void {
    this.tasks.push(task);
  }

  /** Starts the tasks unless they are running, and returns a function to stop. They stop once every user has called it. */
  start(): () => Promise<void> {
    if (this.users++ === 0) {
      this.stops = this.tasks.map(({ name, round, hint }) => startBackgroundTask(this.deps, name, round, hint));
    }
    let isStopped = false;
    return async () => {
      if (isStopped) return;
      isStopped = true;
      if (--this.users === 0) await this.close();
    };
  }

  /** Does all the work that is due, now. The test kit calls it after it has moved the clock. */
  async catchUp(): Promise<void> {
    // The work of one task may make work for an earlier one.
    for (let foundWork = true; foundWork;) {
      foundWork = false;
      for (const { round } of this.tasks) while ((await round()) <= 0) foundWork = true;
    }
  }

  async close(): Promise<void> {
    await Promise.all(this.stops.splice(0).map((stop) => stop()));
  }
}

/** Repeats `round` in the background, and reports how each went to `health`. Returns a function that stops it. */
export function startBackgroundTask(
  { health, hints }: BackgroundTaskDependencies,
  name: string,
  round: PeriodicFunction,
  hint?: Hint,
): () => Promise<void> {
  const task = new PeriodicTask(
    async () => {
      const delayMs = await round();
      health.recordSuccess();
      return delayMs;
    },
    (error) => health.report(name, error),
  );
  const stopListening = hint && hints.on(hint, () => task.wakeWithin(HINT_DELAY_MS));
  return async () => {
    stopListening?.();
    await task.stop();
  };
}
