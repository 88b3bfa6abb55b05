import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { connect, fuzz, postgres, startProxy, waitFor } from '../support/index.js';
import { compare } from './compare.js';
import { POOL_SIZES, type Scenario, scenarios, SIMULTANEOUS_READS, themes } from './scenarios.js';
import { schema } from './sql.js';
import { ClientSet } from './client-set.js';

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
/** Each is a `pool` section, and how many scenarios of each theme it plays. */
const MODES = {
  default: { pool: {}, runs: 7 },
  eager: { pool: { multiplexing: true }, runs: 3 },
  unshared: { pool: { multiplexing: false }, runs: 2 },
};
const alias = (size: number, mode: string) => `pool_${size}_${mode}`;
const { host, port } = postgres;
const proxy = await startProxy(
  {
    auth: { query: null, file: 'users.txt' },
    databases: Object.fromEntries(
      POOL_SIZES.flatMap((size) =>
        Object.entries(MODES).map(([mode, { pool }]) => [
          alias(size, mode),
          { host, port, dbname: database, pool: { size, ...pool } },
        ]),
      ),
    ),
  },
  { files: { 'users.txt': verifiers.map(({ line }) => line).join('\n') } },
);

describe.each(Object.entries(MODES))(
  'the %s pool agrees with direct connections',
  (mode, { runs }) => {
    const agrees = async (scenario: Scenario) => {
      const role = scenario.superuser ? superuser : owner;
      const pooled = alias(scenario.poolSize, mode);
      if (scenario.ddl) {
        // Through the pool, where it has to count at once.
        const migration = await connect(proxy, { ...owner, database: pooled });
        await migration.query(scenario.ddl);
        await migration.end();
      }
      return compare(
        scenario,
        new ClientSet(postgres, { ...role, database }, admin),
        new ClientSet(proxy, { ...role, database: pooled }, admin),
      );
    };

    test.each(Object.entries(themes(reader)))('on %s', async (_, theme) => {
      await fc.assert(fc.asyncProperty(scenarios(theme, reader), agrees), fuzz(runs));
    });

    test('on reads that all clients send at once, which share a server unless that is off', async () => {
      const shared = () =>
        proxy.metric('scrampool_multiplexed_queries_total', { database: alias(1, mode) });
      const before = await shared();
      // On a busy machine it takes longer until a query has been seen to be quick.
      await waitFor(async () => {
        await agrees(SIMULTANEOUS_READS);
        return mode === 'unshared' || (await shared()) > before;
      });
      expect((await shared()) > 0).toBe(mode !== 'unshared');
    });
  },
);
