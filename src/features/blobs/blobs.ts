import { randomBytes } from 'node:crypto';
import type { TryCommit } from '../../engine/commit.js';
import type { Erasure } from '../../engine/erasure.js';
import type { FeatureInstance } from '../../engine/feature-hooks.js';
import { dueRecordsTask } from '../../engine/maintenance/due-records.js';
import type { MaintenanceTask } from '../../engine/maintenance/maintenance.js';
import { HOUR, SECOND } from '../../lib/duration.js';
import { invalid, messageOf, notFound, quote } from '../../lib/errors.js';
import type { Logger } from '../../lib/logger.js';
import { isInScope, type Caller } from '../../model/api/caller.js';
import {
  BLOB_ID,
  BLOB_ID_PREFIX,
  type BlobData,
  type BlobFacts,
  type BlobRef,
  type BlobsApi,
  type JobBlobs,
  type OpenBlob,
} from '../../model/blob/blob.js';
import { PermanentError } from '../../model/job/errors.js';
import { decodeHistory } from '../../model/job/history.js';
import { checkOptionNames } from '../../model/parsing/call-options.js';
import { isOwnName } from '../../model/tenant/tenant.js';
import type { Store } from '../../store/port.js';
import { Records, type ParsedRecord } from '../../store/records.js';
import type { JobContext } from '../../worker/handler.js';
import { BLOB_KIND, type BlobRecord } from './blob-record.js';
import { decryptChunks, encryptChunks, newBlobKey } from './encryption.js';
import { eraseBlobs } from './erasure.js';
import { BlobHolders } from './holders.js';
import { openBlobStorage, type BlobStorage } from './storage.js';

const BLOBS_PER_ROUND = 50;
const MEDIA_TYPE = /^[\w.+-]+\/[\w.+-]+( *;[\x20-\x7e]*)?$/;

interface BlobsDependencies {
  store: Store;
  log: Logger;
  tryCommit: TryCommit;
  hasRun: (id: string) => Promise<boolean>;
}

/**
 * Stores data that is too large for a job's input or output. The bytes are in a folder or a bucket, and a record in the
 * store describes them. A crew has one only if `blobs` is configured.
 *
 * A blob is owned by the job that wrote it, or by that job's workflow run. It is kept while its owner is stored, and
 * beyond that while other unfinished work holds it (see blob-holds.ts). The record is written before the first byte and
 * removed after the last, so a crash never leaves bytes that no record points to.
 */
export class Blobs implements FeatureInstance {
  readonly maintenance: readonly MaintenanceTask[];
  private readonly records: Records<BlobRecord>;
  private readonly storage: BlobStorage;
  private readonly holders: BlobHolders;

  constructor(
    private readonly deps: BlobsDependencies,
    url: string,
  ) {
    const { store, log, hasRun } = deps;
    this.records = new Records(store, BLOB_KIND);
    this.storage = openBlobStorage(url);
    this.holders = new BlobHolders(store, hasRun);
    this.maintenance = [
      dueRecordsTask(store, 'removing old holds on blobs', this.holders.records, (due) =>
        this.holders.removeStale(due),
      ),
      dueRecordsTask(store, 'removing old blobs', this.records, (due) => this.removeUnneeded(due), BLOBS_PER_ROUND),
    ];
    if (/^file:/i.test(url) && store.capabilities.isServer) {
      log.warn(
        { blobs: url },
        'blobs are in a folder, but the store is shared: every replica must mount that same folder, or use s3://',
      );
    }
  }

  /** Returns the `job.blobs` of one attempt. */
  of(job: JobContext): JobBlobs {
    return {
      write: (data, facts = {}) => this.write(job, data, facts),
      read: async (blob) => {
        const id = String(typeof blob === 'object' ? blob?.blob : blob);
        const entry = await this.find(id);
        if (entry && mayRead(job, entry.value)) return this.open(entry);
        throw new PermanentError(
          `there is no blob ${quote(id)}; a blob is removed together with the job or run that made it`,
        );
      },
    };
  }

  /** Returns the API through which a caller downloads blobs. */
  as(caller: Caller): BlobsApi {
    return {
      get: async (id) => {
        const entry = await this.find(id);
        const isVisible = entry && isInScope(caller, entry.value.job) && (await this.keptUntil(entry)) > 0;
        if (!isVisible) throw notFound('blob', id);
        return this.open(entry);
      },
    };
  }

  eraseRemains(erasure: Erasure): Promise<void> {
    return eraseBlobs(this.deps.store, erasure, (id, isComplete) => this.storage.remove(id, isComplete));
  }

  close(): Promise<void> {
    return this.storage.close();
  }

  private async find(id: string): Promise<ParsedRecord<BlobRecord> | undefined> {
    const entry = BLOB_ID.test(id) ? await this.records.read(id) : undefined;
    return entry?.value.bytes === undefined ? undefined : entry;
  }

  private async write(context: JobContext, data: BlobData, facts: BlobFacts): Promise<BlobRef> {
    const { store } = this.deps;
    checkOptionNames(facts, ['contentType', 'filename', 'rows', 'columns']);
    const { contentType = 'application/octet-stream' } = facts;
    if (!MEDIA_TYPE.test(contentType)) throw invalid(['contentType'], `${quote(contentType)} is not a media type`);
    const [owner] = await store.get([context.id]);
    if (!owner) throw notFound('job', context.id);
    const { createdAt, queue, task, token } = owner;
    const job = { id: owner.id, createdAt, queue, task, token, key: context.key, labels: context.labels };
    const id = BLOB_ID_PREFIX + randomBytes(16).toString('hex').slice(BLOB_ID_PREFIX.length);
    const key = store.keyedDigests ? newBlobKey() : undefined;
    const incomplete: BlobRecord = { job, run: context.run, createdAt: store.now(), contentType, key };
    const records = [this.records.overwrite(id, incomplete, { dueAt: store.now() + SECOND })];
    // The guard keeps a job that is being erased from leaving a blob behind.
    if (token === null || !(await this.deps.tryCommit({ records, leases: [{ id: owner.id, token }] }))) {
      throw new Error('the attempt had ended before its blob was written');
    }

    let bytes = 0;
    const counted = async function* (): AsyncGenerator<Buffer> {
      for await (const chunk of typeof data === 'string' || data instanceof Uint8Array ? [data] : data) {
        const buffer = Buffer.isBuffer(chunk) ? chunk : Buffer.from(chunk);
        bytes += buffer.length;
        if (buffer.length > 0) yield buffer;
      }
    };
    if (key === undefined) await this.storage.put(id, counted(), contentType, context.signal);
    else await this.storage.put(id, encryptChunks(counted(), key), 'application/octet-stream', context.signal);

    const { filename, rows, columns } = facts;
    for (;;) {
      const entry = await this.records.read(id);
      if (!entry) {
        await this.storage.remove(id, false);
        throw new Error('the attempt had ended before its blob was completely written');
      }
      const complete = this.records.put(id, entry, { ...incomplete, filename, rows, columns, bytes }, entry);
      if (await this.deps.tryCommit({ records: [complete] })) return { blob: id, bytes, contentType, rows };
    }
  }

  private open({ name: id, value }: ParsedRecord<BlobRecord>): OpenBlob {
    const { bytes = 0, contentType, rows, columns, filename, key } = value;
    const { storage } = this;
    async function* chunks(): AsyncGenerator<Buffer> {
      let seen = 0;
      for await (const chunk of key === undefined ? storage.get(id) : decryptChunks(storage.get(id), key)) {
        seen += chunk.length;
        yield chunk;
      }
      if (seen !== bytes) throw new Error(`the blob ${id} has ${seen} bytes, but ${bytes} were written`);
    }
    const buffer = async (): Promise<Buffer> => {
      const all: Buffer[] = [];
      for await (const chunk of chunks()) all.push(chunk);
      return Buffer.concat(all);
    };
    return { blob: id, bytes, contentType, rows, columns, filename, chunks, buffer };
  }

  /** Returns until when a blob must be kept: 0 if nothing needs it, and Infinity if that time is not known yet. */
  private async keptUntil({ name: id, value }: ParsedRecord<BlobRecord>): Promise<number> {
    // The owner is read before the holds, because the commit that ends the owner may add a hold.
    const until = await this.ownedUntil(value);
    return until === 0 && value.bytes !== undefined && (await this.holders.isHeld(id)) ? Infinity : until;
  }

  /**
   * Like `keptUntil`, but ignores holds. An incomplete blob lives only as long as the lease of the attempt writing it.
   */
  private async ownedUntil({ job: owner, run, bytes }: BlobRecord): Promise<number> {
    if (run !== undefined && bytes !== undefined) return (await this.deps.hasRun(run)) ? Infinity : 0;
    const [job] = await this.deps.store.get([owner.id]);
    if (job?.createdAt !== owner.createdAt || decodeHistory(job.history).deleted) return 0;
    if (bytes === undefined) return job.token !== null && job.token === owner.token ? Infinity : 0;
    return job.expiresAt ?? Infinity;
  }

  /**
   * Removes those of the due blobs that nothing needs. Jobs are deleted in many ways, some inside the store, so no
   * event announces that an owner is gone. Each blob is therefore checked on a timer, less often as it ages.
   */
  private async removeUnneeded(due: ParsedRecord<BlobRecord>[]): Promise<void> {
    const { store, log } = this.deps;
    const writes = due.map(async (entry) => {
      const { name: id, value } = entry;
      const until = await this.keptUntil(entry);
      const now = store.now();
      let dueAt = now + Math.round(Math.min(Math.max((now - value.createdAt) / 2, SECOND), HOUR));
      if (until > 0) dueAt = Math.max(now + SECOND, Math.min(dueAt, until));
      else {
        try {
          await this.storage.remove(id, value.bytes !== undefined);
          return this.records.remove(id);
        } catch (error) {
          log.warn({ blob: id, cause: messageOf(error) }, 'a blob could not be removed, and will be tried again');
        }
      }
      return this.records.put(id, entry, value, { dueAt });
    });
    await store.commit((await Promise.all(writes)).map((write) => ({ records: [write] })));
  }
}

/** A tenant's job reads only the blobs that the tenant's jobs have written, and those of its own run. */
function mayRead({ tenant, run }: JobContext, blob: BlobRecord): boolean {
  return tenant === undefined || isOwnName(tenant, blob.job.queue) || (run !== undefined && run === blob.run);
}
