import { createHash } from 'node:crypto';
import { Batcher } from '../../lib/async/batcher.js';
import { hasCode } from '../../lib/errors.js';
import type { ChildLink } from '../../model/steps/job-state.js';
import type { ChildCounts, StoredOutcome } from '../../model/steps/protocol.js';
import type { StoredStep } from '../../model/steps/stored-step.js';
import type { RecordWrite, Store, StoredRecord } from '../../store/port.js';
import { NAME_SEPARATOR, Records } from '../../store/records.js';

// The records of a job's steps, messages, children and stream. Every name starts with the job's id and its creation
// time, because an id can be used again. So one scan of each kind finds all that a job has. Names are not encrypted,
// and therefore hold no text of the user's but that id.
//
//     kind        name after the job's     value
//     step        b                        Mailbox: guards every suspension against what could end it
//                 i DIGEST                 marks the id of a message as used
//                 l TIME ORDER DIGEST      a job, not its child, that may take its place in a lane
//                 m DIGEST SEQ             an unread message, under the digest of its name
//                 o SET POSITION           a child's outcome
//                 r SET                    a workflow run that is a child
//                 s INDEX                  a step
//                 t SET                    how many of a set of children have ended
//                 w                        Receipt: what only the holder of the lease writes
//     stream      c SEQ                    some entries, under the `seq` of the last
//                 h                        the length of the stream
//     step.due    ACTION …                 something that maintenance must do when it is due

export const STEP_KIND = 'step';
export const STREAM_KIND = 'stream';
export const DUE_KIND = 'step.due';

/** Identifies a job for as long as its records last. */
export interface JobRef {
  readonly id: string;
  readonly createdAt: number;
}

export interface Mailbox {
  /** How many messages the job has ever been sent. */
  sent: number;
}

export interface Receipt {
  /** How many messages the job has ever received. */
  received: number;
  /** The last save that wrote this record. See `SaveRequest`. */
  sender: string;
  number: number;
}

export interface StoredMessage {
  /** JSON text. */
  data: string;
  sentAt: number;
}

export interface NewMessage {
  name: string;
  /** JSON text. */
  data: string;
  id?: string;
}

export interface StreamHead {
  last: number;
  bytes: number;
}

export interface StreamPart {
  /** The `seq` of its first entry. */
  first: number;
  attempt: number;
  /** The JSON text of each entry. */
  data: string[];
}

export type DueWork = { job: JobRef } & (
  | { action: 'remove' }
  /** Takes back the place in an ordered lane that a suspended job has lent, at the end of its wait. */
  | { action: 'wake' }
  /** Lets a suspended job lend its place in an ordered lane to a descendant that has just arrived there. */
  | { action: 'lend' }
  /** Cancels the children that were made in this round or before. `after` is how far it has got. */
  | { action: 'cancel'; round: number; callsOnly: boolean; after?: number }
  /** A message that was sent in a caller's transaction, which can neither change the job nor lock its mailbox. */
  | { action: 'deliver'; message: NewMessage }
  | { action: 'report'; link: ChildLink; outcome: StoredOutcome }
);

export function recordPrefixOf({ id, createdAt }: JobRef): string {
  return id + NAME_SEPARATOR + createdAt + NAME_SEPARATOR;
}

export function isSameJob(job: JobRef | undefined, ref: JobRef): boolean {
  return job?.createdAt === ref.createdAt;
}

const padded = (number: number, digits: number): string => String(number).padStart(digits, '0');

/** The job's prefix salts the digest, so equal names in two jobs cannot be told to be equal. */
function digestOf(job: JobRef, text: string): string {
  return createHash('sha256').update(recordPrefixOf(job)).update(text).digest('base64url').slice(0, 22);
}

/** Builds the name of each record, or with an argument left out, the prefix of such names. */
export const names = {
  mailbox: (job: JobRef): string => `${recordPrefixOf(job)}b`,
  messageId: (job: JobRef, id: string): string => `${recordPrefixOf(job)}i${digestOf(job, id)}`,
  borrowers: (job: JobRef): string => `${recordPrefixOf(job)}l`,
  /** These sort by the time at which the wait began, and within one save by step and position. */
  borrower: (job: JobRef, now: number, link: ChildLink): string =>
    names.borrowers(job) +
    padded(now, 15) +
    padded(parseInt(link.set), 6) +
    padded(link.position, 6) +
    digestOf(link, link.set),
  messages: (job: JobRef): string => `${recordPrefixOf(job)}m`,
  message: (job: JobRef, name: string, seq?: number): string =>
    names.messages(job) + digestOf(job, name) + (seq === undefined ? '' : padded(seq, 10)),
  outcome: (job: JobRef, set: string, position?: number): string =>
    `${recordPrefixOf(job)}o${set}${NAME_SEPARATOR}${position === undefined ? '' : padded(position, 6)}`,
  run: (job: JobRef, set = ''): string => `${recordPrefixOf(job)}r${set}`,
  step: (job: JobRef, index?: number): string =>
    `${recordPrefixOf(job)}s${index === undefined ? '' : padded(index, 6)}`,
  childCounts: (job: JobRef, set: string): string => `${recordPrefixOf(job)}t${set}`,
  receipt: (job: JobRef): string => `${recordPrefixOf(job)}w`,
  streamPart: (job: JobRef, last?: number): string =>
    `${recordPrefixOf(job)}c${last === undefined ? '' : padded(last, 10)}`,
  streamHead: (job: JobRef): string => `${recordPrefixOf(job)}h`,
  due: (job: JobRef, action: DueWork['action'], suffix = ''): string => recordPrefixOf(job) + action + suffix,
};

/** Typed access to those records. A damaged one is an error, since taking it for absent would run a step again. */
export class StepRecords {
  readonly mailboxes: Records<Mailbox>;
  readonly messageIds: Records<null>;
  readonly borrowers: Records<JobRef>;
  readonly messages: Records<StoredMessage>;
  readonly outcomes: Records<StoredOutcome>;
  readonly runs: Records<{ id: string; round: number }>;
  readonly steps: Records<StoredStep>;
  readonly childCounts: Records<ChildCounts>;
  readonly receipts: Records<Receipt>;
  readonly streamParts: Records<StreamPart>;
  readonly streamHeads: Records<StreamHead>;
  readonly due: Records<DueWork>;

  constructor(store: Store) {
    const reader = withSharedReads(store);
    const ofSteps = <Value>(): Records<Value> => new Records<Value>(reader, STEP_KIND, { strict: true });
    const ofStreams = <Value>(): Records<Value> => new Records<Value>(reader, STREAM_KIND, { strict: true });
    this.mailboxes = ofSteps();
    this.messageIds = ofSteps();
    this.borrowers = ofSteps();
    this.messages = ofSteps();
    this.outcomes = ofSteps();
    this.runs = ofSteps();
    this.steps = ofSteps();
    this.childCounts = ofSteps();
    this.receipts = ofSteps();
    this.streamParts = ofStreams();
    this.streamHeads = ofStreams();
    this.due = new Records(store, DUE_KIND);
  }

  /** A step's `revision` is that of its record, so the write needs no read, and a repeat of it is stale. */
  writeStep(job: JobRef, step: StoredStep): RecordWrite {
    const write = this.steps.overwrite(names.step(job, step.index), step);
    const next = { ...(write.next as StoredRecord), revision: step.revision };
    return { ...write, next, expect: step.revision > 1 ? step.revision - 1 : null };
  }

  /** `suffix` tells apart several pieces of work with one action for one job. */
  writeDue(work: DueWork, dueAt: number, suffix?: string): RecordWrite {
    const job = { id: work.job.id, createdAt: work.job.createdAt };
    return this.due.overwrite(names.due(job, work.action, suffix), { ...work, job }, { dueAt });
  }

  /** Yields the deletes of all records whose names start with `prefix`, a page at a time. */
  async *deletesUnder(prefix: string, { includesDue = false } = {}): AsyncGenerator<RecordWrite[]> {
    for (const records of [this.steps, this.streamParts, ...(includesDue ? [this.due] : [])]) {
      for await (const page of records.pages(prefix)) yield page.map(({ name }) => records.remove(name));
    }
  }
}

/** Lets the reads by name that many jobs make at once share a call. One batch of Results may need thousands. */
function withSharedReads(store: Store): Pick<Store, 'readRecords' | 'scanRecords' | 'dueRecords'> {
  const batcherOf = (kind: string): Batcher<readonly string[], (StoredRecord | undefined)[]> =>
    new Batcher(
      async (lists) => {
        const all = [...new Set(lists.flat())];
        const found = new Map((await store.readRecords(kind, all)).map((record, at) => [all[at], record]));
        return lists.map((list) => list.map((name) => found.get(name)));
      },
      { weigh: (list) => list.length, maxWeight: 1000, failsWaitingItems: (error) => hasCode(error, 'unavailable') },
    );
  const [steps, streams] = [batcherOf(STEP_KIND), batcherOf(STREAM_KIND)];
  return {
    readRecords: (kind, list) => (kind === STEP_KIND ? steps : streams).add(list),
    scanRecords: (kind, query) => store.scanRecords(kind, query),
    dueRecords: (kind, before, limit) => store.dueRecords(kind, before, limit),
  };
}
