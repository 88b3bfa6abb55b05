import { join } from 'node:path';
import { expect, test } from 'vitest';
import { CLIENTS, pooledDatabase } from '../../drivers/pooled.js';
import {
  type Address,
  libpqEnvironment,
  postgres,
  ROOT,
  run,
  startWithConsole,
  tempDir,
  WATCHER,
} from '../../support/index.js';

const program = (name: string) => join(ROOT, 'test/external/drivers/programs', name);

// Debian's places for the drivers.
const PYTHON = '/usr/bin/python3';
const JDBC_JAR = '/usr/share/java/postgresql.jar';
const GO_PATH = '/usr/share/gocode';
const GO = { GO111MODULE: 'off', GOPATH: GO_PATH, GOCACHE: tempDir().path, CGO_ENABLED: '0' };

// Each program checks its own results with several clients at once, and prints a line for each
// part that passed. Running it directly first shows that it expects only what PostgreSQL does.
test.each([
  ['psycopg 3', PYTHON, [program('use_psycopg.py')]],
  ['asyncpg', PYTHON, [program('use_asyncpg.py')]],
  ['Django', PYTHON, [program('use_django.py')]],
  ['ActiveRecord', '/usr/bin/ruby', [program('use_active_record.rb')]],
  ['pgjdbc', 'java', ['-cp', JDBC_JAR, program('UseJdbc.java')]],
  ['lib/pq', 'go', ['run', program('use_pq.go')]],
])(
  '%s works as it does on direct connections',
  async (_, command, args) => {
    const { proxy, login, expectNoPins } = await pooledDatabase();
    const runAgainst = (to: Address) =>
      run(command, args, { env: { ...libpqEnvironment(to, login), ...GO, CLIENTS: `${CLIENTS}` } });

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

test.each([
  ['psycopg 3', PYTHON, [program('console_psycopg.py')]],
  ['asyncpg', PYTHON, [program('console_asyncpg.py')]],
  ['pgjdbc', 'java', ['-cp', JDBC_JAR, program('ConsoleJdbc.java')]],
  ['lib/pq', 'go', ['run', program('console_pq.go')]],
])(
  '%s reads every table of the console',
  async (_, command, args) => {
    const { proxy, admin } = await startWithConsole({ pool: { size: 7 } });
    await (await proxy.connect(await postgres.createLogin())).query('SELECT 1');
    const help = await admin.show('help');
    const tables = help.flatMap((row) => /^SHOW (\w+)/.exec(row.command)?.[1] ?? []);
    const env = { ...libpqEnvironment(proxy, WATCHER), ...GO };
    expect(await run(command, [...args, ...tables], { env })).toMatchObject({
      code: 0,
      stdout: '7 1\n',
    });
  },
  300_000,
);
