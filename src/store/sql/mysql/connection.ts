import { setImmediate, setTimeout } from 'node:timers';
import type { Connection, FieldPacket } from 'mysql2';
import { connectMysql, isAnySet, READ_ONLY_FLAGS } from '../../../drivers/sql/mysql.js';
import type { ConnectionRoute } from '../../../drivers/sql/routes.js';
import { GuardFailure, LockTimeoutError, type LimitsLock } from '../database.js';
import { IDLE_TIMEOUT_MS, type SqlConnection } from '../server/pool.js';
import { SocketWatchdog } from '../server/socket-watchdog.js';
import { idleTransactionTimeout } from '../settings.js';
import {
  DUPLICATE_ENTRY,
  errnoOf,
  MysqlSession,
  ROW_OPTIONS,
  type MysqlReply,
  type MysqlSender,
  type MysqlDialect,
} from './session.js';
import { StatementQueue } from './statement-queue.js';

const LOCK_WAIT_TIMEOUT = 1205;
const OUT_OF_RANGE = 1690;

export interface ConnectionSetup {
  location: string;
  timeoutMs: number;
  dialect: MysqlDialect;
}

const IDLE_TIMEOUT_SETTING = `wait_timeout = ${(3 * IDLE_TIMEOUT_MS) / 1000}`;

/** `/*M!` is read only by MariaDB, which in turn skips comments for MySQL 8. */
const SETTINGS = [
  `sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION'`,
  'autocommit = 1',
  'innodb_lock_wait_timeout = 1',
  IDLE_TIMEOUT_SETTING,
  'net_write_timeout = 10',
  // A claim collects the numbers of its jobs in one text.
  'group_concat_max_len = 16777216',
  // Either would turn a long list of keys into a scan of the table.
  'sql_safe_updates = 0 /*M!100301 , in_predicate_conversion_threshold = 0 */ /*!80000 , range_optimizer_max_mem_size = 0 */',
].join(', ');

/** One MySQL connection. The statements that are started in one tick are sent together. */
export class MysqlConnection implements SqlConnection, MysqlSender {
  readonly session: MysqlSession;
  readonly backendId: string;
  private readonly statements = new StatementQueue((statements) => this.query(statements));
  private inTransaction = false;

  private constructor(
    private readonly setup: ConnectionSetup,
    readonly watchdog: SocketWatchdog,
    readonly client: Connection,
  ) {
    client.on('error', (error: Error) => watchdog.fail(error));
    watchdog.socket.on('close', () => setImmediate(() => watchdog.fail(new Error('it closed the connection'))));
    this.session = new MysqlSession(this, setup.dialect);
    this.backendId = String(client.threadId);
  }

  static async open(setup: ConnectionSetup, route: ConnectionRoute): Promise<MysqlConnection> {
    const watchdog = new SocketWatchdog(setup.timeoutMs);
    try {
      const config = { charset: 'UTF8MB4_BIN', multipleStatements: true, trace: false };
      const connection = new MysqlConnection(
        setup,
        watchdog,
        await watchdog.awaitReply(connectMysql(route, watchdog.socket, config)),
      );
      connection.statements.defer(`set session ${SETTINGS}`, 'set session transaction isolation level read committed');
      // A connection keeps the packet limit that it starts with, so a change shows only on new connections.
      const [row] = await connection.session.all<[number]>('select @@max_allowed_packet');
      setup.dialect.maxPacket = connection.statements.maxPacket = row?.[0] ?? Infinity;
      return connection;
    } catch (error) {
      watchdog.fail(new Error('it could not be opened'));
      throw error;
    }
  }

  send(sql: string): Promise<MysqlReply> {
    return this.statements.send(sql);
  }

  async sendDeferred(sql: string): Promise<void> {
    this.statements.defer(sql);
  }

  private query(statements: readonly string[]): Promise<MysqlReply[]> {
    const replies = new Promise<MysqlReply[]>((resolve, reject) => {
      const sql = statements.join('; ');
      this.client.query({ ...ROW_OPTIONS, sql }, (error, result: unknown, fields?: unknown[]) => {
        if (error?.fatal) this.watchdog.fail(error);
        if (error) reject(this.translate(error));
        else if (statements.length === 1) resolve([[result, fields] as MysqlReply]);
        else resolve((result as MysqlReply[0][]).map((one, at) => [one, fields?.[at] as FieldPacket[] | undefined]));
      });
    });
    return this.watchdog.awaitReply(replies);
  }

  private translate(error: Error): Error {
    const errno = errnoOf(error);
    if (errno === DUPLICATE_ENTRY) return new GuardFailure('exists');
    if (errno === OUT_OF_RANGE && error.message.includes('~')) return new GuardFailure('stale');
    return errno === LOCK_WAIT_TIMEOUT ? new LockTimeoutError(this.setup.location) : error;
  }

  begin(limitsLock: LimitsLock): void {
    this.inTransaction = true;
    // MySQL has no timeout for idle transactions alone, so the idle timeout is shortened during each transaction.
    this.statements.defer(
      `set wait_timeout = ${Math.ceil(idleTransactionTimeout(this.setup.timeoutMs) / 1000)}`,
      'begin',
    );
    if (limitsLock === 'none') return;
    const lock = limitsLock === 'shared' ? 'lock in share mode' : 'for update';
    this.statements.defer(...this.setup.dialect.parts(`select 1 from {meta} where name = 'format' ${lock}`));
  }

  beginReads(): void {}

  commit(): Promise<void> {
    return this.finish('commit');
  }

  rollback(): Promise<void> {
    this.statements.discard(new Error('its transaction was rolled back'));
    return this.finish('rollback');
  }

  async touchHints(names: readonly string[]): Promise<void> {
    await this.session.upsert('hints', { name: names, version: 1 }, names.length, { version: 'add' });
  }

  async status(): Promise<{ time: number; isReadOnly: boolean }> {
    const [[time, ...flags]] = (await this.session.all(
      `select timestampdiff(microsecond, '1970-01-01', utc_timestamp(6)) div 1000, ${READ_ONLY_FLAGS}`,
    )) as [[number, ...unknown[]]];
    return { time, isReadOnly: isAnySet(flags) };
  }

  /**
   * No thread is killed, because after a restart or behind a proxy its id may belong to another client. An idle one is
   * not counted, since `wait_timeout` ends it.
   */
  async reclaimBackends(ids: readonly string[]): Promise<string[]> {
    const rows = await this.session.all<[number]>(
      `select id from information_schema.processlist
       where id in (?) and id <> connection_id() and db = database() and command <> 'Sleep' and time >= 1`,
      [ids.map(Number)],
    );
    return rows.map(([id]) => String(id));
  }

  end(): void {
    if (this.watchdog.fault) return;
    this.client.end();
    this.watchdog.socket.unref();
    setTimeout(() => this.watchdog.fail(new Error('it is closed')), this.setup.timeoutMs).unref();
  }

  private async finish(how: 'commit' | 'rollback'): Promise<void> {
    if (!this.inTransaction) return;
    this.statements.defer(how);
    await this.send(`set ${IDLE_TIMEOUT_SETTING}`);
    this.inTransaction = false;
  }
}
