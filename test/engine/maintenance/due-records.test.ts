import { expect, it } from 'vitest';
import { processDueRecords } from '../../../src/engine/maintenance/due-records.js';
import { Records } from '../../../src/store/records.js';
import { openCrew } from '../../support/crew.js';

it('polls for the due records of several kinds with one read, and hands over only those that are due', async () => {
  const { store } = (await openCrew('memory:')).backend.engine;
  const kinds = ['due', 'later', 'empty'].map((kind) => new Records(store, kind));
  const [due, later] = kinds;
  const records = [
    due.overwrite('a', 1, { dueAt: store.now() - 1 }),
    later.overwrite('b', 2, { dueAt: store.now() + 3_600_000 }),
  ];
  await store.commit([{ records }]);
  const [reads, handled] = [[], []];
  const nextDueTimes = store.nextDueTimes.bind(store);
  store.nextDueTimes = (names) => {
    reads.push(names);
    return nextDueTimes(names);
  };

  const handle = async (found) => void handled.push(...found.map(({ name }) => name));
  const waits = await Promise.all(kinds.map((kind) => processDueRecords({ store }, kind, handle, 10)));
  expect(reads).toEqual([['due', 'later', 'empty']]);
  expect(handled).toEqual(['a']);
  expect(waits[0]).toBe(0);
  for (const waitMs of waits.slice(1)) expect(waitMs).toSatisfy((ms) => ms > 0 && ms <= 2000);
});
