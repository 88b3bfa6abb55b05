/** Hosts that are not what they seem: an address that its name has left, dead links, a second primary. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { RelayedLink } from '../support/index.js';
import type { Fault } from './fault.js';
import { addStandby } from './server-faults.js';
import { hasMovingName, type Testbed, type Variant } from './testbed.js';

const ADDRESSES = ['127.0.0.1', '127.0.0.2'];
/** Long enough for a proxy that would follow the rival to have done so. */
const RESTART_MS = 1500;
const STRAY_CANCEL_MS = 1000;

/** These faults take seconds, so the variants in between go without them. */
function hasAllOrNothing({ tls, workers }: Variant) {
  return tls === workers > 1;
}

/** Swallows what the proxy sends, and tells neither side. */
function silence(testbed: Testbed, link: RelayedLink) {
  const { client } = link;
  testbed.host.harmed.add(link);
  link.stall();
  client.removeAllListeners('data');
  client.on('end', () => client.destroy()).resume();
  if (client.readableEnded) client.destroy();
}

function pooledLinks(testbed: Testbed) {
  testbed.readBackends();
  return [...testbed.host.alive.values()].flatMap(({ link, listens }) => (!listens && link) || []);
}

function givenUp(testbed: Testbed, links: readonly RelayedLink[]) {
  const closed = () => links.every(({ client }) => client.destroyed);
  return testbed.expect('the proxy to give up the silent links', closed);
}

function rivalPrimary(): Fault {
  let rival: Testbed['primary'];
  return {
    name: 'the primary restarts beside a rival',
    kind: 'outage',
    combinesWith: 'none',
    suits: (variant) => variant.failover && hasAllOrNothing(variant),
    async prepare({ testbed }) {
      rival = await addStandby(testbed);
      const before = testbed.rivalsNoticed;
      await rival.promote();
      await testbed.expect('the rival to be noticed', () => testbed.rivalsNoticed > before);
    },
    async strike({ testbed }) {
      const { primary } = testbed;
      await testbed.stopPrimary('stop');
      return async () => {
        await sleep(RESTART_MS);
        await testbed.resumeWith(primary, () => primary.start());
      };
    },
    afterRecovery({ testbed }) {
      testbed.hosts[1]!.relay.refuse();
      void rival.destroy();
    },
  };
}

export const HOST_FAULTS: readonly Fault[] = [
  {
    name: 'the address falls silent and the name moves',
    kind: 'disruptive',
    combinesWith: 'none',
    suits: hasMovingName,
    strike({ testbed }) {
      const { relay } = testbed.host;
      const [old, next] =
        testbed.name.address === ADDRESSES[0] ? ADDRESSES : ADDRESSES.toReversed();
      const pooled = pooledLinks(testbed);
      const lost: RelayedLink[] = [];
      const lose = (link: RelayedLink) => {
        if (link.client.localAddress !== old) return;
        lost.push(link);
        silence(testbed, link);
        link.server.destroy();
      };
      testbed.cancelsMayStrayUntil = Infinity;
      relay.links.forEach(lose);
      testbed.onLink = (link, from) => from === relay && lose(link);
      testbed.name.moveTo(next!);
      return async () => {
        await givenUp(testbed, pooled);
        for (const link of lost) link.cut();
        testbed.cancelsMayStrayUntil = performance.now() + STRAY_CANCEL_MS;
      };
    },
  },
  {
    name: 'every server link is left half open for good, and its backend lives on',
    kind: 'disruptive',
    combinesWith: 'none',
    suits: hasAllOrNothing,
    async strike({ testbed }) {
      testbed.cancelsMayStrayUntil = Infinity;
      const timeouts = { query: '2s', cancel_wait: '1h', server_idle: '2s', client_idle: '2s' };
      await testbed.reload({ timeouts });
      const links = pooledLinks(testbed);
      for (const link of links) silence(testbed, link);
      return async () => {
        await givenUp(testbed, links);
        for (const link of links) link.cut();
        await testbed.reload({ timeouts: null });
        testbed.cancelsMayStrayUntil = performance.now() + STRAY_CANCEL_MS;
      };
    },
  },
  rivalPrimary(),
];
