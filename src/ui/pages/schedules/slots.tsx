import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { JobView } from '../../../model/job/view.js';
import type { ScheduleView, SlotView } from '../../../model/schedule/spec.js';
import { encodePath } from '../../data/api.js';
import { formatDateTime, pluralize, truncate } from '../../data/format.js';
import { useResource } from '../../data/live.js';
import { link } from '../../data/route.js';
import { hasPermission } from '../../data/session.js';
import { JobError } from '../../components/job-error.js';
import { Card, Empty } from '../../components/layout.js';
import { Table } from '../../components/table.js';
import { ResourceLink, State } from '../../components/values.js';

const REASONS: Record<NonNullable<SlotView['reason']>, string> = {
  overlap: 'The one before had not ended',
  paused: 'The schedule was paused',
  stopped: 'The scheduler was stopped',
  missed: 'Nothing was running to fire it',
  queueFull: 'The queue was full',
};

/**
 * Draws recent slots as bars, oldest on the left. A failure is also taller and a skip shorter, so that colour is not
 * the only sign.
 */
export function RecentSlotBars({
  schedule: { recent, timezone },
  length,
}: {
  schedule: ScheduleView;
  length: number;
}): VNode {
  const failed = recent.filter(({ state }) => state === 'failed').length;
  return (
    <span class="strip" role="img" aria-label={`${pluralize(recent.length, 'recent slot')}, of which ${failed} failed`}>
      {Array.from({ length }, (_, index) => {
        const slot = recent[length - 1 - index];
        const title = slot && `${formatDateTime(slot.scheduledFor, timezone)}: ${slot.state}`;
        return <i key={index} data-tone={slot?.state} title={title} />;
      })}
    </span>
  );
}

export function Slots({ schedule }: { schedule: ScheduleView }): VNode {
  const { name, recent, timezone } = schedule;
  const section = schedule.run ? 'runs' : 'jobs';
  return (
    <Card
      title="Recent slots"
      actions={hasPermission(`${section}:read`) && <a href={link(`/${section}`, { schedule: name })}>Its {section}</a>}
    >
      {recent.length > 0 && (
        <div class="padded">
          <RecentSlotBars schedule={schedule} length={Math.max(50, recent.length)} />
        </div>
      )}
      <Table
        label="Slots"
        items={recent}
        keyOf={(slot) => slot.jobId ?? slot.runId ?? `${slot.scheduledFor} ${slot.manual}`}
        empty={<Empty title="It has not fired yet" />}
        columns={[
          { title: 'Slot', kind: 'wide wrap', cell: (slot) => <Slot slot={slot} timezone={timezone} /> },
          { title: 'State', kind: 'number', cell: ({ state }) => <State state={state} /> },
        ]}
      />
    </Card>
  );
}

function Slot({ slot, timezone }: { slot: SlotView; timezone: string }): VNode {
  const { jobId, runId, reason, manual, error, skippedSince } = slot;
  const [id, time] = [jobId ?? runId, formatDateTime(slot.scheduledFor, timezone)];
  const section = jobId === null ? 'runs' : 'jobs';
  const notes = [
    manual && `By ${manual}`,
    reason && REASONS[reason],
    skippedSince && `This stands for every slot since ${formatDateTime(skippedSince, timezone)}`,
  ];
  const isReadable = id !== null && hasPermission(`${section}:read`);
  return (
    <>
      {id === null ? (
        time
      ) : (
        <ResourceLink to={section} name={id}>
          {time}
        </ResourceLink>
      )}
      <small class="block muted">{notes.filter(Boolean).join('. ')}</small>
      {error && <SlotError error={error} source={isReadable ? encodePath`/${section}/${id}` : undefined} />}
    </>
  );
}

/** A slot keeps only the start of its error. The whole is read from its job or run, for as long as that exists. */
function SlotError({ error, source }: { error: NonNullable<SlotView['error']>; source: string | undefined }): VNode {
  const [isOpen, setOpen] = useState(false);
  const current = useResource<Pick<JobView, 'error'>>(isOpen ? source : undefined, 60_000).data?.error;
  // A job that was retried by hand may have another error by now.
  const isSame = current?.name === error.name && current.message.startsWith(error.message.slice(0, 100));
  return (
    <details onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary class="error">{isOpen ? 'Error' : truncate(`${error.name}: ${error.message}`, 90)}</summary>
      {isOpen && <JobError error={isSame ? current : error} />}
    </details>
  );
}
