import type { VNode } from 'preact';
import type { ScheduleView } from '../../../model/schedule/spec.js';
import { useList } from '../../data/live.js';
import { linkWith, route } from '../../data/route.js';
import { hasPermission } from '../../data/session.js';
import { Card, Empty, Heading, Loaded } from '../../components/layout.js';
import { Pager, Table } from '../../components/table.js';
import { ResourceLink, State, RelativeTime } from '../../components/values.js';
import { TriggerAndPause } from './schedule-buttons.js';
import { NextSlot } from './schedule-status.js';
import { RecentSlotBars } from './slots.js';

export function Schedules(): VNode {
  const { cursor, prefix } = route.value.query;
  const search = (
    <input
      type="search"
      aria-label="Name starts with"
      placeholder="Name starts with…"
      defaultValue={prefix}
      onInput={(event) => location.replace(linkWith({ prefix: event.currentTarget.value }))}
    />
  );
  return (
    <>
      <Heading
        title="Schedules"
        actions={
          <>
            {search}
            {hasPermission('schedules:write') && (
              <a class="button primary" href="#/schedule-editor">
                New schedule
              </a>
            )}
          </>
        }
      >
        Jobs and runs that the clock starts
      </Heading>
      <Card>
        <Loaded live={useList<ScheduleView>('/schedules', { query: { cursor, prefix }, count: 100 })}>
          {(page) => (
            <>
              <Table
                label="Schedules"
                items={page.items}
                keyOf={({ name }) => name}
                empty={
                  <Empty title={prefix ? 'No schedule matches' : 'No schedules yet'}>
                    A schedule makes a job or a run at each slot of a cron expression or an interval.
                  </Empty>
                }
                columns={[
                  {
                    title: 'Schedule',
                    kind: 'wide',
                    cell: ({ name, description, unknown }) => (
                      <>
                        <span class="line">
                          <ResourceLink to="schedules" name={name} />
                        </span>
                        <small class="line muted">{description}</small>
                        {unknown && <State state="failed" label={`unknown ${unknown}`} />}
                      </>
                    ),
                  },
                  { title: 'Starts', kind: 'minor', cell: ({ job, run }) => <code>{job?.task ?? run?.workflow}</code> },
                  { title: 'Recent slots', cell: (schedule) => <RecentSlotBars schedule={schedule} length={10} /> },
                  {
                    title: 'Last success',
                    kind: 'number minor',
                    cell: ({ lastSuccessAt }) => <RelativeTime time={lastSuccessAt} />,
                  },
                  {
                    title: 'Next',
                    kind: 'number',
                    cell: (schedule) => <NextSlot schedule={schedule} />,
                  },
                  {
                    title: '',
                    kind: 'number minor',
                    cell: (schedule) => <TriggerAndPause kind="small" schedule={schedule} />,
                  },
                ]}
              />
              <Pager page={page} />
            </>
          )}
        </Loaded>
      </Card>
    </>
  );
}
