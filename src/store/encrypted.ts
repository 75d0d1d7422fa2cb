import type { EncryptionSettings } from '../model/config/encryption.js';
import { invalid, quote, RoadcrewError } from '../lib/errors.js';
import type { Logger } from '../lib/logger.js';
import type { JobUpdate, StoredJob } from '../model/job/stored-job.js';
import { Keyring } from './keyring.js';
import type { Store, StoredRecord, Unit } from './port.js';
import { Records } from './records.js';

/** The fields of a job that are encrypted. Options are included because they hold the inputs of follow-up jobs. */
const ENCRYPTED_FIELDS = ['input', 'options', 'output', 'history', 'notes'] as const;

/** The only kind of record that is not encrypted. There is one for each key in use, holding its fingerprint. */
export const KEYS_KIND = 'encryption';

/**
 * Wraps the store with encryption if the settings ask for it. It also refuses, at start-up, a process that could not
 * read what others wrote or that would write plain text into an encrypted store. In that case it closes the store.
 */
export async function withEncryption(
  store: Store,
  settings: EncryptionSettings | undefined,
  log: Logger,
): Promise<Store> {
  try {
    const keyring = settings && new Keyring(settings);
    await registerKeys(store, keyring, settings?.retired ?? []);
    return keyring ? wrapWithEncryption(store, keyring, settings?.retired ?? [], log) : store;
  } catch (error) {
    await store.close();
    throw error;
  }
}

/** Checks this process's keys against those that the store has seen, and records the active key if it is new. */
async function registerKeys(store: Store, keyring: Keyring | undefined, retired: readonly string[]): Promise<void> {
  const records = new Records<string | undefined>(store, KEYS_KIND, { strict: true });
  let isRegistered = false;
  for await (const { name: id, value } of records.all()) {
    const fingerprint = keyring?.fingerprint(id);
    if (!keyring) throw invalid(['encryption'], `is required: the store is encrypted with the key ${quote(id)}`);
    if (fingerprint === undefined && !retired.includes(id)) {
      throw invalid(
        ['encryption', 'keys'],
        `lacks the key ${quote(id)}; add it, or list it in retired if nothing needs it`,
      );
    }
    if (fingerprint !== undefined && fingerprint !== value) {
      throw invalid(['encryption', 'keys'], `${quote(id)} is not the key that the store knows by that id`);
    }
    isRegistered ||= id === keyring.activeKeyId;
  }
  if (!keyring || isRegistered) return;
  const write = records.put(keyring.activeKeyId, undefined, keyring.fingerprint(keyring.activeKeyId));
  const [outcome] = await store.commit([{ records: [write] }]);
  if (outcome !== 'ok') await registerKeys(store, keyring, retired);
}

/**
 * Returns a store that encrypts payloads on the way in and decrypts them on the way out.
 *
 * A text that cannot be decrypted is passed on as ciphertext, and callers treat it like damaged JSON. The exception is
 * a text under a key that other processes began to use after this one started. Then this process is out of date and the
 * data is fine, so it must not fail the job or replace the record.
 */
function wrapWithEncryption(store: Store, keyring: Keyring, retired: readonly string[], log: Logger): Store {
  /**
   * Maps each decrypted job to its stored form. A store may copy texts from the job in a change, so it needs that form.
   */
  const asStored = new WeakMap<StoredJob, StoredJob>();

  function convert<Job extends JobUpdate>(operation: 'seal' | 'open', id: string, job: Job): Job {
    const result: JobUpdate & Record<string, unknown> = { ...job };
    for (const field of ENCRYPTED_FIELDS as readonly string[]) {
      if (result[field]) result[field] = keyring[operation](result[field] as string, `${field} of job ${id}`);
    }
    return result as Job;
  }

  const sealJob = (job: StoredJob): StoredJob => asStored.get(job) ?? convert('seal', job.id, job);

  function openJob(stored: StoredJob): StoredJob {
    const job = convert('open', stored.id, stored);
    asStored.set(job, stored);
    return job;
  }

  /** Returns the ids of the keys that encrypted these texts, are registered in the store, and are missing here. */
  async function newerKeysOf(texts: readonly string[]): Promise<Set<string | undefined>> {
    const missing = new Set(texts.flatMap((text) => keyring.missingKeyOf(text) ?? []));
    const ids = [...missing].filter((id) => !retired.includes(id));
    const registered = ids.length > 0 ? await store.readRecords(KEYS_KIND, ids) : [];
    return new Set(ids.filter((_, at) => registered[at]));
  }

  /**
   * Decrypts leased jobs, and leaves out those under a newer key. They stay `running` until their lease expires and a
   * process that has the key recovers them.
   */
  async function openLeased(stored: StoredJob[]): Promise<StoredJob[]> {
    const jobs = stored.map(openJob);
    const textsOf = (job: StoredJob): string[] => ENCRYPTED_FIELDS.map((field) => job[field]);
    if (!jobs.some((job) => ENCRYPTED_FIELDS.some((field) => keyring.missingKeyOf(job[field])))) return jobs;
    const newer = await newerKeysOf(jobs.flatMap(textsOf));
    return jobs.filter((job) => {
      const key = textsOf(job)
        .map((text) => keyring.missingKeyOf(text))
        .find((id) => newer.has(id));
      if (key) log.error({ job: job.id, key }, 'a job is passed over, because encryption.keys lacks its key');
      return !key;
    });
  }

  async function openRecords<Found extends StoredRecord | undefined>(stored: Found[]): Promise<Found[]> {
    const [key] = await newerKeysOf(stored.map((record) => record?.value ?? ''));
    if (key) {
      // As in an outage, Results wait rather than fail their jobs, and the process turns unready.
      const reason = `encryption.keys lacks the key ${quote(key)}, which other processes write with; add it`;
      throw new RoadcrewError('unavailable', reason);
    }
    return stored.map((record) => (record && convertRecord('open', record)) as Found);
  }

  const convertRecord = (operation: 'seal' | 'open', record: StoredRecord): StoredRecord =>
    record.kind === KEYS_KIND
      ? record
      : { ...record, value: keyring[operation](record.value, `${record.kind} ${record.name}`) };

  const sealUnit = (unit: Unit): Unit => ({
    ...unit,
    purges: unit.purges?.map(sealJob),
    inserts: unit.inserts?.map((job) => convert('seal', job.id, job)),
    changes: unit.changes?.map(({ job, set, charge }) => ({
      job: sealJob(job),
      set: convert('seal', job.id, set),
      charge,
    })),
    records: unit.records?.map((write) => ({ ...write, next: write.next && convertRecord('seal', write.next) })),
  });

  return {
    kind: store.kind,
    capabilities: store.capabilities,
    location: store.location,
    warnings: store.warnings,
    now: () => store.now(),
    keyedDigests: (text) => keyring.digests(text),
    commit: (units, options) => store.commit(units.map(sealUnit), options),
    async claim(request, units) {
      const claim = await store.claim(request, units?.map(sealUnit));
      return { ...claim, jobs: await openLeased(claim.jobs) };
    },
    extend: (leases, leaseMs) =>
      store.extend(
        leases.map((lease) => convert('seal', lease.id, lease)),
        leaseMs,
      ),
    get: async (...args) => (await store.get(...args)).map((job) => job && openJob(job)),
    scan: async (query) => (await store.scan(query)).map(openJob),
    lapsed: async (before, limit) => openLeased(await store.lapsed(before, limit)),
    stats: (queue) => store.stats(queue),
    meanJobBytes: (ranges) => store.meanJobBytes(ranges),
    lanes: (queue, limit) => store.lanes(queue, limit),
    blocker: (job) => store.blocker(sealJob(job)),
    pauses: (query) => store.pauses(query),
    throttleUsage: (name) => store.throttleUsage(name),
    readRecords: async (kind, names) => openRecords(await store.readRecords(kind, names)),
    scanRecords: async (kind, query) => openRecords(await store.scanRecords(kind, query)),
    groupRecords: (kind, query) => store.groupRecords(kind, query),
    dueRecords: async (kind, before, limit) => openRecords(await store.dueRecords(kind, before, limit)),
    nextDueTimes: (kinds) => store.nextDueTimes(kinds),
    sweep: () => store.sweep(),
    watch: (listener) => store.watch(listener),
    ping: () => store.ping(),
    close: () => store.close(),
  };
}
