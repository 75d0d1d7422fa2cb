import { expect, it, onTestFinished, vi } from 'vitest';
import { MysqlConnection } from '../../../src/store/sql/mysql/connection.js';
import { conformance, countsOf, times } from '../conformance/harness.js';

conformance(
  (harness) => {
    it('a large insert is one packet of short statements, so that the server answers while it works', async () => {
      const query = vi.spyOn(MysqlConnection.prototype, 'query');
      onTestFinished(() => query.mockRestore());
      await harness.apply({ inserts: times(2500, () => harness.job()) });

      const rowsOfStatements = query.mock.calls
        .map(([statements]) => statements.flatMap((sql) => sql.match(/'job-\d+'/g)?.length ?? []))
        .filter((rows) => rows.length > 0);
      expect(rowsOfStatements).toEqual([[1000, 1000, 500]]);
      expect(await harness.counts()).toEqual(countsOf({ queued: 2500 }));
    });
  },
  ['mariadb', 'mysql'],
);
