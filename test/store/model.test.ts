import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { ALL_STORES, eachStore } from '../support/stores.js';
import { operations } from './conformance/model/operations.js';
import { ModelRun } from './conformance/model/model-run.js';
import { SHARED_SERVER_TIMEOUT, StoreHarness } from './conformance/harness.js';
import { ReusableStore } from './conformance/reusable-store.js';

// To search further: ROADCREW_TEST_SEED=7 ROADCREW_TEST_RUNS=500 npx vitest run test/store/model.test.ts
const seed = Number(process.env.ROADCREW_TEST_SEED ?? 1);
const numRuns = Number(process.env.ROADCREW_TEST_RUNS ?? 15);
const SHRINK_MS = 30_000;
const STORES = [...ALL_STORES, 'pgbouncer', 'valkey'] as const;

eachStore((store) => {
  it(`does what the reference does, with seed ${seed}`, { timeout: 60_000 + numRuns * 10_000 }, async () => {
    const seen = new Set<string>();
    const reusable = new ReusableStore(store);
    onTestFinished(() => reusable.discard());
    let firstFailure = Infinity;
    const property = fc.asyncProperty(operations, async (planned) => {
      // Shrinking replays the operations many times, so it stops after SHRINK_MS with the smallest failure found.
      if (Date.now() > firstFailure + SHRINK_MS) return;
      const harness = new StoreHarness();
      await harness.start(await reusable.url(), SHARED_SERVER_TIMEOUT);
      await reusable.opened();
      const modelRun = new ModelRun(harness, seen);
      try {
        const stores = [harness.store, await harness.open()];
        for (const [at, one] of [...planned, { do: 'inspect' } as const].entries())
          await modelRun.run(one, stores[at % 2]!);
      } catch (error) {
        firstFailure = Math.min(firstFailure, Date.now());
        throw new Error(`the store and the reference differ after:\n${modelRun.trace.join('\n')}`, { cause: error });
      } finally {
        await harness.close();
      }
    });

    const { failed, errorInstance } = await fc.check(property, { seed, numRuns, unbiased: true });
    if (failed) throw errorInstance;
    expect([...seen].sort()).toEqual(['claimed', 'exists', 'full', 'limited', 'ok', 'overBudget', 'stale']);
  });
}, STORES);
