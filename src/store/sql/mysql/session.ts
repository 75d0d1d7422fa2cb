import type { FieldPacket, ResultSetHeader } from 'mysql2';
import { RoadcrewError } from '../../../lib/errors.js';
import {
  GuardFailure,
  LockTimeoutError,
  queryGives,
  valueAt,
  isPerRow,
  type Columns,
  type DialectTraits,
  type InsertTracker,
  type UpsertRules,
  type SqlParam,
  type SqlSession,
  type SqlValue,
} from '../database.js';
import { flight, flightOver } from '../flight.js';
import { storedName, type Table } from '../schema.js';
import { assignAll, cacheByStatement, matchAll, mergeAll, expandPlaceholders } from '../dialect.js';

export const DUPLICATE_ENTRY = 1062;
/** MySQL's answer to `nowait`. MariaDB gives a lock wait timeout instead. */
const LOCK_NOWAIT = 3572;

/** MySQL's parser recurses over the parts of a union, so their number must be bounded. */
const MAX_UNIONS = 250;
const CHUNK_BYTES = 1024 * 1024;
/**
 * The server is silent during a statement, and a long silence counts as an outage. It answers after each statement of
 * a packet, so splitting a large insert keeps a slow server from looking dead. That costs no round trip, except on a
 * caller's connection, where each statement is sent alone.
 */
const MAX_INSERT_ROWS = 1000;

/** NEWDECIMAL and LONGLONG, which a caller's connection may give as text. */
const WIDE_NUMBERS = new Set([246, 8]);

/**
 * The options of each of the store's queries. By default mysql2 compiles a row parser for each list of column names,
 * and keeps 15,000 of them. A computed column is named by its text, with the values in it, so each claim would add one.
 */
export const ROW_OPTIONS = { rowsAsArray: true, disableEval: true } as const;

export type MysqlReply = [result: unknown[][] | ResultSetHeader, fields: FieldPacket[] | undefined];

/** How a session's statements reach the server. */
export interface MysqlSender {
  send(sql: string): Promise<MysqlReply>;
  /** May hold the statement back for the next `send`. */
  sendDeferred(sql: string): Promise<unknown>;
  /** Only a connection that pipelines has this. It must report a failed guard as a GuardFailure. */
  commit?(): Promise<void>;
  /** On a caller's connection, a condition that is false once the caller's transaction has rolled back. */
  readonly isNotRolledBack?: string;
}

/** What a session needs in order to write statements for its server. */
export interface MysqlDialect {
  /** Expands a statement's placeholders, and splits it at its parameters. */
  parts: (sql: string) => string[];
  maxPacket: number;
}

/** An upper bound on the bytes that the protocol adds to a statement. */
export const PACKET_OVERHEAD = 1024;

/** Refuses a statement that is too large. The server would drop the connection, which would look like an outage. */
export function checkPacketSize(sql: string, maxPacket: number): void {
  if (sql.length + PACKET_OVERHEAD < maxPacket) return;
  const reason = `a statement of ${sql.length} bytes is over the server's max_allowed_packet of ${maxPacket}`;
  throw new RoadcrewError('tooLarge', `${reason}; raise that setting, or store less`);
}

export function quoteName(name: string): string {
  return `\`${name.replaceAll('`', '``')}\``;
}

export function errnoOf(error: unknown): number {
  return error instanceof Error && 'errno' in error && typeof error.errno === 'number' ? error.errno : 0;
}

export function createTranslator(database: string, prefix: string): MysqlDialect['parts'] {
  const table = (name: Table, index: string | undefined, alias: string): string => {
    const hint = index === undefined ? '' : ` force index (${index === 'key' ? 'primary' : quoteName(index)})`;
    return `${quoteName(database)}.${quoteName(prefix + storedName(name))}${alias}${hint}`;
  };
  const lock = (skip: boolean): string => (skip ? 'for update skip locked' : 'for update');
  return cacheByStatement((sql) =>
    sql.split('?').map((part) => expandPlaceholders(part, { table, lock, subqueueLine: 'strand_line' })),
  );
}

const PLAIN = /^[ -&(-[\]-~]*$/;

/** Hex needs no escaping, so it means the same under any `sql_mode` and character set of a caller's connection. */
export function literal(param: SqlParam): string {
  if (typeof param === 'string') return PLAIN.test(param) ? `'${param}'` : `x'${Buffer.from(param).toString('hex')}'`;
  return isPerRow(param) ? param.map(literal).join(',') : String(param);
}

/** SqlSession for MySQL and MariaDB. Parameters are written into the statement as literals. */
export class MysqlSession implements SqlSession {
  readonly traits: DialectTraits;

  constructor(
    private readonly sender: MysqlSender,
    private readonly dialect: MysqlDialect,
    private readonly abortsOnGuards = false,
  ) {
    this.traits = {
      isSingleWriter: false,
      hasReturning: false,
      searchesByLists: true,
      hasCorrelatedRanges: false,
      isPipelined: sender.commit !== undefined,
    };
  }

  aborting(): SqlSession {
    return new MysqlSession(this.sender, this.dialect, true);
  }

  async commit(): Promise<void> {
    await this.sender.commit?.();
  }

  async expect(sql: string, params: readonly SqlParam[], expected: number): Promise<boolean> {
    if (!this.abortsOnGuards) return queryGives(this, sql, params, expected);
    await this.send(abortUnless(`coalesce((${this.fill(sql, params)}), 0)`, expected));
    return true;
  }

  async all<Row>(sql: string, params: readonly SqlParam[] = []): Promise<Row[]> {
    return toRows(await this.send(this.fill(sql, params)));
  }

  async run(sql: string, params: readonly SqlParam[] = []): Promise<number> {
    return affected(await this.send(this.fill(sql, params)));
  }

  async runDeferred(sql: string, params: readonly SqlParam[]): Promise<void> {
    await this.sender.sendDeferred(this.checked(this.fill(sql, params)));
  }

  async allForEach<Row>(sql: string, params: readonly SqlParam[], count: number): Promise<Row[][]> {
    const results = Array.from({ length: count }, (): Row[] => []);
    const query = (row: number): string => {
      const values = params.map((param) => valueAt(param, row));
      return `(select ${row}, ${this.fill(sql, values).slice('select'.length)})`;
    };
    await flightOver(this, chunks(count, this.chunkBytes, MAX_UNIONS, query), async (chunk) => {
      for (const row of toRows<SqlValue[]>(await this.send(chunk.join(' union all ')))) {
        results[row.shift() as number]?.push(row as Row);
      }
    });
    return results;
  }

  async avoidWaiting(sql: string, params: readonly SqlParam[]): Promise<boolean> {
    try {
      await this.all(`${sql} for update nowait`, params);
      return true;
    } catch (error) {
      if (error instanceof LockTimeoutError || errnoOf(error) === LOCK_NOWAIT) return false;
      throw error;
    }
  }

  async insert(table: Table, columns: Columns, count: number, tracker?: InsertTracker): Promise<boolean> {
    try {
      // A statement that fails inserts nothing, but those before it stand.
      await flightOver(this, this.insertions(table, columns, count), async ({ sql, rows }) => {
        await this.send(sql);
        for (let row = 0; tracker && row < rows; row++) {
          tracker.inserted.push(valueAt(columns[tracker.column] ?? null, tracker.inserted.length) as string);
        }
      });
      return true;
    } catch (error) {
      if (error instanceof GuardFailure || errnoOf(error) === DUPLICATE_ENTRY) return false;
      throw error;
    }
  }

  async insertDeferred(table: Table, columns: Columns, count: number): Promise<void> {
    await flightOver(this, this.insertions(table, columns, count), ({ sql }) =>
      this.sender.sendDeferred(this.checked(sql)),
    );
  }

  async upsert(table: Table, columns: Columns, count: number, merge: UpsertRules): Promise<void> {
    const clause = this.fill(mergeAll(table, merge, (name) => `values(${name})`, 'least'));
    await flightOver(this, this.insertions(table, columns, count), ({ sql }) =>
      this.send(`${sql} on duplicate key update ${clause}`),
    );
  }

  update(table: Table, where: Columns, set: Columns, count: number): Promise<number> {
    return this.matchRows(table, where, set, count);
  }

  remove(table: Table, where: Columns, count: number): Promise<number> {
    return this.matchRows(table, where, undefined, count);
  }

  /**
   * Updates rows, or deletes them if there is no `set`. It always goes through the primary key, because a scan would
   * wait for every row that an open transaction has inserted.
   */
  private async matchRows(table: Table, where: Columns, set: Columns | undefined, count: number): Promise<number> {
    const varying = [...Object.values(where), ...Object.values(set ?? {})].filter(isPerRow);
    const target = `${this.fill(`{${table}}`)} t force index (primary)`;
    const guard = this.sender.isNotRolledBack ? ` and ${this.sender.isNotRolledBack}` : '';
    const statement = (
      from: string,
      toSql: (param: SqlParam) => string,
      condition = matchAll(where, toSql, 't.'),
    ): string =>
      set
        ? `update ${from} set ${assignAll(set, toSql, 't.')} where ${condition}${guard}`
        : `delete t from ${from} where ${condition}${guard}`;

    if (count === 1) {
      return this.match(
        statement(target, (param) => literal(valueAt(param, 0))),
        count,
      );
    }
    const fitsOneStatement = count * 40 < this.dialect.maxPacket;
    // Only an update uses a list of keys. For a delete, the optimizer would scan a small table despite the hint.
    if (fitsOneStatement && set && varying.length === 1) {
      const condition = Object.entries(where)
        .map(([name, param]) => `t.${name} ${param === null ? 'is null' : `in (${literal(param)})`}`)
        .join(' and ');
      return this.match(statement(target, literal, condition), count);
    }
    const toSql = (param: SqlParam): string => (isPerRow(param) ? `u.c${varying.indexOf(param)}` : literal(param));
    if (fitsOneStatement && varying.every((values) => values.every((value) => typeof value === 'number'))) {
      const rows = JSON.stringify(Array.from({ length: count }, (_, row) => varying.map((values) => values[row])));
      const columns = varying.map((_, at) => `c${at} bigint path '$[${at}]'`).join(', ');
      const from = `json_table('${rows}', '$[*]' columns (${columns})) u straight_join ${target}`;
      return this.match(statement(from, toSql), count);
    }
    const select = (row: number): string =>
      `select ${varying.map((values, at) => `${literal(values[row] ?? null)} c${at}`).join(',')}`;
    const matched = await flightOver(this, chunks(count, this.chunkBytes, MAX_UNIONS, select), (chunk) =>
      this.match(statement(`(${chunk.join(' union all ')}) u straight_join ${target}`, toSql), chunk.length),
    );
    return matched.reduce((sum, rows) => sum + rows, 0);
  }

  /** Runs a statement that should match `count` rows, and returns how many it did. */
  private async match(sql: string, count: number): Promise<number> {
    const [reply] = await flight(this, [
      () => this.send(sql),
      () => this.abortsOnGuards && this.send(abortUnless('row_count()', count)),
    ]);
    return affected(reply);
  }

  private *insertions(table: Table, columns: Columns, count: number): Generator<{ sql: string; rows: number }> {
    const head = this.fill(`insert into {${table}} (${Object.keys(columns).join(', ')}) values `);
    const cells = Object.values(columns).map((param) => (isPerRow(param) ? param : literal(param)));
    const valuesOf = (row: number): string[] =>
      cells.map((cell) => (typeof cell === 'string' ? cell : literal(cell[row] ?? null)));
    const { isNotRolledBack } = this.sender;
    let row = 0;
    for (const chunk of chunks(count, this.chunkBytes, MAX_INSERT_ROWS, (at) => `(${valuesOf(at).join(',')})`)) {
      if (isNotRolledBack) {
        // A list of values takes no condition, and `insert … select` can lock the table's auto-increment counter. So
        // a false condition overflows the largest number, which fails the statement under any `sql_mode`.
        const [first, ...rest] = valuesOf(row);
        chunk[0] = `(if(~0 + (not ${isNotRolledBack}), ${first}, null), ${rest.join(',')})`;
      }
      row += chunk.length;
      yield { sql: head + chunk.join(','), rows: chunk.length };
    }
  }

  private fill(sql: string, params: readonly SqlParam[] = []): string {
    const parts = this.dialect.parts(sql);
    return parts.reduce((text, part, at) => text + literal(params[at - 1] ?? null) + part);
  }

  private get chunkBytes(): number {
    return Math.min(CHUNK_BYTES, this.dialect.maxPacket / 2);
  }

  private async send(sql: string): Promise<MysqlReply> {
    return this.sender.send(this.checked(sql));
  }

  private checked(sql: string): string {
    checkPacketSize(sql, this.dialect.maxPacket);
    return sql;
  }
}

function* chunks(
  count: number,
  maxBytes: number,
  maxRows: number,
  render: (row: number) => string,
): Generator<string[]> {
  let chunk: string[] = [];
  let bytes = 0;
  for (let row = 0; row < count; row++) {
    const text = render(row);
    if (chunk.length > 0 && (chunk.length >= maxRows || bytes + text.length > maxBytes)) {
      yield chunk;
      chunk = [];
      bytes = 0;
    }
    chunk.push(text);
    bytes += text.length;
  }
  if (chunk.length > 0) yield chunk;
}

/** SQL cannot raise an error, so a failed guard overflows the largest number. That stops the rest of its packet. */
function abortUnless(found: string, expected: number): string {
  return `select ~0 + (${found} <> ${expected})`;
}

function affected([result]: MysqlReply): number {
  return Array.isArray(result) ? result.length : result.affectedRows;
}

function toRows<Row>([result, fields = []]: MysqlReply): Row[] {
  const rows = result as unknown[][];
  fields.forEach(({ columnType = 0 }, at) => {
    const isNumber = WIDE_NUMBERS.has(columnType);
    for (const row of rows) {
      const cell = row[at];
      if (cell instanceof Buffer) row[at] = cell.toString();
      else if (isNumber && typeof cell === 'string') row[at] = Number(cell);
    }
  });
  return rows as Row[];
}
