import fc from 'fast-check';
import { describe, test } from 'vitest';
import { connect, fuzz, postgres, startProxy } from '../support/index.js';
import { compare } from './compare.js';
import { POOL_SIZES, type Scenario, scenarios, themes } from './scenarios.js';
import { schema } from './sql.js';
import { World } from './world.js';

const { database, ...owner } = await postgres.createLogin();
const superuser = await postgres.createRole({ attributes: 'SUPERUSER' });
const { user: reader } = await postgres.createRole();
await postgres.sql(`GRANT ${reader} TO ${owner.user}`);
const admin = await connect(postgres, { ...owner, database });
await admin.query(schema(reader));

const verifiers = await postgres.sql(
  `SELECT format('"%s" "%s"', rolname, rolpassword) AS line FROM pg_authid WHERE rolname = ANY ($1)`,
  [[owner.user, superuser.user]],
);
const alias = (size: number, multiplexing: boolean) => `pool_${size}_${multiplexing}`;
const { host, port } = postgres;
const proxy = await startProxy(
  {
    auth: { query: null, file: 'users.txt' },
    databases: Object.fromEntries(
      POOL_SIZES.flatMap((size) =>
        [false, true].map((multiplexing) => [
          alias(size, multiplexing),
          { host, port, dbname: database, pool: { size, multiplexing } },
        ]),
      ),
    ),
  },
  { files: { 'users.txt': verifiers.map(({ line }) => line).join('\n') } },
);

describe.each([
  ['transaction pooling', false],
  ['multiplexing', true],
])('%s agrees with direct connections', (_, multiplexing) => {
  const agrees = (scenario: Scenario) => {
    const role = scenario.superuser ? superuser : owner;
    return compare(
      scenario,
      new World(postgres, { ...role, database }, admin),
      new World(proxy, { ...role, database: alias(scenario.poolSize, multiplexing) }, admin),
    );
  };

  test.each(Object.entries(themes(reader)))('on %s', async (_, theme) => {
    await fc.assert(fc.asyncProperty(scenarios(theme, reader), agrees), fuzz(multiplexing ? 4 : 8));
  });
});
