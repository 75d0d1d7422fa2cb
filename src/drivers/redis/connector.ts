import { isIP } from 'node:net';
import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import type { ConnectionOptions } from 'node:tls';
import type { RedisOptions } from 'ioredis';
import type { RedisAddress, RedisEndpoint } from './url.js';
import { loadTlsFiles } from '../tls-files.js';
import { messageOf } from '../../lib/errors.js';
import { fetchCredentials, type Credentials, type CredentialsProvider } from '../credentials.js';
import { RedisConnection } from './connection.js';

type SlotRange = [from: number, to: number, ...nodes: [host: string | null, port: number][]];

/** The options that all connections of one attempt share. */
type Login = Pick<RedisOptions, 'username' | 'password' | 'db' | 'family'> & { tls?: ConnectionOptions };

/** Finds the server that holds the store now, and connects to it. */
export class RedisConnector {
  /** The cluster's last known nodes, so that it can still be found when every seed is gone. */
  private nodes: RedisEndpoint[] = [];
  private attempts = 0;

  constructor(
    private readonly address: RedisAddress,
    /** Any key of the store. They all have the same hash slot. */
    private readonly key: string,
    private readonly credentials: CredentialsProvider | undefined,
  ) {}

  async connect(): Promise<RedisConnection> {
    const login = await this.readLogin();
    const deadline = performance.now() + this.address.timeoutMs;
    const options = await this.locate(login);
    const connection = new RedisConnection(options, this.address.timeoutMs);
    const late = new Error(`no answer in ${this.address.timeoutMs} ms`);
    // Finding the server counts against the time for reaching it.
    const leftMs = Math.max(0, deadline - performance.now());
    const timer = this.nodes.length > 0 ? setTimeout(() => connection.end(late), leftMs) : undefined;
    try {
      await connection.connect();
      return connection;
    } catch (error) {
      connection.end();
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  /** Gets the password and the certificates afresh, since either may have been rotated. */
  private async readLogin(): Promise<Login> {
    const { db, family, tls } = this.address;
    const { user: username = this.address.username, password = this.address.password } = await this.askForCredentials();
    try {
      return { username, password, db, family, tls: tls && loadTlsFiles(tls, []) };
    } catch (error) {
      // The file was readable on opening, so this is an outage and not a wrong URL.
      throw new Error(messageOf(error), { cause: error });
    }
  }

  private async askForCredentials(): Promise<Credentials> {
    const { timeoutMs } = this.address;
    try {
      return await fetchCredentials(this.credentials, timeoutMs, `no answer in ${timeoutMs} ms`);
    } catch (error) {
      throw new Error(`its password could not be obtained: ${messageOf(error)}`, { cause: error });
    }
  }

  private async locate(login: Login): Promise<RedisOptions> {
    const { topology, endpoints, name } = this.address;
    switch (topology) {
      case 'standalone':
        return optionsFor(endpoints[0] as RedisEndpoint, login);
      case 'unix':
        return { ...login, path: name };
      case 'sentinel':
        return this.sentinelOptions(login);
      case 'cluster':
        return optionsFor(await this.findSlotOwner(login), login);
    }
  }

  private sentinelOptions(login: Login): RedisOptions {
    const { endpoints, name, sentinelUsername, sentinelPassword } = this.address;
    // Each attempt starts at another sentinel, so that a silent or outdated one cannot block every attempt.
    const first = this.attempts++ % endpoints.length;
    const sentinelTimeoutMs = Math.ceil(this.address.timeoutMs / 3);
    return {
      sentinels: [...endpoints.slice(first), ...endpoints.slice(0, first)].map((endpoint) => ({ ...endpoint })),
      name,
      ...login,
      sentinelUsername,
      sentinelPassword,
      sentinelTLS: login.tls,
      enableTLSForSentinelMode: login.tls !== undefined,
      sentinelCommandTimeout: sentinelTimeoutMs,
      connectTimeout: sentinelTimeoutMs,
      // A replaced master accepts writes for some seconds, and they are lost. This disconnects from it at once.
      failoverDetector: true,
      sentinelReconnectStrategy: () => 5000,
    };
  }

  /** The store lives in one slot, so it needs only that slot's master and none of a cluster client's routing. */
  private async findSlotOwner(login: Login): Promise<RedisEndpoint> {
    const known = new Map(
      [...this.address.endpoints, ...this.nodes].map((node) => [`${node.host}:${node.port}`, node]),
    );
    const asked: RedisConnection[] = [];
    try {
      return await Promise.any(
        [...known.values()].map((node) => {
          const connection = new RedisConnection(optionsFor(node, login), this.address.timeoutMs);
          asked.push(connection);
          return this.askForOwner(connection, node);
        }),
      );
    } catch (error) {
      throw error instanceof AggregateError ? error.errors[0] : error;
    } finally {
      for (const connection of asked) connection.end();
    }
  }

  private async askForOwner(connection: RedisConnection, asked: RedisEndpoint): Promise<RedisEndpoint> {
    await connection.connect();
    const [slot, ranges] = (await Promise.all([
      connection.call('cluster', ['keyslot', this.key]),
      connection.call('cluster', ['slots']),
    ])) as [number, SlotRange[]];
    const nodesOf = ([, , ...nodes]: SlotRange): RedisEndpoint[] =>
      nodes.map(([host, port]) => ({ host: host || asked.host, port }));
    const [owner] = ranges.filter(([from, to]) => from <= slot && slot <= to).flatMap(nodesOf);
    if (!owner) throw new Error(`no node of the cluster serves slot ${slot}`);
    this.nodes = [owner, ...ranges.flatMap(nodesOf).slice(0, 8)];
    return owner;
  }
}

function optionsFor({ host, port }: RedisEndpoint, { tls, ...login }: Login): RedisOptions {
  // Node sends no server name unless told to, and hosted services route by it.
  const servername = tls?.servername ?? (isIP(host) ? undefined : host);
  return { ...login, host, port, tls: tls && { ...tls, servername } };
}
