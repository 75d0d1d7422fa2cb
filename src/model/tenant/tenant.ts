import { quote, RoadcrewError, type Path } from '../../lib/errors.js';
import type { Caller } from '../api/caller.js';
import { MAX_NAME_LENGTH } from '../config/limits.js';

// A tenant is a Kubernetes namespace that shares a service with others. The tenant `shop` owns every name that starts
// with `shop.`. The invariant is that whatever a tenant describes, and whatever a job in its queues leads to, stays
// under those names. This file has the rules on names, and engine/enqueue/tenant-boundary.ts applies them to jobs.

/** A tenant as it is stored, under its name. Its keys must not change. */
export interface TenantRecord {
  /** The namespace and the selector of the service that admitted it. */
  home: string;
  selector: string;
  /** When a replica last saw that the namespace matched, by the store's clock. */
  confirmedAt: number;
  /** The namespace no longer matches. Its queues stay confined, because they may still hold its jobs. */
  hasLeft?: true;
}

/** Returns the tenant that would own a name, if there were such a tenant. A namespace's name has no dot. */
export function tenantPrefixOf(name: string): string | undefined {
  const dot = name.indexOf('.');
  return dot > 0 ? name.slice(0, dot) : undefined;
}

export function isOwnName(tenant: string, name: string): boolean {
  return tenantPrefixOf(name) === tenant;
}

/**
 * Adds the tenant's prefix to a name that lacks it. It is for names that the tenant did not choose, and so cannot be
 * refused.
 */
export function intoTenant(tenant: string, name: string): string {
  return isOwnName(tenant, name) ? name : `${tenant}.${name}`.slice(0, MAX_NAME_LENGTH).toWellFormed();
}

/** Resolves a name that a tenant has written. A bare name means its own, and a name outside it is refused. */
export function resolveOwnName(tenant: string, kind: 'queue' | 'workflow', name: string, path: Path): string {
  if (!name.includes('.') || isOwnName(tenant, name)) return intoTenant(tenant, name);
  const advice = `write a name with no dot, or one that starts with "${tenant}."`;
  throw new RoadcrewError('forbidden', `the tenant ${tenant} may not use the ${kind} ${quote(name)}; ${advice}`, {
    path,
  });
}

/** Returns a caller that acts for a tenant. It may do only what both the tenant and `caller` may. */
export function asTenant(caller: Caller, tenant: string): Caller {
  const { scope } = caller;
  return {
    ...caller,
    tenant,
    scope: {
      allows: (queue, task) => isOwnName(tenant, queue) && (scope?.allows(queue, task) ?? true),
      allowsTask: (task) => scope?.allowsTask(task) ?? true,
    },
  };
}

/** Resolves the name of a workflow that any caller has written. Only a tenant's are changed. */
export function workflowNameFor({ tenant }: Caller, name: string, path: Path): string {
  return tenant === undefined ? name : resolveOwnName(tenant, 'workflow', name, path);
}
