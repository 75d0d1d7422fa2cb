import { confirmDurable } from '../../engine/confirm-durable.js';
import type { FeatureServices } from '../../engine/feature-services.js';
import { UnitBuilder } from '../../engine/unit-builder.js';
import { Batcher } from '../../lib/async/batcher.js';
import { notFound, quote, RoadcrewError } from '../../lib/errors.js';
import { isFinal, type StoredJob } from '../../model/job/stored-job.js';
import type { Sent } from '../../model/steps/api.js';
import type { PollReply } from '../../model/steps/protocol.js';
import { STEP_LIMITS } from '../../model/steps/stored-step.js';
import type { Store } from '../../store/port.js';
import { markUpdate, pauseAfterConflicts, waitOfJob, wakeUpdate } from './job-changes.js';
import { isSameJob, names, recordPrefixOf, type JobRef, type NewMessage, type StepRecords } from './records.js';

// Messages.
//
// The problem. A message may come before the handler asks for it, while the job is suspended, or in the moment between
// the handler's last look and the commit of its suspension. In no case may the job go on waiting.
//
// The idea. A sender and a suspension both read the job's mailbox record first, and rewrite it under a guard in their
// commit. The sender wakes the job if it is suspended and waits for that name. The suspension (wake-ups.ts) looks for
// messages, and queues the job again if it finds one.
//
// The invariant. Of a sender and a suspension that overlap, the second is stale, reads again, and sees the first.

/** The most messages of callers' transactions that one commit delivers. */
const MAX_DEFERRED = 200;
const MAX_DEFERRED_SIZE = 4_000_000;
const SCANS_AT_ONCE = 16;

export interface MailboxesDependencies {
  store: Store;
  records: StepRecords;
  newId: () => string;
  holdBlobsForJob: FeatureServices['holdBlobsForJob'];
}

type Answer = Sent | RoadcrewError;

/** Stores the messages of jobs, and finds those that a job has not received yet. */
export class Mailboxes {
  /** Concurrent sends to one job share a commit, in which they would otherwise conflict. */
  private readonly batchers = new Map<string, { batcher: Batcher<NewMessage, Answer>; senders: number }>();

  constructor(private readonly deps: MailboxesDependencies) {}

  async send({ id, createdAt }: JobRef, message: NewMessage): Promise<Sent> {
    const job = { id, createdAt };
    const key = recordPrefixOf(job);
    const weigh = ({ data }: NewMessage): number => 2 + data.length / 2000;
    const entry = this.batchers.get(key) ?? {
      batcher: new Batcher<NewMessage, Answer>((messages) => this.deliver(job, messages), { weigh }),
      senders: 0,
    };
    this.batchers.set(key, entry);
    entry.senders++;
    try {
      const answer = await entry.batcher.add(message);
      if (answer instanceof RoadcrewError) throw answer;
      return answer;
    } finally {
      if (--entry.senders === 0) this.batchers.delete(key);
    }
  }

  /** Writes a due record in the caller's transaction. Once that has committed, any process delivers the message. */
  async sendInTransaction(job: StoredJob, message: NewMessage, tx: unknown): Promise<Sent> {
    const { newId, records, store } = this.deps;
    const [isRepeat, unread] = await Promise.all([
      message.id !== undefined && records.messageIds.read(names.messageId(job, message.id)),
      this.countUnread(job),
    ]);
    if (isRepeat) return { created: false };
    const refusal = refusalOf(job, unread);
    if (refusal) throw refusal;
    await store.commit([{ records: [records.writeDue({ action: 'deliver', job, message }, store.now(), newId())] }], {
      tx,
    });
    return { created: true };
  }

  /** Stores messages, after any that callers' transactions have left for the job. It answers for each of `messages`. */
  async deliver(ref: JobRef, messages: readonly NewMessage[]): Promise<Answer[]> {
    const { store } = this.deps;
    for (let conflicts = 0; ; await pauseAfterConflicts(++conflicts)) {
      const unit = new UnitBuilder();
      const answers = await this.addMessages(ref, messages, unit);
      if (!unit.records) return confirmDurable(store).then(() => answers);
      if ((await store.commit([unit]))[0] === 'ok') return answers;
    }
  }

  /** Returns the oldest unread message that has one of these names. */
  async oldest(job: JobRef, wanted: readonly string[]): Promise<PollReply['message']> {
    if (wanted.length === 0 || (await this.countUnread(job)) <= 0) return undefined;
    let oldest: PollReply['message'];
    const seqOf = ({ key }: { key: string }): string => key.slice(-10);
    const look = async (name: string): Promise<void> => {
      const [record] = await this.deps.records.messages.scan({ prefix: names.message(job, name), limit: 1 });
      const found = record && { ...record.value, name, key: record.name.slice(names.messages(job).length) };
      if (found && (!oldest || seqOf(found) < seqOf(oldest))) oldest = found;
    };
    for (let at = 0; at < wanted.length; at += SCANS_AT_ONCE) {
      await Promise.all(wanted.slice(at, at + SCANS_AT_ONCE).map(look));
    }
    return oldest;
  }

  /** The two counts are in separate records, so that receiving a message does not conflict with sending one. */
  private async countUnread(job: JobRef): Promise<number> {
    const { mailboxes, receipts } = this.deps.records;
    const [mailbox, receipt] = await Promise.all([
      mailboxes.read(names.mailbox(job)),
      receipts.read(names.receipt(job)),
    ]);
    return (mailbox?.value.sent ?? 0) - (receipt?.value.received ?? 0);
  }

  private async addMessages(ref: JobRef, given: readonly NewMessage[], unit: UnitBuilder): Promise<Answer[]> {
    const { holdBlobsForJob, records, store } = this.deps;
    const [mailbox, receipt, deferred] = await Promise.all([
      records.mailboxes.read(names.mailbox(ref)),
      records.receipts.read(names.receipt(ref)),
      records.due.scan({ prefix: names.due(ref, 'deliver'), limit: MAX_DEFERRED, size: MAX_DEFERRED_SIZE }),
    ]);
    const accepted = deferred.flatMap(({ value }) => (value.action === 'deliver' ? value.message : []));
    const messages = [...accepted, ...given];
    const idNames = messages.flatMap(({ id }) => (id === undefined ? [] : names.messageId(ref, id)));
    // The job is read after its mailbox, so that the mailbox's guard covers a suspension in between.
    const [[job], idRecords] = await Promise.all([store.get([ref.id]), records.messageIds.readMany(idNames)]);
    for (const record of deferred) unit.write(records.due.remove(record.name, record));
    if (!job || job.hidden || !isSameJob(job, ref)) return given.map(() => notFound('job', ref.id));

    const now = store.now();
    const usedIds = new Set(idRecords.map((record) => record?.name));
    const stored: NewMessage[] = [];
    let sent = mailbox?.value.sent ?? 0;
    const answers = messages.map((message, at): Answer => {
      const idName = message.id === undefined ? undefined : names.messageId(ref, message.id);
      if (idName !== undefined && usedIds.has(idName)) return { created: false };
      // The sender of a deferred message has been told that it is stored, so the limit no longer applies to it.
      const refusal = refusalOf(job, at < accepted.length ? 0 : sent - (receipt?.value.received ?? 0));
      if (refusal) return refusal;
      if (idName !== undefined) unit.write(records.messageIds.overwrite(idName, null));
      unit.write(
        records.messages.overwrite(names.message(ref, message.name, ++sent), { data: message.data, sentAt: now }),
      );
      usedIds.add(idName);
      stored.push(message);
      return { created: true };
    });
    if (stored.length > 0) {
      unit.write(records.mailboxes.put(names.mailbox(ref), mailbox, { sent }));
      holdBlobsForJob(job.id, stored.map(({ data }) => data).join(), now, unit);
      const awaited = new Set(waitOfJob(job)?.messages);
      const set = stored.some(({ name }) => awaited.has(name)) ? wakeUpdate(now) : markUpdate(job);
      if (set) unit.add({ changes: [{ job, set }] });
    }
    return answers.slice(accepted.length);
  }
}

function refusalOf({ id, state }: StoredJob, unread: number): RoadcrewError | undefined {
  if (isFinal(state)) {
    return new RoadcrewError('conflict', `the job ${quote(id)} is in the state ${state}: it takes no more messages`);
  }
  if (unread < STEP_LIMITS.unreadMessages) return undefined;
  const reason = `the job ${quote(id)} has ${unread} unread messages, which is the limit; send again once it has received some`;
  return new RoadcrewError('queueFull', reason);
}
