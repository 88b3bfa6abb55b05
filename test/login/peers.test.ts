import { pino } from 'pino';
import { describe, expect, test } from 'vitest';
import { asForwarded, originOf, processIdFor } from '../../src/clients/cancel-key.js';
import { ClientRegistry } from '../../src/clients/registry.js';
import { UNKNOWN_TAG, Peers } from '../../src/cluster/peers.js';
import { configFromObject } from '../../src/config/load.js';
import {
  defer,
  freePort,
  msg,
  postgres,
  scriptedServer,
  startProxy,
  startRelay,
  Wire,
} from '../support/index.js';
import { startSleeping } from '../support/sleeping.js';

const login = await postgres.createLogin();

describe('listed peers', async () => {
  const ports = [await freePort(), await freePort()];
  const members = { 1: `127.0.0.1:${ports[0]}`, 2: `127.0.0.1:${ports[1]}` };
  const replica = (id: number) =>
    startProxy({ listen: { port: ports[id - 1] }, peers: { id, members } });
  const [first, second] = await Promise.all([replica(1), replica(2)]);
  const strayKey = (peer: number) =>
    msg.cancel(processIdFor({ peer, worker: 0 }, 1000), Buffer.alloc(4));

  test.each([0, 2])('a cancel request finds its replica (3.%i)', async (minor) => {
    for (const [home, elsewhere] of [
      [first, second],
      [second, first],
    ] as const) {
      const wire = await Wire.connect(home, { ...login, minor });
      const { replies } = await startSleeping(wire);
      await wire.cancel(elsewhere);
      expect((await replies).error?.C).toBe('57014');
    }
  });

  test('a request is forwarded once, even when the list leads in a circle', async () => {
    const circle = await startRelay(first);
    await first.reload({ peers: { members: { 3: `${circle.host}:${circle.port}` } } });
    await (await Wire.open(first)).exchange(strayKey(3));
    expect(circle.links).toHaveLength(1);
  });

  test("the sender's connection closes only after the peer's", async () => {
    let held: Wire | undefined;
    const slow = await scriptedServer(async (wire) => {
      await wire.readStartup();
      held = wire;
    });
    await first.reload({ peers: { members: { 4: `${slow.host}:${slow.port}` } } });
    const sender = await Wire.open(first);
    sender.send(strayKey(4));
    await expect.poll(() => held).toBeDefined();
    await Wire.connect(first, login);
    expect(sender.closed).toBe(false);
    held!.socket.end();
    expect((await sender.readToEnd()).types).toBe('');
  });

  test('a peer that is down costs a log line', async () => {
    await second.stop();
    await (await Wire.open(first)).exchange(strayKey(2));
    expect(await first.waitForLog('cannot forward')).toMatchObject({ host: members[2] });
  });
});

describe('peers by DNS', () => {
  /** This process is the replica at 127.0.0.2, and a scripted one is at 127.0.0.1. */
  async function setUp(addresses: string[]) {
    const received: number[] = [];
    const { port } = await scriptedServer(async (wire) => {
      received.push((await wire.readStartup()).body.readInt32BE(4));
      wire.socket.end();
    });
    const start = (host: string) => {
      const config = configFromObject({
        listen: { host, port },
        peers: { dns: `replicas.test:${port}` },
        databases: { '*': { host: postgres.host } },
        auth: { query: postgres.lookup },
      });
      const registry = new ClientRegistry();
      const peers = new Peers(config, registry, pino({ level: 'silent' }), async () => addresses);
      defer(() => peers.close());
      return { peers, registry };
    };
    return { received, start, ...start('127.0.0.2') };
  }
  const keyFrom = (peer: number) => ({
    processId: processIdFor({ peer, worker: 0 }, 7),
    secretKey: Buffer.alloc(4),
  });

  test('replicas agree on tags, and may come and go', async () => {
    const addresses = ['127.0.0.2'];
    const { peers, registry, received, start } = await setUp(addresses);
    await expect.poll(() => registry.origin.peer).not.toBe(UNKNOWN_TAG);

    addresses.push('127.0.0.1');
    const newcomer = start('127.0.0.1').registry;
    await expect.poll(() => newcomer.origin.peer).not.toBe(UNKNOWN_TAG);
    const key = keyFrom(newcomer.origin.peer);
    await peers.forward(keyFrom(registry.origin.peer));
    expect(received).toEqual([]);
    await expect.poll(() => peers.forward(key).then(() => received)).toHaveLength(1);
    expect(received).toEqual([asForwarded(key).processId]);
    expect(originOf(key).peer).not.toBe(registry.origin.peer);
  });

  test('a key from a replica that had not found itself goes to all the others', async () => {
    const { peers, received } = await setUp(['127.0.0.1', '127.0.0.2']);
    await peers.forward(keyFrom(UNKNOWN_TAG));
    await peers.forward(asForwarded(keyFrom(UNKNOWN_TAG)));
    expect(received).toHaveLength(1);
  });
});
