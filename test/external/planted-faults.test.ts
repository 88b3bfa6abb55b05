import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect, test } from 'vitest';
import { type Plant, PLANTS } from '../faults/plants.js';
import { Random } from '../faults/random.js';
import { checkRest } from '../faults/rest.js';
import { Run } from '../faults/run.js';
import { Shim } from '../faults/shim.js';
import { Testbed } from '../faults/testbed.js';
import { FUZZ_SEED, waitFor } from '../support/index.js';

const LONGEST_SEARCH_MS = 90_000;
const AUDIT_INTERVAL_MS = 100;

// One PostgreSQL and one proxy serve all the plants.
const shims = { client: new Shim(), server: new Shim() };
const testbed = await Testbed.build({
  tls: false,
  workers: 1,
  failover: false,
  interpose: (target, leg) => shims[leg].start(target),
});
const { findings, proxy } = testbed;
const soundConfig = proxy.config;

/** Runs the load, or what the plant needs in its place, until `caught` holds. */
async function provoke({ needs }: Plant, caught: () => boolean) {
  const deadline = performance.now() + LONGEST_SEARCH_MS;
  const goOn = () => !caught() && performance.now() < deadline;
  if (typeof needs === 'function') {
    await needs(testbed, new Random(`${FUZZ_SEED}`));
    return testbed.readBackends();
  }
  const run = await Run.start(testbed, { faults: needs, pauseMs: 2 });
  while (goOn()) {
    // Only a few findings are kept for each check, and side effects must not crowd out the right one.
    findings.clear();
    await (needs ? run.lap(goOn) : sleep(AUDIT_INTERVAL_MS));
    await testbed.ledger.audit(testbed.primary, findings);
  }
  const stopped = run.stop();
  shims.client.tamper = undefined;
  shims.client.cut();
  await stopped;
}

afterEach(async () => {
  if (!proxy.running) return;
  shims.client.tamper = shims.server.tamper = undefined;
  shims.client.cut();
  if (proxy.config !== soundConfig) {
    proxy.config = soundConfig;
    await testbed.reload({});
    proxy.config = soundConfig;
    // A server beyond the restored limits would count against the next plant.
    shims.server.cut();
  }
  await waitFor(async () => (await proxy.metric('scrampool_client_connections')) === 0);
  await testbed.reset();
});

test('no check fails when the shims only pass the messages on', async () => {
  shims.client.tamper = () => ({ toServer: () => undefined, toClient: () => undefined });
  const run = await Run.start(testbed, { faults: /vanish|cancel|crowd arrives/ });
  await run.lap();
  await run.stop();
  await checkRest(testbed);
  await testbed.ledger.audit(testbed.primary, findings);
  expect(findings.byCheck).toEqual({});
});

test.each(PLANTS)(
  'the check $caughtBy fails when $name',
  async (plant) => {
    shims.client.tamper = plant.clientLeg;
    shims.server.tamper = plant.serverLeg;
    if (plant.config) await testbed.reload(plant.config(testbed));
    testbed.patienceMs = plant.patienceMs ?? testbed.patienceMs;
    let found = false;
    const caught = () =>
      (found ||= (findings.byCheck[plant.caughtBy] ?? []).some((it) => plant.saying.test(it)));
    await provoke(plant, caught);
    expect(caught(), JSON.stringify(findings.byCheck)).toBe(true);
  },
  2 * LONGEST_SEARCH_MS,
);
