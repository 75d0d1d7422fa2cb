import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';

/**
 * A queue of resource names that are processed one at a time, each no sooner than its due time. It holds no duplicates.
 */
export class WorkQueue {
  private readonly due = new Map<string, number>();
  private wake: (() => void) | undefined;

  /**
   * Adds a name. If it is already queued, the earlier due time wins. A negative delay puts it ahead of other due names.
   */
  add(name: string, delayMs = 0): void {
    this.due.set(name, Math.min(this.due.get(name) ?? Infinity, performance.now() + delayMs));
    this.wake?.();
  }

  /** Processes names until `signal` fires. `work` must not reject. */
  async run(work: (name: string) => Promise<void>, signal: AbortSignal): Promise<void> {
    signal.addEventListener('abort', () => this.wake?.(), { once: true });
    while (!signal.aborted) {
      let [first, at] = ['', Infinity];
      for (const [name, time] of this.due) if (time < at) [first, at] = [name, time];
      const waitMs = at - performance.now();
      if (waitMs > 0) await this.sleep(waitMs);
      else {
        this.due.delete(first);
        await work(first);
      }
    }
  }

  private async sleep(ms: number): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      this.wake = resolve;
      if (ms < Infinity) timer = setTimeout(resolve, ms);
    });
    clearTimeout(timer);
  }
}
