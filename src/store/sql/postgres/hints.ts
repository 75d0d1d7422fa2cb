import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../../lib/errors.js';
import type { Logger } from '../../../lib/logger.js';
import type { Hint } from '../../port.js';
import type { HintChannel, SqlSession } from '../database.js';
import { HintCodec } from '../hint-codec.js';
import type { ServerDatabase } from '../server/database.js';
import { HintTable } from '../server/hint-table.js';
import { HintBatcher } from '../server/hint-batcher.js';
import type { PostgresConnection } from './connection.js';
import { PostgresSession, quoteName } from './session.js';

/** A commit that notifies takes a server-wide lock, so notifications are merged and sent outside other transactions. */
const NOTIFY_GAP_MS = 2;
const NOTIFY = 'select pg_notify(?, ?)';
const TABLE_GAP_MS = 100;
const PROBE_EVERY_MS = 3000;
const RETRY_MS = 1000;
const MAX_RETRY_MS = 30_000;

/**
 * Carries hints with NOTIFY. A listener checks that it receives them by notifying itself every few seconds. While that
 * check fails, or behind a pooler, it polls the table `hints`, which senders always update too.
 */
export class PostgresHints implements HintChannel {
  private readonly codec = new HintCodec();
  private readonly table: HintTable;
  private readonly outbox: HintBatcher;
  private readonly closed = new AbortController();
  private connection: PostgresConnection | undefined;

  constructor(
    private readonly database: ServerDatabase,
    private readonly channel: string,
    private readonly connect: () => Promise<PostgresConnection>,
    private readonly log: Logger,
  ) {
    this.table = new HintTable(database, TABLE_GAP_MS, log);
    this.outbox = new HintBatcher((hints) => this.notify(channel, this.codec.encode(hints)), NOTIFY_GAP_MS, log);
  }

  publish(hints: ReadonlySet<Hint>, isSent = false): void {
    if (!isSent) this.outbox.add(hints);
    this.table.publish(hints);
  }

  /** A pooler may take the server's connection away at the COMMIT, so there nothing follows one. */
  sendAfterCommit(session: SqlSession, hints: ReadonlySet<Hint>): boolean {
    if (!(session instanceof PostgresSession && session.isDirect)) return false;
    return this.outbox.sendNow(() => session.run(NOTIFY, [this.channel, this.codec.encode(hints)]));
  }

  listen(listener: (hint: Hint) => void): void {
    void this.keepListening(listener);
  }

  async close(): Promise<void> {
    this.closed.abort();
    this.connection?.end();
    await Promise.all([this.outbox.flush(), this.table.close()]);
  }

  private async notify(channel: string, payload: string): Promise<void> {
    await this.database.withConnection(({ session }) => session.run(NOTIFY, [channel, payload]));
  }

  private async keepListening(listener: (hint: Hint) => void): Promise<void> {
    const { signal } = this.closed;
    for (let pauseMs = RETRY_MS; !signal.aborted; pauseMs = Math.min(2 * pauseMs, MAX_RETRY_MS)) {
      this.table.listen(listener);
      try {
        const connection = (this.connection = await this.connect());
        // LISTEN would stay on a server connection that the pooler gives to someone else.
        if (connection.isPooled || signal.aborted) return connection.end();
        await this.listenOn(connection, listener, () => (pauseMs = RETRY_MS));
      } catch (error) {
        this.connection?.watchdog.fail(new Error(messageOf(error)));
        if (signal.aborted) return;
        this.log.debug({ error: messageOf(error) }, 'cannot listen for hints, so polling for them');
      }
      this.table.listen(listener);
      await sleep(pauseMs, undefined, { ref: false });
    }
  }

  /** Listens until the connection fails or a probe does not arrive, and then rejects. */
  private async listenOn(
    connection: PostgresConnection,
    listener: (hint: Hint) => void,
    onProbeReceived: () => void,
  ): Promise<void> {
    const probe = `roadcrew_probe_${randomBytes(8).toString('hex')}`;
    let onProbe = (): void => undefined;
    connection.client.on('notification', ({ channel, payload = '' }) => {
      if (channel === probe) onProbe();
      else for (const hint of this.codec.decode(payload)) listener(hint);
    });
    await connection.session.run(`listen ${quoteName(this.channel)}; listen ${probe}`);
    for (let probes = 1; ; probes++) {
      const received = new Promise<void>((resolve) => (onProbe = resolve));
      await this.notify(probe, '');
      await connection.watchdog.awaitReply(received);
      onProbeReceived();
      this.table.stopListening();
      // A hint that was notified before the LISTEN is only in the table. Its sender may write it there a moment later,
      // so the table is read once more after the second probe.
      if (probes <= 2) await this.table.poll(listener);
      await connection.watchdog.idleFor(PROBE_EVERY_MS);
    }
  }
}
