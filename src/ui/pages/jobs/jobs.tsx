import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { JobView } from '../../../model/job/view.js';
import type { QueueView } from '../../../model/queue/spec.js';
import { JOB_STATES } from '../../../model/job/stored-job.js';
import { messageOf, type Query } from '../../data/api.js';
import { showJson } from '../../data/json.js';
import { useList } from '../../data/live.js';
import { linkWith, route } from '../../data/route.js';
import { hasPermission } from '../../data/session.js';
import { capitalize, truncate, formatCompact, sum } from '../../data/format.js';
import { Action } from '../../components/actions.js';
import { Card, Empty, Heading, Loaded, Notice, Tabs } from '../../components/layout.js';
import { Pager, Table, type Column } from '../../components/table.js';
import { ResourceLink, State, RelativeTime } from '../../components/values.js';
import { useJobsKeptWhileSelected } from './kept-while-selected.js';
import { actionsOnSelected, BulkActions, canDo, perform } from './job-actions.js';
import { JobFilters, readFilter } from './job-filters.js';

function tryReadFilter(query: Query): { filter?: Query; problem?: string } {
  try {
    return { filter: readFilter(query) };
  } catch (error) {
    return { problem: messageOf(error) };
  }
}

export function Jobs(): VNode {
  const { query } = route.value;
  const { filter = {}, problem: typedProblem } = tryReadFilter(query);
  // The list waits for a pause in typing, so that not every keystroke starts a search.
  const [isTyping, setTyping] = useState(false);
  const listedQuery = useRef(query);
  if (!isTyping) listedQuery.current = query;
  const { cursor, order } = listedQuery.current;
  const { filter: listedFilter, problem } = tryReadFilter(listedQuery.current);
  const latest = useList<JobView>(listedFilter && '/jobs', { query: { ...listedFilter, cursor, order }, count: 50 });
  const queues = useList<QueueView>(hasPermission('queues:read') ? '/queues' : undefined, { everyMs: 4000 }).data
    ?.items;
  const [selection, setSelection] = useState({ query, ids: [] as string[] });
  const selectedIds = selection.query === query ? selection.ids : [];
  const setSelectedIds = (ids: string[]): void => setSelection({ query: listedQuery.current, ids });
  const live = useJobsKeptWhileSelected(latest, selectedIds);

  // Counts are kept by queue and state only, so under any other filter they would mislead.
  const isCounted = !typedProblem && Object.keys(filter).every((name) => name === 'queue' || name === 'state');
  const countedQueues = isCounted ? queues?.filter(({ name }) => name === (filter.queue ?? name)) : undefined;
  const tabs = [undefined, ...JOB_STATES].map((state) => ({
    label: capitalize(state ?? 'all'),
    href: linkWith({ state, order: undefined }),
    isCurrent: state ? (filter.state?.split(',').includes(state) ?? false) : !filter.state,
    count: state && countedQueues && formatCompact(sum(countedQueues.map(({ counts }) => counts[state]))),
  }));
  const empty =
    Object.keys(filter).length > 0 ? (
      <Empty title="No job matches">
        <a href="#/jobs">Clear the filters</a>
      </Empty>
    ) : (
      <Empty title="No jobs yet">{hasPermission('jobs:create') && <a href="#/enqueue">Enqueue the first</a>}</Empty>
    );

  return (
    <>
      <Heading title="Jobs">
        {order === 'failedAt' ? 'Latest failure' : 'Newest'} first. The address holds the filters, so it can be shared.
      </Heading>
      <Tabs label="State" tabs={tabs} />
      <Card>
        <JobFilters query={query} queues={queues?.map(({ name }) => name) ?? []} onTyping={setTyping} />
        {!typedProblem && live.data?.items.length !== 0 && (
          <BulkActions
            filter={filter}
            chosen={live.data?.items.filter(({ id }) => selectedIds.includes(id)) ?? []}
            onDone={() => setSelectedIds([])}
          />
        )}
        {problem ? (
          <Notice tone="failed">{problem}</Notice>
        ) : (
          <Loaded live={live}>
            {(page) => (
              <>
                <Table
                  label="Jobs"
                  items={page.items}
                  keyOf={({ id }) => id}
                  empty={!live.isPartial && empty}
                  columns={
                    actionsOnSelected().length > 0
                      ? [checkboxColumn(page.items, selectedIds, setSelectedIds), ...COLUMNS]
                      : COLUMNS
                  }
                />
                {live.isPartial ? (
                  <p class="padded muted" role="status">
                    Searching older jobs…
                  </p>
                ) : (
                  <Pager page={page} />
                )}
              </>
            )}
          </Loaded>
        )}
      </Card>
    </>
  );
}

function checkboxColumn(jobs: JobView[], selectedIds: string[], set: (ids: string[]) => void): Column<JobView> {
  const isAll = jobs.every(({ id }) => selectedIds.includes(id));
  const toggle = (id: string): void =>
    set(selectedIds.includes(id) ? selectedIds.filter((other) => other !== id) : [...selectedIds, id]);
  return {
    title: 'Select',
    kind: 'tick',
    head: (
      <input
        type="checkbox"
        aria-label="Select this page"
        checked={isAll}
        onChange={() => set(isAll ? [] : jobs.map(({ id }) => id))}
      />
    ),
    cell: ({ id }) => (
      <input
        type="checkbox"
        aria-label={`Select ${id}`}
        checked={selectedIds.includes(id)}
        onChange={() => toggle(id)}
      />
    ),
  };
}

const COLUMNS: Column<JobView>[] = [
  {
    title: 'Job',
    kind: 'wide',
    cell: ({ id, task, error, description, input }) => (
      <>
        <span class="line">
          <ResourceLink to="jobs" name={id}>
            {task}
          </ResourceLink>{' '}
          <code class="muted minor">{id}</code>
        </span>
        <small class={error ? 'line error' : 'line muted'}>
          {truncate(error?.message ?? description ?? showJson(input, 0), 300)}
        </small>
      </>
    ),
  },
  { title: 'State', cell: ({ state, cancelling }) => <State state={cancelling ? 'cancelling' : state} /> },
  { title: 'Queue', kind: 'minor', cell: ({ queue }) => <ResourceLink to="queues" name={queue} /> },
  { title: 'Attempt', kind: 'number minor', cell: ({ attempt }) => attempt },
  { title: 'Created', kind: 'number minor', cell: ({ createdAt }) => <RelativeTime time={createdAt} /> },
  {
    title: '',
    kind: 'number minor',
    cell: (job) =>
      job.state === 'failed' &&
      canDo('retry', job) && (
        <Action
          kind="small"
          label="Retry"
          of={job.id}
          done="Queued the job"
          run={(key) => perform('retry', job, key)}
        />
      ),
  },
];
