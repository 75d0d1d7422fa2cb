import type { VNode } from 'preact';
import type { WorkerView } from '../../model/worker/views.js';
import type { ManagementView } from '../../model/api/management.js';
import type { QueueView } from '../../model/queue/spec.js';
import { useList, useResource } from '../data/live.js';
import { hasPermission } from '../data/session.js';
import { pluralize, sum } from '../data/format.js';
import { History, RangeTabs } from '../components/history.js';
import { Card, Heading, Loaded, Notice } from '../components/layout.js';
import { RelativeTime } from '../components/values.js';
import { RecentFailures } from './failures.js';
import { QueueTable, StateCounts } from './queues/queues.js';

/** The charts cover a limited number of queues, because each queue's history takes one request. */
const MAX_CHARTED_QUEUES = 20;
const MAX_LISTED_QUEUES = 8;

const sizeOf = ({ counts }: QueueView): number => sum(Object.values(counts));

export function Overview(): VNode {
  const queues = useList<QueueView>('/queues');
  const workers = useList<WorkerView>(hasPermission('workers:read') ? '/workers' : undefined, { everyMs: 5000 }).data
    ?.items;
  const management = useResource<ManagementView>(
    hasPermission('management:read') ? '/management' : undefined,
    10_000,
  ).data;
  const total = (field: 'busy' | 'concurrency'): number => sum(workers?.map((worker) => worker[field]) ?? []);
  return (
    <>
      <Heading title="Overview" actions={<RangeTabs />}>
        {workers
          ? `${pluralize(workers.length, 'worker')}, with ${total('busy')} of ${pluralize(total('concurrency'), 'loop')} busy`
          : 'Every queue at a glance'}
      </Heading>
      {workers?.length === 0 && <Notice>No worker is running, so no job will start.</Notice>}
      {(['workers', 'scheduler'] as const).map(
        (part) =>
          management?.[part].stopped && (
            <Notice key={part}>
              {management[part].by} stopped the {part} <RelativeTime time={management[part].at} />. See{' '}
              <a href="#/management">Management</a>.
            </Notice>
          ),
      )}
      <Loaded live={queues}>
        {({ items, nextCursor }) => {
          const largest = items.toSorted((one, other) => sizeOf(other) - sizeOf(one));
          const listed = new Set(largest.slice(0, MAX_LISTED_QUEUES));
          return (
            <>
              <StateCounts queues={items} />
              {hasPermission('jobs:read') && <RecentFailures />}
              <History queues={largest.slice(0, MAX_CHARTED_QUEUES).map(({ name }) => name)} />
              {items.length > MAX_CHARTED_QUEUES && (
                <p class="muted">
                  The charts cover the {MAX_CHARTED_QUEUES} queues that hold the most jobs.
                  {nextCursor && ` The totals cover the first ${pluralize(items.length, 'queue')}.`}
                </p>
              )}
              <Card title="Queues" actions={<a href="#/queues">All queues</a>}>
                <QueueTable queues={items.filter((queue) => listed.has(queue))} />
              </Card>
            </>
          );
        }}
      </Loaded>
    </>
  );
}
