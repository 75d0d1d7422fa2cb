// A million jobs that the last release of format 1 stored: how long a service takes to migrate them, in how much
// memory, and how long its liveness probe has to wait meanwhile.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { releasedFolder } from '../../dev/released.mjs';
import { withSetting } from '../../dev/servers/index.mjs';
import { clock, launch, payload, repeat } from '../measure.mjs';

const BATCH = 1000;
const PROBE_EVERY_MS = 100;
/** The startup probe's `timeoutSeconds` in manifests/base/deployment.yaml. */
const PROBE_TIMEOUT_MS = 2000;

export async function run({ stores, runs, scaled, withStore, report }) {
  const jobs = scaled(1_000_000);
  for (const store of stores) {
    const results = await repeat(runs, () => withStore(store, (url) => fill(url, jobs).then(() => migrate(url, jobs))));
    const row = (name, unit, pick, target) => report({ store, name, unit, values: results.map(pick), ...target });
    row(`migrating ${jobs.toLocaleString('en-US')} jobs from format 1`, 's', ({ durationMs }) => durationMs / 1000);
    row("the service's peak memory meanwhile", 'MB', ({ peakMb }) => peakMb);
    row('the slowest liveness probe meanwhile', 'ms', ({ probeMs }) => probeMs, { atMost: PROBE_TIMEOUT_MS });
  }
}

/** A quarter of the jobs have one of 1,000 keys, and another quarter are delayed. */
async function fill(url, jobs) {
  const { connect } = await import(join(releasedFolder(), 'dist/index.js'));
  // The release of format 1 does not ask a MySQL server for its public key unless the URL allows it.
  const store = url.startsWith('mysql:') ? withSetting(url, 'allowPublicKeyRetrieval', 'true') : url;
  const crew = await connect({ store });
  try {
    for (let from = 0; from < jobs; from += BATCH) {
      const kind = (from / BATCH) % 4;
      const job = (_, at) => ({
        task: 'noop',
        input: payload(from + at),
        ...(kind === 0 && { key: `k${at}` }),
        ...(kind === 1 && { delay: '1d' }),
      });
      await crew.enqueueMany(Array.from({ length: Math.min(BATCH, jobs - from) }, job));
    }
  } finally {
    await crew.close();
  }
}

async function migrate(url, jobs) {
  const service = launch('migrating-service.mjs', [url]);
  try {
    const origin = await service.next();
    let [isReady, probeMs] = [false, 0];
    const probe = async () => {
      for (; !isReady; await sleep(PROBE_EVERY_MS)) {
        const start = clock();
        const response = await fetch(`${origin}/livez`);
        await response.text();
        if (!response.ok) throw new Error(`/livez answered ${response.status} during the migration`);
        probeMs = Math.max(probeMs, clock() - start);
      }
    };
    const [result] = await Promise.all([service.next().finally(() => (isReady = true)), probe()]);
    if (result.jobs !== jobs)
      throw new Error(`${jobs} jobs were stored, but ${result.jobs} are there after the migration`);
    return { ...result, probeMs };
  } finally {
    await service.end();
  }
}
