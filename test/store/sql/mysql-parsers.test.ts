import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { eachStore } from '../../support/stores.js';
import { harnessAt } from '../helpers.js';

const require = createRequire(import.meta.url);
const parserCache = require(join(dirname(require.resolve('mysql2')), 'lib/parsers/parser_cache.js'));

eachStore(
  (store) => {
    it("adds nothing to mysql2's cache of compiled row parsers, which would grow with each claim", async () => {
      const harness = await harnessAt(await store.url());
      await harness.addMany(3, { key: 'a' });
      const getParser = vi.spyOn(parserCache, 'getParser');
      onTestFinished(() => getParser.mockRestore());
      expect(await harness.takeSingly()).toHaveLength(3);
      // Opening a connection may compile a parser, for columns that are always the same.
      const columns = getParser.mock.calls.flatMap(([, fields]) => fields.map(({ name }) => name));
      expect(columns.filter((name) => name.includes('select'))).toEqual([]);
    });
  },
  ['mariadb'],
);
