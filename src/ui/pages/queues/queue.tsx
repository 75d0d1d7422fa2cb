import type { VNode } from 'preact';
import type { QueueView } from '../../../model/queue/spec.js';
import { matchesPattern } from '../../../model/task/patterns.js';
import type { ThrottleView } from '../../../model/throttle/spec.js';
import { encodePath } from '../../data/api.js';
import { formatBytes, formatNumber, formatSpan, pluralize } from '../../data/format.js';
import { showJson } from '../../data/json.js';
import { formatRate } from '../../data/limits.js';
import { useList, useResource } from '../../data/live.js';
import { hasPermission } from '../../data/session.js';
import { History, RangeTabs } from '../../components/history.js';
import { Card, Facts, Heading, Loaded, Notice } from '../../components/layout.js';
import { PausedKeys, PauseNotice } from '../../components/pauses.js';
import { ResourceLink, State } from '../../components/values.js';
import { RecentFailures } from '../failures.js';
import { Groups } from './groups.js';
import { KeyLimits } from './key-limits.js';
import { Lanes } from './lanes.js';
import { QueueButtons } from './queue-buttons.js';
import { StateCounts } from './queues.js';

export function Queue({ name }: { name: string }): VNode {
  const path = encodePath`/queues/${name}`;
  const throttles = useThrottlesOf(name);
  return (
    <Loaded live={useResource<QueueView>(path)}>
      {(queue) => (
        <>
          <Heading
            title={name}
            parent="queues"
            badge={queue.paused && <State state="paused" />}
            actions={
              <>
                <RangeTabs />
                <QueueButtons queue={queue} />
              </>
            }
          >
            {queue.latencyMs > 0
              ? `The oldest due job has waited ${formatSpan(queue.latencyMs)}`
              : 'No due job is waiting'}
            {queue.bytes > 0 && ` · about ${formatBytes(queue.bytes)} stored`}
          </Heading>
          <PauseNotice of={queue} />
          {throttles.map(
            (throttle) =>
              throttle.paused && (
                <Notice key={throttle.name}>
                  No job starts while the throttle <ResourceLink to="throttles" name={throttle.name} /> is paused.
                </Notice>
              ),
          )}
          <StateCounts queues={[queue]} queue={name} />
          {queue.counts.failed > 0 && hasPermission('jobs:read', { queue: name }) && <RecentFailures queue={name} />}
          <History queues={[name]} />
          <div class="split">
            <div class="stack">
              <Lanes queue={name} />
              <PausedKeys path={path} mayPause={hasPermission('queues:pause', { queue: name })} />
              {(queue.counts.grouped > 0 || queue.aggregate) && <Groups queue={name} />}
            </div>
            <div class="stack">
              <Settings queue={queue} throttles={throttles} />
              <KeyLimits queue={name} />
            </div>
          </div>
        </>
      )}
    </Loaded>
  );
}

function useThrottlesOf(queue: string): ThrottleView[] {
  const { data } = useList<ThrottleView>(hasPermission('throttles:read') ? '/throttles' : undefined, {
    everyMs: 10_000,
  });
  return data?.items.filter(({ queues }) => queues.some((pattern) => matchesPattern(pattern, queue))) ?? [];
}

function Settings({ queue, throttles }: { queue: QueueView; throttles: ThrottleView[] }): VNode {
  const { concurrency, maxDepth, rate, perKey, aggregate, keep, defaults, outbound, source, declaredBy } = queue;
  const code = (value: unknown): VNode | false => value !== undefined && <code>{showJson(value, 1)}</code>;
  const { failures, for: pauseLength } = perKey?.pauseAfter ?? {};
  return (
    <Card title="Settings">
      <Facts
        facts={{
          'Running at once': concurrency ? formatNumber(concurrency) : 'No limit',
          Starts: rate ? formatRate(rate) : 'No limit',
          'Maximum waiting': maxDepth ? formatNumber(maxDepth) : 'No limit',
          Throttles: throttles.length > 0 && (
            <span class="row">
              {throttles.map(({ name }) => (
                <ResourceLink key={name} to="throttles" name={name} />
              ))}
            </span>
          ),
          'Lane: at once': perKey?.concurrency,
          'Lane: starts': perKey?.rate && formatRate(perKey.rate),
          'Lane: waiting': perKey?.maxDepth,
          'Lane: order': perKey?.ordered && 'By arrival',
          'Lane: pauses':
            failures &&
            `After ${pluralize(failures, 'failure')}, ${pauseLength ? `for ${pauseLength}` : 'until resumed'}`,
          Keeps: Object.entries(keep ?? {})
            .map(([state, count]) => `${formatNumber(count)} ${state}`)
            .join(', '),
          Aggregate: code(aggregate),
          Defaults: code(defaults),
          Outbound: code(outbound),
          Source: declaredBy && declaredBy !== source ? `${source}, until ${declaredBy} sets them again` : source,
        }}
      />
    </Card>
  );
}
