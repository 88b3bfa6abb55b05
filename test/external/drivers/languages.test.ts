import { join } from 'node:path';
import { expect, test } from 'vitest';
import { CLIENTS, pooledDatabase } from '../../drivers/pooled.js';
import {
  type Address,
  libpqEnvironment,
  postgres,
  ROOT,
  run,
  tempDir,
} from '../../support/index.js';

const program = (name: string) => join(ROOT, 'test/external/drivers/programs', name);

// Debian's places for the drivers.
const PYTHON = '/usr/bin/python3';
const JDBC_JAR = '/usr/share/java/postgresql.jar';
const GO_PATH = '/usr/share/gocode';

// Each program checks its own results with several clients at once, and prints a line for each
// part that passed. Running it directly first shows that it expects only what PostgreSQL does.
test.each([
  ['psycopg 3', PYTHON, [program('use_psycopg.py')]],
  ['asyncpg', PYTHON, [program('use_asyncpg.py')]],
  ['pgjdbc', 'java', ['-cp', JDBC_JAR, program('UseJdbc.java')]],
  ['lib/pq', 'go', ['run', program('use_pq.go')]],
])(
  '%s works as it does on direct connections',
  async (_, command, args) => {
    const { proxy, login, expectNoPins } = await pooledDatabase();
    const go = { GO111MODULE: 'off', GOPATH: GO_PATH, GOCACHE: tempDir().path, CGO_ENABLED: '0' };
    const runAgainst = (to: Address) =>
      run(command, args, { env: { ...libpqEnvironment(to, login), ...go, CLIENTS: `${CLIENTS}` } });

    const expected = await runAgainst(postgres);
    expect(expected).toMatchObject({
      code: 0,
      stderr: '',
      stdout: expect.stringMatching(/done\n$/),
    });
    expect(await runAgainst(proxy)).toEqual(expected);
    await expectNoPins();
  },
  300_000,
);
