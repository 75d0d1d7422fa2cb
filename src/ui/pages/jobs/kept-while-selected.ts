import { useRef } from 'preact/hooks';
import type { Page } from '../../../model/api/pagination.js';
import type { JobView } from '../../../model/job/view.js';
import { encodePath, get, hasStatus } from '../../data/api.js';
import { useLive, type Live } from '../../data/live.js';

/**
 * Keeps the same jobs in a list while any of them is selected, because on a busy service new jobs would push them off
 * the page. Each row is still kept up to date: from the latest page if the job is on it, and otherwise by reading the
 * job.
 */
export function useJobsKeptWhileSelected(latest: Live<Page<JobView>>, selectedIds: string[]): Live<Page<JobView>> {
  const shown = useRef(latest.data);
  const held = shown.current?.items.some(({ id }) => selectedIds.includes(id)) ? shown.current : undefined;
  const listed = new Map(latest.data?.items.map((job) => [job.id, job]));
  const unlistedIds = held?.items.map(({ id }) => id).filter((id) => !listed.has(id)) ?? [];
  const { data: unlisted } = useLive(
    unlistedIds.length > 0 ? JSON.stringify(unlistedIds) : undefined,
    async (signal) =>
      new Map(await Promise.all(unlistedIds.map(async (id) => [id, await readJob(id, signal)] as const))),
    5000,
  );
  if (!held) {
    shown.current = latest.data;
    return latest;
  }
  const items = held.items.flatMap((job) => listed.get(job.id) ?? (unlisted ? (unlisted.get(job.id) ?? []) : job));
  shown.current = { ...held, items };
  return { data: shown.current, error: latest.error };
}

function readJob(id: string, signal: AbortSignal): Promise<JobView | undefined> {
  return get<JobView>(encodePath`/jobs/${id}`, signal).catch((error: unknown) => {
    if (!hasStatus(error, 404)) throw error;
    return undefined;
  });
}
