import { performance } from 'node:perf_hooks';
import type { Erasure } from '../../engine/erasure.js';
import type { FeatureInstance } from '../../engine/feature-hooks.js';
import type { Maintenance } from '../../engine/maintenance/maintenance.js';
import type { TenantCache } from '../../engine/registry/tenant-cache.js';
import type { StoreHealth } from '../../engine/store-health.js';
import type { TransitionEffect } from '../../engine/transitions/plan.js';
import { SECOND, toMillis, type Duration } from '../../lib/duration.js';
import { invalid } from '../../lib/errors.js';
import type { Caller, DefinitionSource } from '../../model/api/caller.js';
import type { StoredJob } from '../../model/job/stored-job.js';
import { parse } from '../../model/parsing/parse.js';
import type { AuditStamp } from '../../model/parsing/scalar-schemas.js';
import {
  provideOptionsSchema,
  type Provided,
  type ScheduleProvider,
  type SchedulesApi,
} from '../../model/schedule/api.js';
import { Schedule } from '../../model/schedule/state.js';
import { tenantPrefixOf } from '../../model/tenant/tenant.js';
import type { Store } from '../../store/port.js';
import type { DeclarationRegistry } from './declarations/declaration-registry.js';
import type { Declaration } from './declarations/declaration.js';
import { pollProvider } from './declarations/provider.js';
import type { ScheduleEraser } from './erasure.js';
import type { DueScheduleScanner } from './firing/due-schedule-scanner.js';
import type { FireObserver, ScheduleFirer } from './firing/schedule-firer.js';
import type { SlotOutcomeRecorder } from './firing/slot-outcomes.js';
import type { ScheduleRepository } from './schedule-repository.js';
import type { SchedulerControls } from './scheduler-controls.js';
import { nextRunOf } from './views.js';

/** One schedule's values for the metrics endpoint. Times are milliseconds since the epoch. */
export interface ScheduleGauge {
  name: string;
  lastSuccessAt: number | null;
  nextSlotAt: number | null;
  paused: boolean;
}

export interface OverdueState {
  isOverdue: boolean;
  /** The tenant that owns the schedule's name. */
  tenant: string | undefined;
}

interface SchedulesDependencies {
  store: Store;
  health: StoreHealth;
  tenants: TenantCache;
  repository: ScheduleRepository;
  controls: SchedulerControls;
  registry: DeclarationRegistry;
  outcomeRecorder: SlotOutcomeRecorder;
  firer: ScheduleFirer;
  scanner: DueScheduleScanner;
  firingLoop: Maintenance;
  eraser: ScheduleEraser;
  apiFor: (caller: Caller) => SchedulesApi;
  newDeclaration: (source: DefinitionSource) => Declaration;
}

/** What the rest of the process uses of the schedules feature. `feature.ts` builds one for each crew on a store. */
export class Schedules implements FeatureInstance {
  /** The settings that the `/scheduler` routes read and change. */
  readonly settings: Pick<SchedulerControls, 'get' | 'set' | 'reset'>;
  /** Whether each schedule was overdue at the last successful read of `gauges`. An outage leaves this as it was. */
  overdue: ReadonlyMap<string, OverdueState> = new Map();
  readonly transitionEffect: TransitionEffect;
  private readonly declared = new Map<DefinitionSource, Declaration>();
  private readonly provided = new Map<Declaration, Provided>();
  private lastGauges: { gauges: Promise<ScheduleGauge[]>; until: number } | undefined;

  constructor(private readonly deps: SchedulesDependencies) {
    const { controls } = deps;
    this.settings = { get: () => controls.get(), set: (value) => controls.set(value), reset: () => controls.reset() };
    this.transitionEffect = deps.outcomeRecorder;
  }

  as(caller: Caller): SchedulesApi {
    return this.deps.apiFor(caller);
  }

  /**
   * Starts firing schedules in the background, and returns a function that stops it. Firing goes on until every caller
   * has stopped it.
   */
  startFiring(): () => Promise<void> {
    return this.deps.firingLoop.start();
  }

  /** Fires everything that is due now, and retires what is no longer declared. Tests that move the clock use it. */
  async catchUp(): Promise<void> {
    for (const declaration of this.declarations()) await declaration.renew();
    for (const declaration of this.declarations()) await declaration.prune();
    await this.deps.scanner.drain();
  }

  /** Declares this replica's whole set of schedules for a source, by name. Call it again when the set changes. */
  async declare(source: DefinitionSource, set: Readonly<Record<string, unknown>>): Promise<void> {
    const declaration = this.declared.get(source) ?? this.deps.newDeclaration(source);
    this.declared.set(source, declaration);
    await declaration.set(set);
  }

  /** Retires schedules that were removed from a set while its replica was down, unless a live replica declares them. */
  withdraw(source: DefinitionSource, names: readonly string[]): Promise<void> {
    return this.deps.registry.withdraw(source, names);
  }

  /** Declares what a function returns, now and at an interval. Rejects, and stops, if the first answer fails. */
  async provide(provider: ScheduleProvider, options: { every?: Duration } = {}): Promise<Provided> {
    if (typeof provider !== 'function')
      throw invalid(['provider'], 'must be a function that returns schedules by name');
    const { every = '1m' } = parse(provideOptionsSchema, options, { library: true });
    const declaration = this.deps.newDeclaration('code');
    const polling = pollProvider(this.deps.health, declaration, provider, toMillis(every));
    const provided: Provided = {
      refresh: polling.refresh,
      stop: async () => {
        this.provided.delete(declaration);
        await polling.stop();
      },
    };
    this.provided.set(declaration, provided);
    try {
      await provided.refresh();
    } catch (error) {
      await provided.stop();
      throw error;
    }
    return provided;
  }

  /** Stops or starts the firing of schedules on every replica. */
  setStopped(isStopped: boolean, by = 'code'): Promise<void> {
    return this.deps.controls.setStopped(isStopped, by);
  }

  /** Returns who stopped the firing and when, or null if it is not stopped. */
  async stopped(): Promise<AuditStamp | null> {
    return (await this.deps.controls.status()).stoppedBy ?? null;
  }

  /**
   * Calls the observer for each regular slot that this process fires or skips. Returns a function that unsubscribes.
   */
  onFire(observer: FireObserver): () => void {
    this.deps.firer.observers.add(observer);
    return () => void this.deps.firer.observers.delete(observer);
  }

  /**
   * Reads every schedule for a metrics scrape. To bound the load that frequent scrapes put on the store, a result of
   * 100 schedules or more is reused for one millisecond per schedule, up to 10 seconds.
   */
  gauges(): Promise<ScheduleGauge[]> {
    if (this.lastGauges && performance.now() < this.lastGauges.until) return this.lastGauges.gauges;
    const read = { gauges: this.readGauges(), until: Infinity };
    read.gauges.then(
      ({ length }) => (read.until = length < 100 ? 0 : performance.now() + Math.min(length, 10 * SECOND)),
      // A failed read is not reused. Its error reaches the caller through the returned promise.
      () => (read.until = 0),
    );
    return (this.lastGauges = read).gauges;
  }

  eraseSources(erasure: Erasure): Promise<void> {
    return this.deps.eraser.eraseSchedules(erasure);
  }

  eraseJobs(jobs: readonly StoredJob[]): Promise<void> {
    return this.deps.eraser.eraseSlotErrors(jobs);
  }

  async stop(): Promise<void> {
    await Promise.all([...this.provided.values()].map((provided) => provided.stop()));
    await Promise.all([this.deps.firingLoop.close(), ...this.declarations().map((declaration) => declaration.close())]);
  }

  private declarations(): Declaration[] {
    return [...this.declared.values(), ...this.provided.keys()];
  }

  private async readGauges(): Promise<ScheduleGauge[]> {
    const gauges: ScheduleGauge[] = [];
    const overdue = new Map<string, OverdueState>();
    const tenants = await this.deps.tenants.readNames();
    const now = this.deps.store.now();
    for await (const { name, value, dueAt } of this.deps.repository.records.all(undefined, 1000)) {
      const schedule = new Schedule(name, value);
      if (schedule.isRetired) continue;
      const paused = value.pausedBy !== undefined;
      // With no backlog the record's due time is the next slot, which saves parsing the cron expression.
      const nextSlotAt = paused ? null : value.backlog.length === 0 ? dueAt : nextRunOf(schedule);
      gauges.push({ name, lastSuccessAt: value.lastSuccessAt ?? null, nextSlotAt, paused });
      const tenant = tenants.has(tenantPrefixOf(name) ?? '') ? tenantPrefixOf(name) : undefined;
      try {
        overdue.set(name, { isOverdue: schedule.isOverdue(now), tenant });
      } catch {
        // `isOverdue` parses the timing only once a slot is old enough. If that fails, the schedule cannot fire either.
        overdue.set(name, { isOverdue: true, tenant });
      }
    }
    this.overdue = overdue;
    return gauges;
  }
}
