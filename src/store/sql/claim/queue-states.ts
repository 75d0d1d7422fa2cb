import type { SqlSession } from '../database.js';
import { flight } from '../flight.js';
import { NOTHING, raw, sql, type Fragment } from '../fragment.js';
import { SCOPE } from '../limits/locks.js';
import { pauseEnd } from '../limits/pauses.js';
import { coversQueue, toThrottle, type Throttle } from '../limits/throttles.js';
import type { QueueRules } from '../limits/usage.js';
import { LIMITS_VERSION } from '../limits/write-limits.js';
import { NEXT_DUE } from '../promote.js';
import { parseLimits } from '../queues.js';
import {
  hasManySubqueues,
  hasOpenLanes,
  hasOpenParked,
  nextWakeOf,
  withConstantQueueNames,
} from './subqueue-probes.js';
import type { TaskMatcher } from './task-filter.js';

/** A worker with more queues than this has the states of all queues read, which then costs less than listing them. */
const MAX_LISTED_QUEUES = 100;

/** The throttles, as of one version of the limits. */
export interface LimitsVersion {
  version: number;
  throttles: readonly Throttle[];
}

/** What a claim needs to know about a queue that has queued jobs, in order to decide how to read it. */
export interface QueueState extends QueueRules {
  /** When its timed pause ends, or 0 if it has none. */
  pausedUntil: number;
  /** The main line of the jobs without a key has a job. It is false for a queue that was not probed. */
  hasMain: boolean;
  /** It has lane updates, or subqueues that may give this worker a job. */
  hasLanes: boolean;
  /** Some of those subqueues are parked. */
  hasParked: boolean;
  /** When its first closed subqueue is to reopen, if it has one that is not due yet. */
  nextWakeAt: number | null;
  /** It has so many subqueues that the next claim must probe it with `withConstantQueueNames`. */
  hasManySubqueues: boolean;
}

export interface StoreState {
  limits: LimitsVersion;
  /** When the earliest scheduled or retrying job of any queue is due. */
  dueAt: number | null;
  queues: Map<string, QueueState>;
}

export interface StateQuery {
  /** The queues of the request, unless it is for all. */
  names: ReadonlySet<string> | undefined;
  /** The queues whose main line the same flight reads. A probe would only step over the same dead rows again. */
  unprobed: readonly string[];
  /** The queues whose last state said `hasManySubqueues`. */
  withManySubqueues: readonly string[];
  matcher: TaskMatcher;
  known: LimitsVersion;
  now: number;
}

type Flag = 1 | null;
type StateRow = [string, string | null, number | null, Flag, Flag, Flag, number | null, Flag, Flag, Flag];
type StoreRow = [version: number, dueAt: number | null, throttle: string | null, limits: string];

const flag = (condition: Fragment): Fragment => sql`case when ${condition} then 1 end`;

/** A table with the `name` of each queue that has queued jobs. Its cost does not depend on how many have none. */
export function queuesWithJobs(names: readonly string[] | undefined): Fragment {
  // No queue is named '', which keeps the list from being empty.
  const among = (start: string): Fragment => (names ? sql`${raw(start)} in (${['', ...names]})` : NOTHING);
  return sql`(select name from (
      select name, queued from {queues via queued} where queued <> 0 ${among('and name')}
      union all select queue, queued from {deltas} ${among('where queue')}
    ) parts group by name having sum(queued) > 0) q`;
}

/** Reads the states of the requested queues, and the throttles if they have changed, in one flight. */
export async function readStoreState(session: SqlSession, query: StateQuery): Promise<StoreState> {
  const { names, unprobed, withManySubqueues, matcher, known, now } = query;
  // Each `order by` names the index's leading column too, for the reason that `jobOfSubqueue` gives.
  const states = sql`select q.name,
      (select limits from {queues via key} where name = q.name),
      ${pauseEnd(SCOPE.queue, raw('q.name'), raw(`''`), now)},
      case when q.name in (${['', ...unprobed]}) then null
        else (select 1 from {jobs via main} where line = 0 and queue = q.name and lane = '' limit 1) end,
      ${withConstantQueueNames(withManySubqueues, (queue) => flag(hasOpenLanes(queue, now)))},
      ${withConstantQueueNames(withManySubqueues, (queue) => flag(hasOpenParked(session.traits, queue, matcher)))},
      ${withConstantQueueNames(withManySubqueues, (queue) => nextWakeOf(queue, now))},
      ${hasManySubqueues(session.traits)},
      (select 1 from {key_limits via key} where queue = q.name order by queue, lane limit 1),
      (select 1 from {pauses via key} where scope = ${raw(SCOPE.queue)} and name = q.name and lane > ''
        order by name, lane limit 1)
    from ${queuesWithJobs(names && names.size <= MAX_LISTED_QUEUES ? [...names] : undefined)}`;
  const store = sql`select v.version, v.due_at, t.name, t.limits
    from (select ${LIMITS_VERSION} as version, ${raw(NEXT_DUE)} as due_at) v
    left join {throttles} t on v.version <> ${known.version}`;
  const [storeRows, stateRows] = await flight(session, [
    () => store.all<StoreRow>(session),
    () => states.all<StateRow>(session),
  ]);

  const [version, dueAt] = storeRows[0] as StoreRow;
  const limits = version === known.version ? known : { version, throttles: toThrottles(storeRows) };
  const queues = new Map<string, QueueState>();
  for (const [name, own, pausedUntil, main, lanes, parked, nextWakeAt, many, keyLimits, keyPauses] of stateRows) {
    if (names && !names.has(name)) continue;
    queues.set(name, {
      name,
      limits: parseLimits(own),
      throttles: limits.throttles.filter((throttle) => coversQueue(throttle, name)),
      hasKeyLimits: keyLimits !== null,
      hasKeyPauses: keyPauses !== null,
      pausedUntil: pausedUntil ?? 0,
      hasMain: main !== null,
      hasLanes: lanes !== null || parked !== null,
      hasParked: parked !== null,
      nextWakeAt,
      hasManySubqueues: many !== null,
    });
  }
  return { limits, dueAt, queues };
}

function toThrottles(rows: readonly StoreRow[]): Throttle[] {
  const throttles = rows.flatMap(([, , name, limits]) => (name === null ? [] : toThrottle(name, limits)));
  return throttles.sort((a, b) => Buffer.compare(Buffer.from(a.name), Buffer.from(b.name)));
}

export function isPaused({ limits, pausedUntil }: QueueState): boolean {
  return limits.paused === true || pausedUntil > 0;
}
