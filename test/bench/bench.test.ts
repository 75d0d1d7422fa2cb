import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { judge } from '../../bench/table.mjs';
import { describeWith } from '../support/programs.js';

const script = (name, ...args) =>
  promisify(execFile)(process.execPath, [join(import.meta.dirname, '../../bench', name), ...args], {
    timeout: 280_000,
  });

it('judges a row by the ratio of its medians, or by its own median', () => {
  expect(judge({ values: [1, 30, 90], baseValues: [10, 10, 20], atLeast: 3 })).toEqual({ ratio: 3, isMet: true });
  expect(judge({ values: [2], baseValues: [1], atMost: 1 })).toEqual({ ratio: 2, isMet: false });
  expect(judge({ values: [100, 150, 160], atMost: 140 })).toMatchObject({ isMet: false });
});

// At this size the figures mean nothing. These only keep the benchmarks working.
describeWith(['node-lts', 'postgres', 'mysqld', 'redis-server'], 'the benchmarks', () => {
  it.each([
    ['peers', 'sqlite,redis,postgres', /plainjob: \d[^]*bullmq: \d[^]*(graphile-worker|pg-boss): \d/],
    [
      'features idle growth loops backlog burst lanes http',
      'sqlite',
      /1,000 keys[^]*unique jobs[^]*idle worker[^]*task names[^]*paused keys[^]*four processes[^]*two million[^]*fall due together[^]*saturated[^]*idle service/,
    ],
    ['network', 'redis', /round trips a job[^]*% used[^]*bullmq: \d/],
    ['steps', 'postgres', /dbos: \d[^]*10,000th step[^]*jobs asleep/],
    ['scale soak', 'sqlite', /retention, with ten million[^]*size of the store, after a soak/],
    ['tenants', 'sqlite', /rows in batches[^]*missing tag[^]*by key[^]*by label/],
    ['steady vacuum reports', 'postgres', /tenth minute[^]*vacuum held back[^]*rows: peak memory/],
    ['migration', 'mysql', /5,000 jobs from format 1[^]*slowest liveness probe/],
  ])('run %s at a tiny size', { timeout: 300_000 }, async (suites, stores, expected) => {
    const { stdout } = await script(
      'run.mjs',
      ...suites.split(' '),
      '--stores',
      stores,
      '--runs',
      '1',
      '--scale',
      '0.005',
    );
    expect(stdout).toMatch(expected);
  });
});
