import { column, type Columns, type SqlSession } from './database.js';
import { flight } from './flight.js';
import { raw, sql, type Fragment } from './fragment.js';
import { LINE, type SubqueueId } from './job-rows.js';
import { removeLaneUpdates, REVIEW, type LaneUpdateBatch } from './lane-updates.js';
import type { TurnCounters } from './limits/locks.js';

// Lanes and subqueues.
//
// The jobs of one key form a lane, and lanes take turns. A claim must find the lane whose turn is next without reading
// the jobs of lanes that are blocked, or those that its worker cannot run.
//
// So a lane's queued jobs are grouped into subqueues. Most jobs are in its main line, which every worker reads. A job
// that needs a tag, that is a suspect, or that a claim had to skip is parked instead, in a subqueue for its task and
// tag. Each subqueue has a row in the table `strands`, with the `tier` of its most urgent job, the `turn` at which its
// lane was last served, and in `wake_at` whether it is blocked. Only the main line of the jobs without a key has no row.
//
// The invariant is that a row may be too optimistic, but never hides a job that can run. A subqueue may be empty,
// blocked or less urgent than its row says, and the claim that finds this out corrects the row. Only the holder of the
// queue's lock writes these rows. Any other transaction that adds a job or unblocks a lane appends a lane update
// (lane-updates.ts) in the same commit, so no such change is missed.

/** The special values of the column `wake_at`. Any other value is the time until which the lane is blocked. */
export const WAKE_AT = {
  /** A parked subqueue of jobs without a key. It is never blocked, and shares its turn with their main line. */
  keyless: -2,
  /** A parked subqueue that may give a job. */
  openParked: -1,
  /** A main line that may give a job. */
  open: 0,
  /** The key runs as many jobs as a throttle allows. They may be in other queues, so each claim checks it again. */
  keyBusy: 1,
  /** The lane is blocked until a lane update reopens it. */
  never: Number.MAX_SAFE_INTEGER,
} as const;

/** A tier more urgent than any job's. It makes the next claim read the subqueue and store the true tier. */
export const UNKNOWN_TIER = -(2 ** 31);

// PostgreSQL takes no index hints. These conditions are those of the two partial indexes, and no other statement has
// them, so its planner cannot choose a wrong index however little it knows about the table.
export const BY_TURN = raw('{strands via turn} where wake_at + 0 >= 0');
export const BY_TASK = raw('{strands via task} where wake_at + 0 < 0');

const REOPENED = `case when line = ${LINE.main} then ${WAKE_AT.open} else ${WAKE_AT.openParked} end`;
const WAKE_BATCH = 4000;

/** The columns of a row that change. */
export interface SubqueueState {
  tier: number;
  turn: number;
  wakeAt: number;
}

export function openWakeAt({ key, line }: SubqueueId): number {
  if (key === '') return WAKE_AT.keyless;
  return line === LINE.main ? WAKE_AT.open : WAKE_AT.openParked;
}

/** Turns that were served are even. So a new lane goes behind all that are waiting, but ahead of the one just served. */
export function newTurn(turns: TurnCounters): number {
  return turns.last - 1;
}

/**
 * An expression for one column of the job at `offset` in a subqueue. The row named `lane` has its queue and lane. The
 * row `s` is its row of `strands`, and if that is null, it is the lane's main line.
 *
 * The order names the index's leading columns too, although each has only one value. In a correlated subquery MySQL
 * does not see that, and without them it would sort all of the subqueue's jobs.
 */
export function jobOfSubqueue(name: 'seq' | 'tier', offset: 0 | 1, lane: 'd' | 's'): string {
  const inLane = `queue = ${lane}.queue and lane = ${lane}.lane`;
  const isParked = `{subqueue line} > 0 and ${inLane} and task = s.task and tag = s.tag and {subqueue line} = s.line`;
  const select = (rows: string, leading: string): string =>
    `(select ${name} from ${rows} order by ${leading}, tier, run_at, seq limit 1 offset ${offset})`;
  const parked = select(`{jobs via strand} where ${isParked}`, '{subqueue line}, queue, lane, task, tag');
  const main = select(`{jobs via main} where line = 0 and ${inLane}`, 'queue, lane');
  return `case when s.line > 0 then ${parked} else ${main} end`;
}

function keyColumns(queue: string, subqueues: readonly SubqueueId[]): Columns {
  return {
    lane: column(subqueues, (subqueue) => subqueue.key),
    queue,
    task: column(subqueues, (subqueue) => subqueue.task),
    tag: column(subqueues, (subqueue) => subqueue.tag),
    line: column(subqueues, (subqueue) => subqueue.line),
  };
}

/** Inserts rows, or updates those that exist by the rules in `merge`. */
export async function storeSubqueues(
  session: SqlSession,
  queue: string,
  rows: readonly (SubqueueId & SubqueueState)[],
  merge: Partial<Record<'tier' | 'turn' | 'wake_at', 'replace' | 'least'>>,
): Promise<void> {
  if (rows.length === 0) return;
  const state = {
    tier: column(rows, (row) => row.tier),
    turn: column(rows, (row) => row.turn),
    wake_at: column(rows, (row) => row.wakeAt),
  };
  await session.upsert('strands', { ...keyColumns(queue, rows), ...state }, rows.length, merge);
}

export async function removeSubqueues(session: SqlSession, queue: string, rows: readonly SubqueueId[]): Promise<void> {
  if (rows.length > 0) await session.remove('strands', keyColumns(queue, rows), rows.length);
}

/** Reopens every closed subqueue of the queues that meet the condition. It needs the limits lock exclusively. */
export async function reopenSubqueues(session: SqlSession, queues: Fragment): Promise<void> {
  await sql`update {strands via turn} set wake_at = ${raw(REOPENED)}
    where wake_at + 0 >= 0 and ${queues} and wake_at > 0`.run(session);
}

/**
 * Applies lane updates without measuring any limit, and deletes them. It needs the queue's lock. A claim does this only
 * for updates whose lanes it has not read, since it works out the rows of the others from what it read.
 */
export async function applyLaneUpdates(
  session: SqlSession,
  queue: { name: string; isOrdered: boolean; turns: TurnCounters },
  batch: LaneUpdateBatch,
): Promise<void> {
  const { name, isOrdered } = queue;
  const turn = newTurn(queue.turns);
  const filled = batch.updates
    .filter((update) => update.line >= 0)
    .map(({ key, task, tag, line, tier }) => ({ key, task, tag, line, tier, turn, wakeAt: 0 }));
  for (const row of filled) row.wakeAt = openWakeAt(row);
  const keysWith = (line: number): string[] => batch.updates.flatMap((one) => (one.line === line ? one.key : []));
  const [, , changed, released] = await flight(session, [
    () => removeLaneUpdates(session, batch),
    () => storeSubqueues(session, name, filled, { tier: 'least', wake_at: 'replace' }),
    () => readForReview(session, name, keysWith(REVIEW.changed), false),
    () => readForReview(session, name, keysWith(REVIEW.released), !isOrdered),
  ]);

  const rows = new Map([...changed, ...released].map((row) => [row.slice(0, 4).join('\t'), row]));
  const empty: SubqueueId[] = [];
  const reopened: (SubqueueId & SubqueueState)[] = [];
  for (const [key, task, tag, line, tier] of rows.values()) {
    const id = { key, task, tag, line };
    if (tier === null) empty.push(id);
    // The tier of an ordered lane is that of its first job, which has changed.
    else if (key !== '') reopened.push({ ...id, tier: isOrdered ? UNKNOWN_TIER : tier, turn, wakeAt: openWakeAt(id) });
  }
  await flight(session, [
    () => removeSubqueues(session, name, empty),
    () => storeSubqueues(session, name, reopened, { tier: 'replace', wake_at: 'replace' }),
  ]);
}

/** Reads the subqueues of these keys, each with the tier of its first job, or with null if it is empty. */
async function readForReview(
  session: SqlSession,
  queue: string,
  keys: readonly string[],
  onlyClosed: boolean,
): Promise<[key: string, task: string, tag: string, line: number, tier: number | null][]> {
  if (keys.length === 0) return [];
  return session.all(
    `select lane, task, tag, line, ${jobOfSubqueue('tier', 0, 's')} from {strands s via key}
     where lane in (?) and queue = ? ${onlyClosed ? 'and wake_at + 0 > 0' : ''}`,
    [keys, queue],
  );
}

/** The closed subqueues of a queue whose time has come, earliest first. */
export function dueSubqueues(queue: string, now: number): Fragment {
  return sql`from ${BY_TURN} and queue = ${queue} and wake_at > ${raw(WAKE_AT.keyBusy)} and wake_at <= ${now}
    order by wake_at`;
}

/** Reopens a batch of the subqueues that `closed` selects, such as `dueSubqueues`. Returns true if some may be left. */
export async function wakeSubqueues(session: SqlSession, queue: string, closed: Fragment): Promise<boolean> {
  const rows = await sql`select lane, task, tag, line ${closed} limit ${raw(WAKE_BATCH)}`.all<
    [string, string, string, number]
  >(session);
  const reopened = rows.map(([key, task, tag, line]) => {
    const id = { key, task, tag, line };
    return { ...id, tier: UNKNOWN_TIER, turn: 0, wakeAt: openWakeAt(id) };
  });
  await storeSubqueues(session, queue, reopened, { wake_at: 'replace' });
  return rows.length === WAKE_BATCH;
}
