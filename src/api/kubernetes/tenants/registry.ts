import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { AuditedAction } from '../../../auth/audit-log.js';
import type { StoreBackend } from '../../../crew/store-backend.js';
import { MAX_AGE_MS } from '../../../engine/record-cache.js';
import { inParallel } from '../../../lib/async/in-parallel.js';
import type { Caller } from '../../../model/api/caller.js';
import type { TenantQuota } from '../../../model/config/kubernetes.js';
import { isFinal, JOB_STATES } from '../../../model/job/stored-job.js';
import { tenantPrefixOf, type TenantRecord } from '../../../model/tenant/tenant.js';
import type { ParsedRecord, Records } from '../../../store/records.js';
import { KUBERNETES_CALLER } from '../kinds.js';
import { OriginTracker, UNWATCHED_MS, type OriginStore } from '../origins.js';

export interface TenantOptions {
  /** The label selector of the tenants' namespaces. */
  selector: string;
  quota?: TenantQuota | undefined;
  /** Throws if a job of a tenant's resource names something that does not exist, or that it may not use. */
  checkJob: NonNullable<Caller['checkJob']>;
  audit: (tenant: string, action: AuditedAction) => Promise<void>;
}

export type StoredTenant = ParsedRecord<TenantRecord>;

const TENANTS_AT_ONCE = 8;

/** The name of a tenant's quota. No resource can have it, because a resource's name has no colon. */
export function quotaName(tenant: string): string {
  return `tenant:${tenant}`;
}

/**
 * Stores each tenant's record, which makes the engine confine it to its own names, and the throttle that is its quota.
 * Every replica does this. The records are guarded, so that only one of them audits a change.
 */
export class TenantRegistry {
  private readonly records: Records<TenantRecord>;

  /** `home` is the service's own namespace. */
  constructor(
    private readonly backend: StoreBackend,
    private readonly home: string,
    private readonly options: TenantOptions,
    private readonly origins: OriginStore | undefined,
  ) {
    this.records = backend.engine.definitions.tenants.cache.records;
  }

  /**
   * Reads the tenants that this service is responsible for. Other services may share the store, and in a rollout the
   * replicas may have different selectors. A tenant that was admitted under another selector is left alone until its
   * record has gone unconfirmed for `UNWATCHED_MS`, or is marked as having left.
   */
  async readOwn(): Promise<StoredTenant[]> {
    const own: StoredTenant[] = [];
    const now = this.backend.engine.store.now();
    for await (const tenant of this.records.all()) {
      const { home, selector, confirmedAt, hasLeft } = tenant.value;
      const isOwnSelector = selector === this.options.selector || hasLeft || now - confirmedAt >= UNWATCHED_MS;
      if (home === this.home && isOwnSelector) own.push(tenant);
    }
    return own;
  }

  async exists(tenant: string): Promise<boolean> {
    return (await this.records.read(tenant)) !== undefined;
  }

  /**
   * Stores or renews the records of tenants. Once it resolves, every process confines them and enforces their quotas.
   */
  async admit(tenants: readonly string[]): Promise<void> {
    const { store, tryCommit, definitions } = this.backend.engine;
    const { selector, audit } = this.options;
    let hasNew = false;
    await inParallel(tenants, TENANTS_AT_ONCE, async (tenant) => {
      for (let isStored = false; !isStored;) {
        const before = await this.records.read(tenant);
        const record = { home: this.home, selector, confirmedAt: store.now() };
        hasNew ||= !before;
        isStored = await tryCommit({ records: [this.records.put(tenant, before, record)] });
        if (isStored && (!before || before.value.hasLeft))
          await audit(tenant, { action: 'add tenant', target: tenant });
      }
      await this.setQuota(tenant, this.options.quota);
    });
    definitions.tenants.cache.invalidate();
    // Another process may have cached that there is no such tenant.
    if (hasNew && store.capabilities.isShared) await sleep(MAX_AGE_MS);
  }

  /** Records that a namespace no longer matches. Returns false if the record has changed since it was read. */
  async markLeft(tenant: StoredTenant): Promise<boolean> {
    const { name, value } = tenant;
    const write = this.records.put(name, tenant, { ...value, hasLeft: true });
    if (!(await this.backend.engine.tryCommit({ records: [write] }))) return false;
    await this.options.audit(name, { action: 'remove tenant', target: name });
    return true;
  }

  /** Deletes a former tenant's record and quota, because the configuration now trusts its namespace. */
  async forget(tenant: string): Promise<void> {
    const { tryCommit, definitions } = this.backend.engine;
    await this.setQuota(tenant, undefined);
    await tryCommit({ records: [this.records.remove(tenant)] });
    definitions.tenants.cache.invalidate();
  }

  /** Keeps the quota of each former tenant that has unfinished jobs, and removes those of the others. */
  async settleQuotas(former: readonly string[]): Promise<void> {
    if (former.length === 0) return;
    const queues = await this.backend.engine.store.stats();
    const busy = queues.filter(({ counts }) => JOB_STATES.some((state) => !isFinal(state) && counts[state] > 0));
    const busyTenants = new Set(busy.map(({ name }) => tenantPrefixOf(name)));
    await inParallel(former, TENANTS_AT_ONCE, (tenant) =>
      this.setQuota(tenant, busyTenants.has(tenant) ? this.options.quota : undefined),
    );
  }

  private async setQuota(tenant: string, quota: TenantQuota | undefined): Promise<void> {
    const name = quotaName(tenant);
    const stored = (await this.backend.engine.definitions.throttles.records.read(name))?.value;
    // An operator gives one tenant another quota by putting a throttle of this name.
    if (stored && stored.source !== KUBERNETES_CALLER.source) return;
    const { throttles } = this.backend.as(KUBERNETES_CALLER);
    if (!quota) return stored && throttles.release(name);
    // The quota has no Throttle resource, so a sweep would remove it. A recently confirmed origin prevents that (see
    // ../origins.ts).
    const scope = { plural: 'throttles', namespace: tenant, home: this.home };
    if (this.origins) await new OriginTracker(this.origins, scope).claim(name, name);
    const spec = { queues: [`${tenant}.*`], ...quota };
    if (!isDeepStrictEqual(stored?.spec, spec)) await throttles.put(name, spec);
  }
}
