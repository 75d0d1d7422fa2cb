import type { VNode } from 'preact';
import type { QueueView } from '../../../model/queue/spec.js';
import type { JobState } from '../../../model/job/stored-job.js';
import { describeLimits } from '../../data/limits.js';
import { useList } from '../../data/live.js';
import { link, route } from '../../data/route.js';
import { hasPermission } from '../../data/session.js';
import { capitalize, formatBytes, formatCompact, formatNumber, formatSpan, sum } from '../../data/format.js';
import { Card, Empty, Heading, Loaded } from '../../components/layout.js';
import { PauseBadges } from '../../components/pauses.js';
import { Pager, Table, type Column } from '../../components/table.js';
import { Count, NoValue, ResourceLink, Tags } from '../../components/values.js';
import { NewQueue, PauseQueue } from './queue-buttons.js';

const STATES: JobState[] = [
  'scheduled',
  'grouped',
  'queued',
  'running',
  'retrying',
  'failed',
  'cancelled',
  'succeeded',
];
/** A table has a column for one of these only while some queue in it has such jobs. */
const RARE_STATES: JobState[] = ['grouped', 'cancelled'];

export function Queues(): VNode {
  const live = useList<QueueView>('/queues', { query: { cursor: route.value.query.cursor }, count: 100 });
  return (
    <>
      <Heading title="Queues" actions={<NewQueue />}>
        What waits where, and the limits that hold it back
      </Heading>
      <Card>
        <Loaded live={live}>
          {(page) => (
            <>
              <QueueTable queues={page.items} />
              <Pager page={page} />
            </>
          )}
        </Loaded>
      </Card>
    </>
  );
}

/** Shows the number of jobs in each state, summed over `queues`. With `queue`, the links lead only to its jobs. */
export function StateCounts({ queues, queue }: { queues: QueueView[]; queue?: string }): VNode {
  return (
    <div class="tiles">
      {STATES.map((state) => {
        const count = sum(queues.map(({ counts }) => counts[state]));
        return (
          <a
            key={state}
            data-tone={state}
            href={hasPermission('jobs:read') ? link('/jobs', { state, queue }) : undefined}
          >
            <span>{capitalize(state)}</span>
            <b title={formatNumber(count)}>{formatCompact(count)}</b>
          </a>
        );
      })}
    </div>
  );
}

function limitsOf(queue: QueueView): string[] {
  const { perKey, aggregate } = queue;
  const more = [perKey && (perKey.ordered ? 'ordered lanes' : 'lane limits'), aggregate && 'aggregates'];
  return [...describeLimits(queue), ...more.filter((limit) => limit !== undefined)];
}

export function QueueTable({ queues }: { queues: QueueView[] }): VNode {
  const states = STATES.filter(
    (state) => !RARE_STATES.includes(state) || queues.some(({ counts }) => counts[state] > 0),
  );
  const counts = states.map((state): Column<QueueView> => ({
    title: capitalize(state),
    kind: state === 'queued' || state === 'failed' ? 'number' : 'number minor',
    cell: ({ name, counts }) => (
      <Count
        value={counts[state]}
        tone={state === 'failed' ? state : undefined}
        href={link('/jobs', { queue: name, state })}
      />
    ),
  }));
  return (
    <Table
      label="Queues"
      items={queues}
      keyOf={({ name }) => name}
      empty={<Empty title="No queues yet">A queue appears with its first job.</Empty>}
      columns={[
        {
          title: 'Queue',
          kind: 'wide wrap',
          cell: (queue) => (
            <div class="row tight">
              <ResourceLink to="queues" name={queue.name} /> <PauseBadges of={queue} />
              <span class="minor">
                <Tags names={limitsOf(queue)} />
              </span>
            </div>
          ),
        },
        ...counts,
        {
          title: 'Latency',
          kind: 'number minor',
          cell: ({ latencyMs }) => (latencyMs > 0 ? formatSpan(latencyMs) : <NoValue />),
        },
        {
          title: 'Size',
          kind: 'number wide-screen',
          cell: ({ bytes }) => (bytes > 0 ? formatBytes(bytes) : <NoValue />),
        },
        {
          title: '',
          kind: 'number',
          cell: ({ name, paused }) => <PauseQueue kind="small" queue={name} isPaused={paused} />,
        },
      ]}
    />
  );
}
