import { setTimeout as sleep } from 'node:timers/promises';
import type { Direction, Relay, RelayedLink } from '../support/index.js';
import type { Random } from './random.js';
import { type Fault, type Heal, repeatedly, type FaultContext } from './fault.js';
import type { Testbed } from './testbed.js';

const DIRECTIONS: readonly Direction[] = ['toServer', 'toClient'];
/** How long a cancel request whose link was cut may take to reach its backend. */
const STRAY_CANCEL_MS = 1000;
/** A server that falls silent while it is being reset is given a minute. */
const LONGEST_SILENCE_MS = 90_000;

const SHORT_TIMEOUTS = {
  query: '2s',
  cancel_wait: '1s',
  idle_in_transaction: '2s',
  client_idle: '2s',
  server_idle: '2s',
  server_connect: '5s',
};

/** Mostly within a few messages, and sometimes beyond a handshake or inside a long reply. */
function someByte(random: Random) {
  return random.between(0, random.pick([10, 200, 200, 3000]));
}

/** Plants a failure at some byte of links on both legs, old and new, for as long as it lasts. */
function breakLinks(
  { testbed, random }: FaultContext,
  failure: 'cut' | 'stall',
  mend: (links: readonly [RelayedLink, Relay][]) => Promise<void> | void,
): Heal {
  const armed = new Map<RelayedLink, Relay>();
  const arm = (link: RelayedLink | undefined, relay: Relay) => {
    if (!link || armed.has(link)) return;
    armed.set(link, relay);
    if (relay !== testbed.front) testbed.host.harmed.add(link);
    link.failAfter(someByte(random), random.pick(DIRECTIONS), failure);
  };
  const previous = testbed.onLink;
  let active = true;
  testbed.cancelsMayStrayUntil = Infinity;
  testbed.onLink = (link, relay) => (active && random.oneIn(3) ? arm : previous)(link, relay);
  const stop = repeatedly(60, () => {
    const relay = random.pick([testbed.front, testbed.host.relay]);
    arm(random.pick([...relay.links, undefined]), relay);
  });
  return async () => {
    active = false;
    await stop();
    for (const link of armed.keys()) for (const way of DIRECTIONS) link.failAfter(Infinity, way);
    await mend([...armed]);
    testbed.cancelsMayStrayUntil = performance.now() + STRAY_CANCEL_MS;
  };
}

/** The far end is gone, and the proxy is told nothing. Returns the socket that faces the proxy. */
function leaveHalfOpen(testbed: Testbed, link: RelayedLink, relay: Relay) {
  const [near, far] =
    relay === testbed.front ? [link.server, link.client] : [link.client, link.server];
  link.stall();
  far.destroy();
  near.removeAllListeners('data');
  near.on('end', () => near.destroy()).resume();
  if (near.readableEnded) near.destroy();
  return near;
}

export const LINK_FAULTS: readonly Fault[] = [
  {
    name: 'links are cut',
    kind: 'disruptive',
    // Those that were spared would be left out of the count of servers for good.
    strike: (context) =>
      breakLinks(context, 'cut', (links) => links.forEach(([link]) => link.cut())),
  },
  {
    name: 'links stall',
    kind: 'disruptive',
    strike: (context) =>
      breakLinks(context, 'stall', (links) => links.forEach(([link]) => link.resume())),
  },
  {
    name: 'links are left half open, until a keepalive finds out',
    kind: 'disruptive',
    strike: (context) =>
      breakLinks(context, 'stall', async (links) => {
        const sockets = links.map(([link, relay]) => leaveHalfOpen(context.testbed, link, relay));
        await sleep(context.random.between(100, 600));
        for (const socket of sockets) if (!socket.destroyed) socket.resetAndDestroy();
      }),
  },
  {
    name: 'links are left half open for good',
    kind: 'disruptive',
    combinesWith: 'none',
    // At other times these are off, since they would hide a hang.
    async strike({ testbed, load, random }) {
      await testbed.reload({ timeouts: SHORT_TIMEOUTS });
      testbed.cancelsMayStrayUntil = Infinity;
      testbed.readBackends();
      const clientPorts = [...load.connections.values()].map(({ wire }) => wire.socket.localPort);
      const client = testbed.front.links.find((link) =>
        clientPorts.includes(link.client.remotePort),
      );
      const server = random.pick([...testbed.host.alive.values(), undefined].slice(0, 2))?.link;
      if (server) testbed.host.harmed.add(server);
      for (const link of [client, server]) {
        link?.failAfter(someByte(random), random.pick(DIRECTIONS), 'stall');
      }
      return async () => {
        const sockets = [
          client && leaveHalfOpen(testbed, client, testbed.front),
          server && leaveHalfOpen(testbed, server, testbed.host.relay),
        ];
        const closed = () => sockets.every((socket) => socket?.destroyed ?? true);
        await testbed.expect('timeouts to close the silent links', closed, LONGEST_SILENCE_MS);
        await testbed.reload({ timeouts: null });
        testbed.cancelsMayStrayUntil = performance.now() + STRAY_CANCEL_MS;
      };
    },
  },
];
