import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import {
  freePort,
  HOST,
  makeCertificate,
  PASSWORD,
  startMariaDb,
  startPgBouncer,
  startPostgres,
  startProxy,
} from '../../../dev/servers/index.mjs';
import { describeWith } from '../../support/programs.js';
import { eachStore } from '../../support/stores.js';
import { countsOf, put, record, times, type StoreHarness } from '../conformance/harness.js';
import { collectHints, harnessAt, stopAfterTest } from '../helpers.js';
import { connectDirectly } from './helpers.js';

async function expectHint(harness: StoreHarness, heard: string[], kind: string): Promise<void> {
  await harness.apply({ records: [put(record('r', { kind }))] });
  await expect.poll(() => heard).toContain(`record:${kind}`);
}

describe.each(['postgres', 'mysql'])('a %s URL', (scheme) => {
  it.each([
    'user:s3cret@PLACE/db',
    'user@PLACE/db?password=s3cret',
    'user:s3cret@PLACE/db?poolsize=many',
    'user:s3cret@PLACE:port/db',
    'PLACE/s3cret@PLACE/db',
    'PLACE?s3cret@PLACE/db',
    'PLACE#s3cret@PLACE/db',
  ])('is refused without its password: %s', async (rest) => {
    const url = `${scheme}://${rest.replaceAll('PLACE', `${HOST}:${await freePort()}`)}`;
    const error: unknown = await harnessAt(url).catch((cause: unknown) => cause);
    expect(error).toMatchObject({ name: 'RoadcrewError' });
    expect(inspect(error, { depth: 9 })).not.toContain('s3cret');
  });
});

eachStore(
  (store) => {
    it('a wrong password is refused without being shown', async () => {
      const error: unknown = await harnessAt((await store.url()).replace(PASSWORD, 's3cret')).catch((cause) => cause);
      expect(error).toMatchObject({ message: expect.stringMatching(/authentication failed|Access denied/) });
      expect(inspect(error, { depth: 9 })).not.toContain('s3cret');
    });

    it('calls share the connections that poolSize allows', async () => {
      const url = await store.url();
      const proxy = await stopAfterTest(startProxy({ url, port: Number(new URL(url).port) }));
      const harness = await harnessAt(`${proxy.url}&pool_size=2`);
      await Promise.all(times(30, () => harness.add()));
      expect(proxy.counts.connections).toBe(2);
    });

    it('calls that queue behind silent connections all fail, and the next gets a new one', async () => {
      const url = await store.url();
      const proxy = await stopAfterTest(startProxy({ url, port: Number(new URL(url).port) }));
      const harness = await harnessAt(`${proxy.url}&poolSize=2&timeout=2s`);
      await Promise.all(times(4, () => harness.add()));
      proxy.stall();
      const calls = await Promise.allSettled(times(50, () => harness.store.ping()));
      const reason = { code: 'unavailable', message: expect.stringContaining('did not answer') };
      expect(calls).toMatchObject(times(50, () => ({ reason })));
      proxy.heal({ resume: false });
      await expect.poll(() => harness.counts()).toEqual(countsOf({ queued: 4 }));
    });

    it('a process that goes silent inside a claim does not keep its locks', async () => {
      const harness = await harnessAt(await store.url());
      await harness.limit({ concurrency: 5 });
      await harness.add();
      const proxy = await stopAfterTest(startProxy({ url: harness.url, port: Number(new URL(harness.url).port) }));
      const frozen = await harness.open(`${proxy.url}&timeout=2s`);
      proxy.dropReplies({ matching: /last_turn/, silently: true });
      await expect(frozen.claim(harness.request())).rejects.toMatchObject({ code: 'unavailable' });
      expect(proxy.counts.droppedReplies).toBe(1);
      await expect.poll(() => harness.take(), { timeout: 40_000 }).toMatchObject([{ attempt: 1 }]);
    });
  },
  ['postgres', 'mariadb'],
);

eachStore(
  (store) => {
    it('hints go on when the LISTEN connection is terminated, and it comes back', async () => {
      const url = await store.url();
      const harness = await harnessAt(url);
      const name = new URL(url).searchParams.get('prefix');
      const heard = collectHints(await harness.open(`${url}&application_name=${name}`));
      const { query } = await connectDirectly(url);
      const listeners = async () =>
        (
          await query(`select pid from pg_stat_activity where application_name = '${name}' and query ~ '^listen'`)
        ).flat();
      await expect.poll(listeners).toHaveLength(1);
      const [pid] = await listeners();

      expect(await query(`select pg_terminate_backend(${Number(pid)})`)).toEqual([[true]]);
      await expectHint(harness, heard, 'meanwhile');
      await expect.poll(async () => (await listeners()).filter((other) => other !== pid)).toHaveLength(1);
      // The hints table knows nothing of this one.
      await expect
        .poll(async () => {
          await query(`select pg_notify('${name}_hints', 'other record:notified')`);
          return heard;
        })
        .toContain('record:notified');
    });

    it('a hint that reaches the table just after the listener has stopped polling it is still heard', async () => {
      const { store: listening, url } = await harnessAt(await store.url());
      const { query } = await connectDirectly(url);
      const { hints } = listening.database;
      const notify = hints.notify.bind(hints);
      let probes = 0;
      hints.notify = async (channel, payload) => {
        const isSecondProbe = channel.startsWith('roadcrew_probe_') && ++probes === 2;
        if (isSecondProbe) await query(`insert into {hints} (name, version) values ('record:late', 1)`);
        return notify(channel, payload);
      };
      const heard = collectHints(listening);
      await expect.poll(() => heard).toContain('record:late');
    });

    it('tables go in the schema that the URL names', async () => {
      const url = await store.url();
      const schema = new URL(url).searchParams.get('prefix');
      await (await harnessAt(`${url}&schema=${schema}`)).add();
      expect(await (await connectDirectly(url)).query(`select task from ${schema}.{jobs}`)).toEqual([['t']]);
    });
  },
  ['postgres'],
);

describeWith(['postgres', 'pgbouncer'], 'behind PgBouncer in transaction mode', () => {
  it('replicas migrate, claim within limits, hear hints and join transactions', async () => {
    const postgres = await stopAfterTest(startPostgres({ fast: true }));
    const { url } = await stopAfterTest(startPgBouncer(postgres, { settings: { default_pool_size: 3 } }));
    const [harness] = await Promise.all([harnessAt(url), harnessAt(url), harnessAt(url)]);
    const stores = await harness.threeConnections();
    const heard = collectHints(stores[1]!);
    await harness.limit({ keyConcurrency: 2 });
    await harness.addAll(times(60, (at) => ({ key: at < 20 ? '' : `k${at % 4}` })));
    expect(await harness.race(stores)).toHaveLength(28);
    await expectHint(harness, heard, 'pooled');
    await expectHint(await harnessAt(postgres.url), heard, 'direct');

    const { tx, query } = await connectDirectly(url);
    await query('begin');
    await harness.store.commit([{ inserts: [harness.job()] }], { tx });
    await query('commit');
    await harness.sweep();
    expect(await harness.counts()).toEqual(countsOf({ running: 28, queued: 33 }));
    // Nothing of the store's settings has stuck to the pooler's connections.
    expect(await query('show enable_seqscan')).toEqual([['on']]);
  });
});

describe.each([
  { program: 'postgres', start: startPostgres, risk: /fsync is off/ },
  { program: 'mariadbd', start: startMariaDb, risk: /innodb_flush_log_at_trx_commit is 2/ },
])('a private $program', ({ program, start, risk }) => {
  describeWith([program, 'openssl'], 'that demands TLS', () => {
    it('is reached only as sslmode allows, has its risks named, and may restart', async () => {
      const server = await stopAfterTest(start({ fast: true, tls: true }));
      const base = server.url.split('?')[0]!;
      const trusting = (file: string) => `${base}?sslmode=verify-full&sslrootcert=${encodeURIComponent(file)}`;
      await expect(harnessAt(`${base}?sslmode=disable`)).rejects.toMatchObject({ code: 'unavailable' });
      await expect(harnessAt(trusting((await makeCertificate()).certFile))).rejects.toThrow(/certificate/);
      await harnessAt(`${base}?sslmode=require`);

      const harness = await harnessAt(trusting(server.certificate!.certFile));
      expect(harness.store.warnings).toEqual([expect.stringMatching(risk)]);
      const job = await harness.add();
      await server.restart();
      await expect.poll(() => harness.get(job.id)).toEqual(job);
    }, 180_000);
  });
});
