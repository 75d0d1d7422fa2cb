import type { DefinitionCache } from '../../engine/definition-cache.js';
import { UnitBuilder } from '../../engine/unit-builder.js';
import { decodeOptions } from '../../model/job/options.js';
import type { StoredJob } from '../../model/job/stored-job.js';
import type { ChildCounts } from '../../model/steps/protocol.js';
import type { Store } from '../../store/port.js';
import { NAME_SEPARATOR } from '../../store/records.js';
import { addChildEnds, endOfChild, type ChildEndsDependencies } from './child-ends.js';
import { waitOfJob, wakeUpdate } from './job-changes.js';
import { isSameJob, names, recordPrefixOf } from './records.js';

// An export of a store that is in use reads a job's records one after another, and its row and its children later. So
// the counts in some records may disagree with the records that they count, a child may have ended without its outcome
// being there, and a job may be suspended for something that has happened. A step that is missing simply runs again.

export interface ImportRepairDependencies extends ChildEndsDependencies {
  store: Store;
  definitions: DefinitionCache;
}

export async function repairImportedJobs(
  deps: ImportRepairDependencies,
  unfinished: AsyncIterable<StoredJob[]>,
): Promise<void> {
  for await (const page of unfinished) {
    // A job that has changed since the import belongs to a store that is running, and whose records agree.
    for (const job of page.filter(({ revision }) => revision === 1)) {
      const mark = decodeOptions(job.options).steps;
      if (!mark) continue;
      await recountMessages(deps, job);
      if (mark.hasChildren) await recountChildren(deps, job);
      const wait = waitOfJob(job);
      // A pass that finds nothing new suspends again, and lends its place in a lane again.
      if (wait && (wait.messages ?? mark.hasChildren))
        await deps.store.commit([{ changes: [{ job, set: wakeUpdate(deps.store.now()) }] }]);
    }
  }
}

async function recountMessages({ records, store }: ImportRepairDependencies, job: StoredJob): Promise<void> {
  const [mailbox, receipt] = await Promise.all([
    records.mailboxes.read(names.mailbox(job)),
    records.receipts.read(names.receipt(job)),
  ]);
  let [sent, unread] = [mailbox?.value.sent ?? 0, 0];
  for await (const page of records.messages.pages(names.messages(job))) {
    unread += page.length;
    sent = Math.max(sent, ...page.map(({ name }) => Number(name.slice(-10))));
  }
  if (sent === (mailbox?.value.sent ?? 0) && sent - unread === (receipt?.value.received ?? 0)) return;
  const writes = [
    records.mailboxes.put(names.mailbox(job), mailbox, { sent }),
    records.receipts.put(names.receipt(job), receipt, { received: sent - unread, sender: '', number: 0 }),
  ];
  await store.commit([{ records: writes }]);
}

async function recountChildren(deps: ImportRepairDependencies, job: StoredJob): Promise<void> {
  const { definitions, records, store } = deps;
  const prefix = `${recordPrefixOf(job)}o`;
  const before = new Map<string, { revision: number; value: ChildCounts }>();
  for await (const record of records.childCounts.all(names.childCounts(job, ''))) before.set(record.name, record);
  const empty = (name: string): ChildCounts => ({
    succeeded: 0,
    failed: 0,
    cancelled: 0,
    endedAt: before.get(name)?.value.endedAt ?? store.now(),
  });
  const countsBySet = new Map([...before.keys()].map((name) => [name, empty(name)]));
  for await (const { name, value } of records.outcomes.all(prefix)) {
    const countsName = names.childCounts(job, name.slice(prefix.length, name.lastIndexOf(NAME_SEPARATOR)));
    const counts = countsBySet.get(countsName) ?? empty(countsName);
    counts[value.state]++;
    countsBySet.set(countsName, counts);
  }
  await store.commit([
    { records: [...countsBySet].map(([name, counts]) => records.childCounts.put(name, before.get(name), counts)) },
  ]);

  for (let after: number | undefined; ;) {
    const states = ['succeeded', 'failed', 'cancelled'] as const;
    const page = await store.scan({ parent: job.id, states, order: 'oldest', after, limit: 100, size: 4_000_000 });
    if (page.length === 0) return;
    await definitions.load(page);
    const ends = page.flatMap((child) =>
      (decodeOptions(child.options).awaitedBy ?? [])
        .filter((link) => link.id === job.id && isSameJob(link, job))
        .map((link) => endOfChild(link, child, definitions.settingsOf(child))),
    );
    const unit = new UnitBuilder();
    await addChildEnds(deps, job, ends, store.now(), unit);
    if ((await store.commit([unit]))[0] === 'ok') after = page.at(-1)?.seq;
  }
}
