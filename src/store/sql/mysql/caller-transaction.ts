import { randomUUID } from 'node:crypto';
import type { ResultSetHeader } from 'mysql2';
import type { Connection } from 'mysql2/promise';
import { invalid } from '../../../lib/errors.js';
import type { SqlExecutor } from '../../orm-transaction.js';
import { ExecutorConnection, noTransactionError, otherDatabaseError } from '../commit/caller-connection.js';
import type { SessionCallback } from '../database.js';
import { NO_SUCH_TABLE } from './errors.js';
import { errnoOf, MysqlSession, ROW_OPTIONS, type MysqlReply, type MysqlDialect } from './session.js';

const IN_TRANSACTION = 1;
const AUTOCOMMIT = 2;
const UNKNOWN_DATABASE = 1049;
const NO_SUCH_SAVEPOINT = 1305;
const OUT_OF_RANGE = 1690;

/**
 * Runs `work` on the caller's connection. It first inserts a marker row, and each write applies only while that row
 * exists. If the caller rolls back meanwhile the marker goes too, and the remaining writes cannot commit on their own.
 */
export async function joinTransaction<Result>(
  tx: unknown,
  dialect: MysqlDialect,
  location: string,
  work: SessionCallback<Result>,
): Promise<Result> {
  const { send, isInTransaction } = tx instanceof ExecutorConnection ? throughExecutor(tx.executor) : throughDriver(tx);
  const meta = dialect.parts('{meta}').join('');
  const marker = `'tx ${randomUUID()}'`;
  const removeMarker = (): Promise<MysqlReply> => send(`delete from ${meta} where name = ${marker}`);
  const [header] = await send(`insert into ${meta} (name, version) values (${marker}, 0)`).catch((error: unknown) => {
    throw [NO_SUCH_TABLE, UNKNOWN_DATABASE].includes(errnoOf(error)) ? otherDatabaseError(location) : error;
  });
  const isNotRolledBack = `exists (select 1 from ${meta} where name = ${marker})`;
  let result: Result;
  try {
    if (!(await isInTransaction(header as ResultSetHeader))) throw noTransactionError();
    result = await work(new MysqlSession({ send, sendDeferred: send, isNotRolledBack }, dialect));
  } catch (error) {
    await Promise.allSettled([removeMarker()]);
    throw errnoOf(error) === OUT_OF_RANGE ? invalid(['tx'], 'was rolled back before the write had finished') : error;
  }
  await removeMarker();
  return result;
}

interface CallerSender {
  send: (sql: string) => Promise<MysqlReply>;
  /** Gets the reply to a write that has just been sent. */
  isInTransaction: (header: ResultSetHeader) => boolean | Promise<boolean>;
}

/** Recognises a connection by its shape, since the caller may have its own copy of the driver. A pool is refused. */
function throughDriver(tx: unknown): CallerSender {
  if (typeof tx !== 'object' || tx === null || !('beginTransaction' in tx) || 'getConnection' in tx) {
    const reason = "must be a mysql2 connection, such as pool.getConnection() gives, or an ORM's transaction";
    throw invalid(['tx'], `${reason} from roadcrew/tx`);
  }
  const callbacks = tx as { promise?: () => Connection };
  const connection = callbacks.promise ? callbacks.promise() : (tx as Connection);
  const options = { ...ROW_OPTIONS, nestTables: false, namedPlaceholders: false, typeCast: true };
  return {
    send: async (sql) => connection.query<ResultSetHeader>({ ...options, sql }),
    isInTransaction: ({ serverStatus }) => (serverStatus & (IN_TRANSACTION | AUTOCOMMIT)) !== AUTOCOMMIT,
  };
}

function throughExecutor(executor: SqlExecutor): CallerSender {
  return {
    async send(sql) {
      if (/^[\s(]*select\b/.test(sql)) return [(await executor.query(sql, [])).map((row) => row.map(toValue)), []];
      return [{ affectedRows: await executor.execute(sql, []) } as ResultSetHeader, undefined];
    },
    async isInTransaction() {
      if (executor.provesTransaction) return true;
      try {
        await executor.execute('savepoint roadcrew', []);
        await executor.execute('release savepoint roadcrew', []);
        return true;
      } catch (error) {
        if (errnoOf(error) === NO_SUCH_SAVEPOINT) return false;
        throw error;
      }
    },
  };
}

/** Names are stored as bytes. A tool may give a number as a bigint, as digits, or as an object that prints as digits. */
function toValue(cell: unknown): unknown {
  if (ArrayBuffer.isView(cell)) return Buffer.from(cell as Uint8Array).toString();
  return /^-?\d{1,16}$/.test(String(cell)) ? Number(cell) : cell;
}
