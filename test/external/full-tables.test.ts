// Each table is filled past its bound, in a process with a small heap.
import { symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import type * as AnswerCaches from '../../src/auth/cache.js';
import type * as Makers from '../../src/auth/credential.js';
import type * as Groups from '../../src/auth/hba/first-group.js';
import type * as Patterns from '../../src/auth/hba/pattern.js';
import type * as LookupQueues from '../../src/auth/lookup-queue.js';
import type * as Userlists from '../../src/auth/sources/userlist.js';
import type * as Throttles from '../../src/auth/throttle.js';
import type { PgError } from '../../src/base/errors.js';
import type { Client } from '../../src/clients/client.js';
import type * as Registries from '../../src/clients/registry.js';
import type * as Histories from '../../src/cluster/coordinator.js';
import type * as Peers from '../../src/cluster/peers.js';
import type * as Loading from '../../src/config/load.js';
import type * as Resolving from '../../src/config/resolve.js';
import type * as Slips from '../../src/config/warnings.js';
import type * as Connecting from '../../src/net/tls-connect.js';
import type * as ReadHistories from '../../src/relay/multiplex/history.js';
import type * as DerivedKeys from '../../src/server/secret.js';
import type * as Suspects from '../../src/session/scan.js';
import type * as SettingSets from '../../src/session/settings.js';
import type * as Statements from '../../src/session/statement.js';
import { ANYBODY, inSmallHeap, SMALL_HEAP, startTrusting } from '../limits/small.js';
import {
  MAIN,
  makeCertificate,
  run,
  startPostgres,
  tempDir,
  waitFor,
  Wire,
} from '../support/index.js';

const dir = tempDir();

test('clients in a process', async () => {
  const outcome = inSmallHeap<typeof Registries>(['clients/registry'], ({ ClientRegistry }) => {
    const registry = new ClientRegistry();
    const add = () => registry.add({ sweep() {} } as unknown as Client, 2);
    try {
      for (;;) add();
    } catch (error) {
      const [size, [first]] = [registry.size, registry];
      registry.remove(first!);
      add();
      return [size, (error as PgError).code];
    }
  });
  expect(await outcome).toEqual([131_071, '53300']);
});

test('remembered failures', async () => {
  const slowed = inSmallHeap<typeof Throttles>(['auth/throttle'], ({ Throttle }) => {
    const throttle = new Throttle(() => 0);
    const claim = (n: number) => ({ network: `network ${n}`, role: 'r'.repeat(63) });
    for (let n = 0; n <= 50_000; n++) {
      for (let count = 0; count < 5; count++) throttle.record(claim(n), 'failed');
    }
    return [0, 1].map((n) => throttle.beforeVerdict(claim(n)) !== undefined);
  });
  expect(await slowed).toEqual([false, true]);
});

test('the failures that a new worker is told of', async () => {
  const told = inSmallHeap<typeof Histories>(['cluster/coordinator'], (from) => {
    const history = new from.ThrottleHistory();
    for (let n = 0; n <= 10_000; n++) history.add({ network: '', role: `${n}`, outcome: 'failed' });
    return [history.recent().length, history.recent()[0]?.role];
  });
  expect(await told).toEqual([10_000, '1']);
});

test('a name from which an ident file takes a part', async () => {
  const matched = inSmallHeap<typeof Groups & typeof Patterns>(
    ['auth/hba/first-group', 'auth/hba/pattern'],
    ({ FirstGroup, Pattern }) =>
      [1024, 1025].map((bytes) => new FirstGroup(new Pattern('^(a)')).of('a'.repeat(bytes))),
  );
  expect(await matched).toEqual(['a', null]);
});

test('likely slips in a configuration', async () => {
  const shown = inSmallHeap<typeof Loading & typeof Slips>(
    ['config/load', 'config/warnings'],
    ({ configFromObject, slipsIn }) => {
      const admin = { users: Array.from({ length: 101 }, (_, n) => `a,${n}`) };
      return slipsIn(configFromObject({ databases: { app: { host: 'db.internal' } }, admin }))
        .length;
    },
  );
  expect(await shown).toBe(100);
});

test('cached roles, and other names', async () => {
  const kept = inSmallHeap<typeof AnswerCaches & typeof LookupQueues>(
    ['auth/cache', 'auth/lookup-queue'],
    async ({ AnswerCache, LookupQueue }) => {
      // The clock runs fast, since lookups of new names are held to a rate.
      let clock = 0;
      performance.now = () => (clock += 10);
      const cache = new AnswerCache(
        async (role) => ({ role, secret: Buffer.alloc(133, role).toString('latin1') }),
        new LookupQueue(),
        { ttl: 1e12, stale_if_error: 0 },
        { hit: 0, miss: 0, stale: 0 },
      );
      const { signal } = new AbortController();
      for (let n = 0; n < 130_000; n++) {
        await cache.get(`role${n}`, { signal });
        if (n < 110_000) cache.prove(`role${n}`);
      }
      return [...cache.answers()].length;
    },
  );
  expect(await kept).toBe(100_000 + 10_000);
});

test('decoded entries of auth.file, and the shapes that unknown roles imitate', async () => {
  const seen = inSmallHeap<typeof Userlists>(['auth/sources/userlist'], ({ parseUserlist }) => {
    const key = Buffer.alloc(32).toString('base64');
    const line = (n: number) => `"r${n}" "SCRAM-SHA-256$${4096 + (n % 17)}:${key}$${key}:${key}"`;
    const list = parseUserlist(Array.from({ length: 10_001 }, (_, n) => line(n)).join('\n'), 'f');
    const records = [...list.names()].map((name) => list.get(name));
    return [list.shapes.length, list.get('r1') === records[1], list.get('r0') === records[0]];
  });
  expect(await seen).toEqual([16, true, false]);
});

test('verifiers made from plain passwords, and keys made from them', async () => {
  const kept = inSmallHeap<typeof Makers & typeof DerivedKeys>(
    ['auth/credential', 'server/secret'],
    async ({ CredentialMaker, KeyDerivations }) => {
      const derivations = new KeyDerivations(60_000);
      const maker = new CredentialMaker(Buffer.alloc(32), Buffer.alloc(32));
      const verifierOf = async (n: number) => {
        const record = { source: 'file', secret: { kind: 'password', password: `${n}` } } as const;
        return (await maker.make('ann', { record, absent: false, fetchedAt: 0 }, null!)).verifier;
      };
      const keysOf = (n: number) =>
        derivations.keysOf(`${n}`, { iterations: 4096, salt: Buffer.alloc(16) });
      const keeps = async (bound: number, make: (n: number) => Promise<unknown>) => {
        const all = await Promise.all(Array.from({ length: bound + 1 }, (_, n) => make(n)));
        return [(await make(1)) === all[1], (await make(0)) === all[0]];
      };
      return [await keeps(10_000, verifierOf), await keeps(1000, keysOf)];
    },
    // One iteration stands for 4,096.
    `import crypto from 'node:crypto';
     import { syncBuiltinESMExports } from 'node:module';
     const { pbkdf2 } = crypto;
     crypto.pbkdf2 = (password, salt, _count, ...rest) => pbkdf2(password, salt, 1, ...rest);
     syncBuiltinESMExports();`,
  );
  expect(await kept).toEqual([
    [true, false],
    [true, false],
  ]);
});

test('statement texts and sets of settings, by number and by size', async () => {
  const kept = inSmallHeap<typeof SettingSets & typeof Statements & typeof Suspects>(
    ['session/settings', 'session/statement', 'session/scan'],
    ({ Settings, sourceOf, STATELESS }) => {
      const text = (value: string) => sourceOf(value, '', Settings.NONE, STATELESS);
      const set = (value: string) => Settings.of([['a.b', value]]);
      const keepsFirst = (make: (value: string) => object, more: number, bytes: number) => {
        const first = make('first');
        for (let n = 0; n < more; n++) make(`${n}`.padEnd(bytes));
        return make('first') === first;
      };
      return [
        [keepsFirst(text, 19_999, 9), keepsFirst(text, 20_000, 9), keepsFirst(text, 16, 1 << 20)],
        [keepsFirst(set, 999, 9), keepsFirst(set, 1000, 9), keepsFirst(set, 16, 1 << 19)],
      ];
    },
  );
  expect(await kept).toEqual([
    [true, false, false],
    [true, false, false],
  ]);
});

test('the timings of reads', async () => {
  const kept = inSmallHeap<typeof ReadHistories>(['relay/multiplex/history'], ({ ReadHistory }) =>
    [10_000, 10_001].map((count) => {
      const history = new ReadHistory();
      for (let fingerprint = 0; fingerprint < count; fingerprint++)
        history.record(fingerprint, 100, 0);
      const isKnownToBeSlow = history.costOf(0) === undefined;
      return isKnownToBeSlow;
    }),
  );
  expect(await kept).toEqual([true, false]);
});

test('resolved database names, TLS contexts and peer addresses', async () => {
  const seen = inSmallHeap<typeof Loading & typeof Resolving & typeof Connecting & typeof Peers>(
    ['config/load', 'config/resolve', 'net/tls-connect', 'cluster/peers'],
    async ({ configFromObject, resolveDatabase, contextToward, DnsPeers }) => {
      const config = configFromObject({ databases: { '*': { host: 'db.internal' } } });
      const keepsFirst = async (more: number, make: (name: string) => unknown) => {
        const first = await make('first');
        for (let n = 0; n < more; n++) await make(`name${n}`);
        return (await make('first')) === first;
      };
      const database = (name: string) => resolveDatabase(config, name);
      const { tls } = database('first')!;
      const context = (name: string) => contextToward({ ...tls, server_name: name });
      const addresses = Array.from({ length: 1025 }, (_, n) => `127.1.${n >> 8}.${n & 255}`);
      const dns = new DnsPeers(async () => addresses);
      await dns.refresh({ host: 'peers.internal', port: 6432 }, config);
      return {
        names: [await keepsFirst(9999, database), await keepsFirst(10_000, database)],
        contexts: [await keepsFirst(999, context), await keepsFirst(1000, context)],
        peers: dns.peers.length,
      };
    },
  );
  expect(await seen).toEqual({ names: [true, false], contexts: [true, false], peers: 1024 });
});

test('certificate expiries', async () => {
  const { certFile } = makeCertificate();
  const entries = Array.from({ length: 1001 }, (_, n) => {
    const ca_file = `${dir.path}/ca${n}`;
    symlinkSync(certFile, ca_file);
    return [`db${n}`, { host: '127.0.0.1', tls: { ca_file } }];
  });
  const proxy = await startTrusting(
    { databases: Object.fromEntries(entries) },
    { nodeArgs: SMALL_HEAP },
  );
  const files = (await proxy.metrics()).filter(({ name }) => name.includes('certificate_expiry'));
  expect(files).toHaveLength(1001);
});

test('accepted startup parameters', async () => {
  const proxy = await startTrusting({ pool: { size: 1 } }, { nodeArgs: SMALL_HEAP });
  const logIn = (n: number) =>
    Wire.connect(proxy, { ...ANYBODY, parameters: { 'a.b': `${n}`.padEnd(9000, 'x') } });
  for (let n = 0; n < 500; n++) (await logIn(n)).destroy();
  // With the one server taken, only a set that is remembered gets in.
  const holder = await logIn(499);
  await holder.query('begin');
  await logIn(100);
  const forgotten = logIn(0);
  await waitFor(() => proxy.metric('scrampool_client_connections', { state: 'waiting' }));
  await holder.query('commit');
  await forgotten;
});

test('included files', async () => {
  const refusalOf = async (...args: string[]) =>
    (await run(process.execPath, [...SMALL_HEAP, MAIN, ...args])).stderr;
  dir.write('empty', '');
  const hba_file = dir.write('many.conf', 'include empty\n'.repeat(100_000));
  const config = stringify({ databases: { app: { host: 'db.internal' } }, auth: { hba_file } });
  expect(await refusalOf('check', '--config', dir.write('many.yaml', config))).toContain(
    '100000 files',
  );
  const ini = dir.write('many.ini', `%include ${dir.path}/empty\n`.repeat(10_001));
  expect(await refusalOf('import', ini)).toContain('10000 files');
});

test('the roles that doctor examines', async () => {
  const server = await startPostgres();
  await server.installLookup();
  const { database: dbname } = await server.createLogin();
  await server.sql(
    `DO $$ BEGIN
       FOR n IN 1..1001 LOOP EXECUTE format('CREATE ROLE z%s LOGIN', n); END LOOP;
     END $$`,
    [],
    dbname,
  );
  const config = stringify({
    databases: { app: { host: server.host, port: server.port, dbname } },
    auth: { query: server.lookup },
  });
  const args = [...SMALL_HEAP, MAIN, 'doctor', '--config', dir.write('doctor.yaml', config)];
  const { stdout } = await run(process.execPath, args);
  expect(stdout).toContain('only its first 1000 roles');
});
