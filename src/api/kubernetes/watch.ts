import { clearTimeout, setTimeout } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import { ClusterError, hasStatus, type Cluster, type ObjectList } from '../../drivers/kubernetes-types.js';
import { messageOf } from '../../lib/errors.js';
import { parseJson } from '../../lib/json.js';
import type { Logger } from '../../lib/logger.js';
import type { Resource } from './resource.js';

export interface WatchListener {
  /** Receives every resource. It is called only after a list has succeeded to its last page. */
  listed(resources: Resource[]): void;
  changed(resource: Resource): void;
  deleted(resource: Resource): void;
}

type WatchEvent =
  | { type: 'ADDED' | 'MODIFIED' | 'DELETED' | 'BOOKMARK'; object: Resource }
  | { type: 'ERROR'; object: { code: number; message: string } };

/** The API server is asked to end each watch after this long. One that sends no bookmarks may be silent until then. */
const WATCH_SECONDS = 60;
/** A connection that stays silent well past the end of its watch is broken. */
const IDLE_TIMEOUT_MS = 90_000;
/** After this many watches the resources are listed again, which corrects whatever has drifted. */
const WATCHES_PER_LIST = 5;

/** Lists and watches the objects at one path until `signal` fires. After any error it backs off and lists again. */
export class ResourceWatcher {
  /** The HTTP status of the last failure, or 0 if it had none. It is undefined again once the watch is live. */
  private lastErrorStatus: number | undefined;
  private failures = 0;
  /** True while the watch is delivering changes. */
  isLive = false;

  constructor(
    private readonly cluster: Cluster,
    private readonly path: string,
    private readonly listener: WatchListener,
    private readonly log: Logger,
    private readonly labelSelector?: string,
  ) {}

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        let version = await this.list(signal);
        for (let count = 0; count < WATCHES_PER_LIST; count++) {
          if (count > 0) await pause(100, signal);
          version = await this.watchOnce(version, signal);
        }
        this.failures = 0;
      } catch (error) {
        if (!signal.aborted) this.recordFailure(error);
      }
      // An outage is retried often, so that changes take effect soon after it. A refusal such as a 403 seldom ends by
      // itself.
      const maxBackoffMs = [401, 403, 404, 429].includes(this.lastErrorStatus ?? 0) ? 10_000 : 1000;
      await pause(Math.min(100 * 2 ** this.failures, maxBackoffMs) * (0.5 + Math.random() / 2), signal);
    }
  }

  private async list(signal: AbortSignal): Promise<string> {
    const resources: Resource[] = [];
    let page: ObjectList<Resource> | undefined;
    do {
      const query: Record<string, string | undefined> = {
        limit: '500',
        continue: page?.metadata.continue,
        labelSelector: this.labelSelector,
      };
      page = await this.cluster.json<ObjectList<Resource>>(this.path, { query, signal });
      resources.push(...page.items.map(withoutBookkeeping));
    } while (page.metadata.continue);
    this.listener.listed(resources);
    return page.metadata.resourceVersion;
  }

  /** Runs one watch, and returns the resourceVersion from which the next one continues. */
  private async watchOnce(resourceVersion: string, signal: AbortSignal): Promise<string> {
    let latest = resourceVersion;
    const query = {
      labelSelector: this.labelSelector,
      watch: 'true',
      resourceVersion,
      allowWatchBookmarks: 'true',
      timeoutSeconds: `${WATCH_SECONDS}`,
    };
    // A refused watch fails at once and a quiet one sends nothing, so a watch that lasts half a second counts as live.
    const liveTimer = setTimeout(() => this.markLive(), 500).unref();
    try {
      for await (const line of this.cluster.lines(this.path, { query, signal, idleTimeoutMs: IDLE_TIMEOUT_MS })) {
        const event = parseJson(line) as WatchEvent;
        if (event.type === 'ERROR') throw new ClusterError(event.object.code, event.object.message);
        if (event.type === 'DELETED') this.listener.deleted(event.object);
        else if (event.type !== 'BOOKMARK') this.listener.changed(withoutBookkeeping(event.object));
        latest = event.object.metadata.resourceVersion;
      }
      return latest;
    } finally {
      clearTimeout(liveTimer);
    }
  }

  private markLive(): void {
    if (!this.isLive) this.log.info({ path: this.path }, 'watching Kubernetes resources');
    this.isLive = true;
    this.lastErrorStatus = undefined;
    this.failures = 0;
  }

  /** Counts a failure, and logs it only if its status differs from the last one's. */
  private recordFailure(error: unknown): void {
    this.failures++;
    // A 410 means that the API server no longer has the changes since the list. The next list includes their effects.
    if (hasStatus(error, 410)) return;
    this.isLive = false;
    const status = error instanceof ClusterError ? error.status : 0;
    if (status === this.lastErrorStatus) return;
    if (status !== 0) this.failures = Math.min(this.failures, 2);
    this.lastErrorStatus = status;
    const isClusterWide = !this.path.includes('/namespaces/');
    const advice = {
      403: isClusterWide ? 'tenants need the ClusterRole of manifests/components/tenants' : undefined,
      404: 'install the definitions with kubectl apply -k manifests/crds',
    }[status];
    const fields = { path: this.path, cause: messageOf(error), advice };
    this.log.warn(fields, 'cannot watch Kubernetes resources; those already applied keep running');
  }
}

/** Keeps only what the controller reads. The managed fields and kubectl's annotation are larger than all the rest. */
function withoutBookkeeping({ metadata, spec, status }: Resource): Resource {
  const { name, namespace, uid, resourceVersion, generation, deletionTimestamp } = metadata;
  return { metadata: { name, namespace, uid, resourceVersion, generation, deletionTimestamp }, spec, status };
}

/** Sleeps, and returns early without an error when `signal` fires. */
async function pause(ms: number, signal: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch((error: unknown) => {
    if (!signal.aborted) throw error;
  });
}
