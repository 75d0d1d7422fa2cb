import { randomInt } from 'node:crypto';
import type { Unit } from '../../port.js';
import type { CounterBuffer } from '../counter-buffer.js';
import type { SqlSession } from '../database.js';
import { flight } from '../flight.js';
import { raw } from '../fragment.js';
import { writeKeyLimits } from './key-limits.js';
import { takeLocks } from './locks.js';
import { writePauses } from './pauses.js';
import { writeQueue } from './queue-write.js';
import { writeThrottle } from './throttles.js';

// Writing limits.
//
// The limits of queues and throttles change rarely, and decide which locks a claim needs. So a write takes the
// store-wide limits lock exclusively, and gives the limits a new version, by which claims notice that what they
// remember is out of date.
//
// Pauses and the limits of single keys may change many times a second. They are rows that a claim reads under the lock
// of their queue or throttle, so a write takes only that lock.

/** An expression for the version of all queues' and throttles' limits. */
export const LIMITS_VERSION = raw(`coalesce((select version from {versions} where name = 'limits'), 0)`);

export function changesQueuesOrThrottles({ queues, throttles }: Unit): boolean {
  return Boolean(queues?.length || throttles?.length);
}

export function changesKeyLimitsOrPauses({ keyLimits, pauses }: Unit): boolean {
  return Boolean(keyLimits?.length || pauses?.length);
}

/** Writes the limits of a unit's queues and throttles. It takes several round trips. */
export async function writeQueuesAndThrottles(session: SqlSession, counters: CounterBuffer, unit: Unit): Promise<void> {
  await counters.flush();
  for (const write of unit.queues ?? []) await writeQueue(session, write);
  for (const write of unit.throttles ?? []) await writeThrottle(session, write);
  await session.upsert('versions', { name: 'limits', version: randomInt(1, 2 ** 47) }, 1, { version: 'replace' });
}

/** Writes the units' pauses and limits of single keys, in one flight. */
export async function writeKeyLimitsAndPauses(
  session: SqlSession,
  counters: CounterBuffer,
  units: readonly Unit[],
): Promise<void> {
  const keyLimits = units.flatMap((unit) => unit.keyLimits ?? []);
  const pauses = units.flatMap((unit) => unit.pauses ?? []);
  const paused = (scope: string): string[] => pauses.filter((pause) => pause.scope === scope).map(({ name }) => name);
  await flight(session, [
    () => takeLocks(session, [...keyLimits.map(({ queue }) => queue), ...paused('queue')], paused('throttle')),
    () => writeKeyLimits(session, counters, keyLimits),
    () => writePauses(session, counters, pauses),
  ]);
}
