// Private servers on free loopback ports, for tests and scripts. Each has `url`, `kill()`, `restart()` and `stop()`,
// and ends when the process that started it does.
import { join } from 'node:path';
import { startMariaDb, startMySql } from './mysql.mjs';
import { startPgBouncer, startPostgres } from './postgres.mjs';
import { tempFolder } from './process.mjs';
import { startCluster, startSentinel } from './redis-groups.mjs';
import { startRedis, startValkey } from './redis.mjs';

export { makeCertificate } from './certificate.mjs';
export { KUBE_PROGRAMS, startKube } from './kube.mjs';
export { startLatencyProxy } from './latency-proxy.mjs';
export { freePort, HOST, PASSWORD, startServer, tempFolder, waitFor } from './process.mjs';
export { startProxy } from './proxy.mjs';
export {
  startCluster,
  startMariaDb,
  startMySql,
  startPgBouncer,
  startPostgres,
  startRedis,
  startSentinel,
  startValkey,
};

/** Each kind of store: the programs that it needs, and how to start it. */
export const STORE_KINDS = {
  sqlite: { programs: [], start: startSqlite },
  postgres: { programs: ['postgres'], start: startPostgres },
  pgbouncer: { programs: ['postgres', 'pgbouncer'], start: startPooledPostgres },
  mariadb: { programs: ['mariadbd'], start: startMariaDb },
  mysql: { programs: ['mysqld'], start: startMySql },
  redis: { programs: ['redis-server'], start: startRedis },
  valkey: { programs: ['valkey-server'], start: startValkey },
  sentinel: { programs: ['redis-server'], start: startSentinel },
  cluster: { programs: ['redis-server'], start: startCluster },
};

export async function startStore(kind, options) {
  if (!Object.hasOwn(STORE_KINDS, kind)) {
    throw new Error(`there is no store "${kind}"; choose from ${Object.keys(STORE_KINDS).join(', ')}`);
  }
  return STORE_KINDS[kind].start(options);
}

/** Adds a setting to a store's URL. `URL` cannot do it, because it refuses a list of hosts. */
export function withSetting(url, name, value) {
  return `${url}${url.includes('?') ? '&' : '?'}${name}=${encodeURIComponent(value)}`;
}

/** The same server, as a store of its own. */
export function withPrefix(url, prefix) {
  return withSetting(url, 'prefix', prefix);
}

/** A file has no process to kill or restart. */
async function startSqlite() {
  const folder = tempFolder('sqlite');
  return { url: `sqlite:${join(folder.path, 'jobs.db')}`, folder: folder.path, stop: folder.remove };
}

async function startPooledPostgres(options) {
  const postgres = await startPostgres(options);
  const pooler = await startPgBouncer(postgres);
  return { ...pooler, stop: () => Promise.all([pooler.stop(), postgres.stop()]) };
}
