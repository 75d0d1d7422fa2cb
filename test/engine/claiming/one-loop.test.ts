import { expect, it } from 'vitest';
import { handle } from '../../../src/index.js';
import { openCrew, startWorker } from '../../support/crew.js';
import { eachStore } from '../../support/stores.js';
import { intercepting } from '../intercepting-store.js';

const JOBS = 3000;

eachStore(
  (store) => {
    it('a worker with one loop has one claim in flight, so that no later claim overtakes it', async () => {
      let [inFlight, mostInFlight, handled] = [0, 0, 0];
      const wrapStore = intercepting((name, _args, call) => {
        if (name !== 'claim') return call();
        mostInFlight = Math.max(mostInFlight, ++inFlight);
        return call().finally(() => inFlight--);
      });
      const crew = await openCrew(await store.url(), { wrapStore });
      await crew.enqueueMany(Array.from({ length: JOBS }, () => ({ task: 'mail' })));

      await startWorker(crew, [handle('mail', () => void handled++)], { concurrency: 1 });
      await expect.poll(() => handled).toBe(JOBS);
      expect(mostInFlight).toBe(1);
    });
  },
  ['postgres'],
);
