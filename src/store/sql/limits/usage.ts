import type { QueueLimits } from '../../port.js';
import type { SqlSession, SqlValue } from '../database.js';
import { NOTHING, raw, SelectList, sql, type Fragment } from '../fragment.js';
import { PHASE, STATE } from '../job-rows.js';
import { SCOPE } from './locks.js';
import { pauseEnd } from './pauses.js';
import { LOG, selectWindow, type Meter } from './start-log.js';
import { selectMeters, type Throttle, type ThrottleMeters } from './throttles.js';

// Measuring the limits of a queue and of its keys.
//
// A limit must hold exactly across all processes, so no count is cached. A claim takes the queue's lock, measures what
// is left from the tables, and leases at most that much before it releases the lock. Concurrency is a count of the
// running jobs, and a rate is a sum over the log of starts.

/** Everything that limits the jobs of one queue. */
export interface QueueRules {
  name: string;
  limits: QueueLimits;
  /** The throttles over the queue, sorted by name. */
  throttles: readonly Throttle[];
  /** Some of its keys have limits of their own. */
  hasKeyLimits: boolean;
  hasKeyPauses: boolean;
}

export interface QueueUsage {
  concurrency: Meter | undefined;
  rate: Meter | undefined;
}

export interface LaneUsage extends QueueUsage {
  /** When the key's pause in this queue ends, or 0 if it is not paused. */
  pausedUntil: number;
  /** The length of the window of `rate`. */
  ratePerMs: number | undefined;
  /** The key's meters in each of the queue's throttles. */
  throttles: readonly ThrottleMeters[];
}

/** Whether every job of the queue counts against a limit. */
export function countsAllJobs({ limits, throttles }: QueueRules): boolean {
  return (
    (limits.concurrency ?? limits.rate) !== undefined ||
    throttles.some(({ concurrency, rate, budget }) => (concurrency ?? rate ?? budget) !== undefined)
  );
}

/** Whether every job of the queue that has a key counts against a limit, or is in an ordered lane. */
export function countsKeyedJobs(rules: QueueRules): boolean {
  const { ordered, keyConcurrency, keyRate } = rules.limits;
  return (
    ordered === true ||
    (keyConcurrency ?? keyRate) !== undefined ||
    countsAllJobs(rules) ||
    rules.throttles.some((one) => (one.keyConcurrency ?? one.keyRate ?? one.keyBudget) !== undefined)
  );
}

export async function readQueueUsage(session: SqlSession, rules: QueueRules, now: number): Promise<QueueUsage> {
  const { name } = rules;
  const { concurrency, rate } = rules.limits;
  const list = new SelectList();
  const count = sql`(select count(*) from {jobs via list}
    where hidden = 0 and state = ${raw(STATE.running)} and queue = ${name})`;
  const running = concurrency === undefined ? undefined : list.add(count);
  const window = rate && selectWindow(list, { kind: LOG.queueRate, name, lane: raw(`''`) }, now - rate.perMs);
  const row = await list.selectOne(session);
  return {
    concurrency: concurrency === undefined ? undefined : { left: concurrency - (running?.(row) ?? 0) },
    rate: rate && window?.(row, rate, now),
  };
}

/**
 * A scalar subquery for the `seq` of the job that runs, or goes next, in the ordered lane of the row `d`. It orders by
 * the whole index, for the reason that `jobOfSubqueue` gives.
 */
export const FIRST_OF_LANE = raw(`(select seq from {jobs via lane}
  where queue = d.queue and lane = d.lane and phase <= ${PHASE.queued} order by queue, lane, phase, seq limit 1)`);

/**
 * Adds the columns that measure the limits of the lane in the row `d`, which has the columns `queue` and `lane`. The
 * statement must have `joins` after that table.
 */
export function selectLaneUsage(
  list: SelectList,
  { name, limits, throttles, hasKeyLimits, hasKeyPauses }: QueueRules,
  now: number,
): { joins: Fragment; read: (row: readonly SqlValue[]) => LaneUsage } {
  const { keyConcurrency, keyRate } = limits;
  const lane = raw('d.lane');
  const own = hasKeyLimits
    ? { concurrency: list.add('k.concurrency'), limit: list.add('k.rate_limit'), perMs: list.add('k.rate_ms') }
    : undefined;
  const count = `(select count(*) from {jobs via lane}
    where queue = d.queue and lane = d.lane and phase = ${PHASE.running})`;
  const running = own || keyConcurrency !== undefined ? list.add(count) : undefined;
  const since = own ? sql`${now} - coalesce(k.rate_ms, ${keyRate?.perMs ?? 0})` : now - (keyRate?.perMs ?? 0);
  const window = own || keyRate ? selectWindow(list, { kind: LOG.queueRate, name, lane }, since) : undefined;
  const pause = hasKeyPauses ? list.add(pauseEnd(SCOPE.queue, name, lane, now)) : undefined;
  const meters = throttles.map((throttle) => selectMeters(list, throttle, lane, now));

  const read = (row: readonly SqlValue[]): LaneUsage => {
    const concurrency = own?.concurrency(row) ?? keyConcurrency;
    const ownLimit = own?.limit(row) ?? null;
    const rate = ownLimit === null ? keyRate : { limit: ownLimit, perMs: own?.perMs(row) ?? 0 };
    return {
      pausedUntil: pause?.(row) ?? 0,
      concurrency: concurrency === undefined ? undefined : { left: concurrency - (running?.(row) ?? 0) },
      rate: rate && window?.(row, rate, now),
      ratePerMs: rate?.perMs,
      throttles: meters.map((metersOf) => metersOf(row)),
    };
  };
  const joins = own ? raw('left join {key_limits k via key} on k.queue = d.queue and k.lane = d.lane') : NOTHING;
  return { joins, read };
}
