import { tenantPrefixOf, type TenantRecord } from '../../model/tenant/tenant.js';
import type { Store } from '../../store/port.js';
import { Records } from '../../store/records.js';
import { RecordCache } from '../record-cache.js';

export const TENANT_KIND = 'tenant';

/**
 * Tells which tenant owns a name. The tenants are in the store, so that every process that enqueues or runs jobs keeps
 * to their boundaries, also one that knows nothing of Kubernetes. A name with no dot costs no read.
 */
export class TenantCache {
  readonly cache: RecordCache<TenantRecord>;

  constructor(store: Store) {
    this.cache = new RecordCache(new Records(store, TENANT_KIND));
  }

  isFresh(name: string, now: number): boolean {
    const prefix = tenantPrefixOf(name);
    return prefix === undefined || this.cache.isFresh(prefix, now);
  }

  load(names: readonly string[]): Promise<void> {
    return this.cache.loadMany(names.flatMap((name) => tenantPrefixOf(name) ?? []));
  }

  refresh(name: string): void {
    const prefix = tenantPrefixOf(name);
    if (prefix !== undefined) this.cache.refresh(prefix);
  }

  /**
   * Returns the tenant that owns a name, which must have been loaded. A tenant whose record cannot be read still
   * counts, so that it stays confined.
   */
  ownerOf(name: string): string | undefined {
    const prefix = tenantPrefixOf(name);
    if (prefix === undefined) return undefined;
    return this.cache.peek(prefix) || this.cache.records.isUnreadable(prefix) ? prefix : undefined;
  }

  async findOwner(name: string): Promise<string | undefined> {
    await this.load([name]);
    return this.ownerOf(name);
  }

  /** Reads the names of all tenants from the store. */
  async readNames(): Promise<Set<string>> {
    const names = new Set<string>();
    for await (const page of this.cache.records.pages()) for (const { name } of page) names.add(name);
    return names;
  }
}
