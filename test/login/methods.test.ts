import { createHash } from 'node:crypto';
import tls from 'node:tls';
import { describe, expect, test } from 'vitest';
import {
  type Address,
  type Certificate,
  connect,
  defer,
  failure,
  listen,
  makeAuthority,
  makeCertificate,
  msg,
  PG_MAJOR,
  postgres,
  psql,
  scalar,
  startPostgres,
  startProxy,
  startRelay,
  uniqueName,
  Wire,
} from '../support/index.js';

const login = await postgres.createLogin();
const { database } = login;
const authority = makeAuthority();
const identity = makeCertificate({ issuer: authority });
const tlsOf = ({ certFile, keyFile }: Certificate) => ({ cert_file: certFile, key_file: keyFile });

const whoAmI = (to: Address, env: NodeJS.ProcessEnv = {}, who = login) =>
  psql(to, who, 'SELECT current_user', { env }).then(
    ({ stdout, stderr }) => stdout.trim() || stderr,
  );

describe('TLS toward clients', async () => {
  const proxy = await startProxy({ listen: { tls: tlsOf(identity) } });
  const bound = { PGSSLMODE: 'require', PGCHANNELBINDING: 'require' };

  test('is required by default', async () => {
    expect(await whoAmI(proxy, { PGSSLMODE: 'disable' })).toContain('no encryption');
    const verified = { PGSSLMODE: 'verify-full', PGSSLROOTCERT: authority.certFile };
    // Older versions of libpq do not match an address against a certificate.
    const byName = { PGHOST: 'localhost', PGHOSTADDR: proxy.host };
    expect(await whoAmI(proxy, { ...verified, ...byName })).toBe(login.user);
  });

  test('node-postgres logs in with and without channel binding', async () => {
    const plus = () => proxy.metric('scrampool_logins_total', { method: 'scram-sha-256-plus' });
    const before = await plus();
    for (const enableChannelBinding of [true, false]) {
      const options = { ...login, ssl: { ca: authority.cert }, enableChannelBinding };
      expect(await scalar(await connect(proxy, options), 'SELECT 1')).toBe(1);
    }
    expect(await plus()).toBe(before + 1);
  });

  test('may start directly, with ALPN', async () => {
    const wire = await Wire.open(proxy);
    await wire.startTls({}, { direct: true });
    expect((await wire.logIn(login)).status).toBe('I');

    const bare = await Wire.open(proxy);
    await bare.startTls({ ALPNProtocols: undefined }, { direct: true }).catch(() => {});
    expect((await bare.logIn(login)).types).toBe('');
    await proxy.waitForLog('ALPN');
  });

  test('psql starts directly and binds, where its version can', async () => {
    const relay = await startRelay(proxy);
    const first = new Promise<Buffer>((resolve) => {
      relay.onLink = ({ client }) => client.once('data', resolve);
    });
    const direct = { ...bound, PGSSLNEGOTIATION: 'direct', PGMAXPROTOCOLVERSION: '3.2' };
    expect(await whoAmI(relay, direct)).toBe(login.user);
    expect((await first)[0]).toBe((await postgres.majorVersion()) >= 17 ? 0x16 : 0);
  });

  test('refuses TLS 1.1', async () => {
    const wire = await Wire.open(proxy);
    const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1.1', ciphers: 'ALL@SECLEVEL=0' } as const;
    expect((await failure(wire.startTls(old))).message).toMatch(/protocol version|disconnected/);
  });

  test('refuses plain bytes behind the SSLRequest', async () => {
    const wire = await Wire.open(proxy);
    const replies = await wire.exchange(msg.sslRequest(), msg.startup({ user: login.user }));
    expect(replies.error).toMatchObject({
      C: '08P01',
      M: expect.stringMatching(/unencrypted data/),
    });
  });

  test('refuses a client from which the offer of PLUS was hidden', async () => {
    const wire = await Wire.open(proxy);
    await wire.startTls();
    wire.send(msg.startup({ user: login.user, database }));
    expect((await wire.read()).body.toString()).toContain('SCRAM-SHA-256-PLUS\0SCRAM-SHA-256\0');
    const replies = await wire.exchange(msg.saslInitial('SCRAM-SHA-256', 'y,,n=,r=x'));
    expect(replies.error).toMatchObject({
      C: '28000',
      M: expect.stringMatching(/negotiation error/),
    });
  });

  // libpq has had the channel_binding parameter since 13.
  test.runIf(PG_MAJOR >= 13)(
    'channel binding fails through a relay that shows another certificate',
    async () => {
      const { cert, key } = makeCertificate({ issuer: authority });
      const relay = await listen((socket) =>
        socket.once('data', async () => {
          const onward = await (await Wire.open(proxy)).startTls();
          socket.write('S');
          const inward = new tls.TLSSocket(socket, { isServer: true, cert, key });
          defer(() => inward.destroy());
          inward
            .on('error', () => {})
            .pipe(onward)
            .pipe(inward);
        }),
      );
      const plain = { PGGSSENCMODE: 'disable', PGSSLMODE: 'require' };
      expect(await whoAmI(relay, { ...plain, PGCHANNELBINDING: 'disable' })).toBe(login.user);
      expect(await whoAmI(relay, { ...plain, ...bound })).toContain('channel binding check failed');
    },
  );

  test.each([
    ['ecdsa', 'sha384'],
    ['rsa', 'sha256'],
    ['rsa', 'sha512'],
  ] as const)('psql binds to an %s certificate signed with %s', async (keyType, digest) => {
    await proxy.reload({ listen: { tls: tlsOf(makeCertificate({ keyType, digest })) } });
    expect(await whoAmI(proxy, bound)).toBe(login.user);
  });

  test('is optional under allow', async () => {
    await proxy.reload({ listen: { tls: { ...tlsOf(identity), mode: 'allow' } } });
    expect(await whoAmI(proxy, { PGSSLMODE: 'disable' })).toBe(login.user);
    expect(await whoAmI(proxy, bound)).toBe(login.user);
  });
});

describe('HBA methods', async () => {
  const newLogin = async () => ({ ...(await postgres.createRole()), database });
  const [robot, both, anyCert, trusted, keyless] = [
    await newLogin(),
    await newLogin(),
    await newLogin(),
    await newLogin(),
    await newLogin(),
  ];
  const legacy = { user: uniqueName('legacy'), password: 'old', database };
  const hash = createHash('md5').update(legacy.password).update(legacy.user).digest('hex');
  await postgres.createRole({ user: legacy.user, password: `md5${hash}` });

  const hba = `
    host    all blocked         all reject
    hostssl mapped all          all cert map=people
    hostssl by_dn all           all cert map=people clientname=DN
    hostssl all ${robot.user}   all cert
    hostssl all ${both.user}    all cert-scram-sha-256
    hostssl all ${anyCert.user} all scram-sha-256 clientcert=verify-ca
    hostnossl all ${trusted.user},${keyless.user} 127.0.0.1/32 trust
    hostssl all ${keyless.user} all scram-sha-256
    host    all ${login.user},${legacy.user},ghost all md5`;
  const ident = `people /^(.*)@example$ \\1\npeople CN=machine ${robot.user}`;
  const alias = { host: postgres.host, port: postgres.port, dbname: database };
  const proxy = await startProxy(
    {
      listen: { tls: { ...tlsOf(identity), ca_file: authority.certFile, mode: 'allow' } },
      databases: { [database]: alias, mapped: alias, by_dn: alias },
      auth: { hba_file: 'hba.conf', ident_file: 'ident.conf' },
      users: Object.fromEntries([robot, trusted].map(({ user, password }) => [user, { password }])),
    },
    { files: { 'hba.conf': hba, 'ident.conf': ident } },
  );

  function showing(commonName: string, issuer = authority) {
    const { certFile, keyFile } = makeCertificate({ commonName, issuer });
    return { PGSSLMODE: 'require', PGSSLCERT: certFile, PGSSLKEY: keyFile };
  }
  const noPassword = (who: typeof login) => ({ ...who, password: '' });

  test("reject, and no rule, are PostgreSQL's errors", async () => {
    const rest = `database "${database}", no encryption`;
    expect(await failure(connect(proxy, { ...login, user: 'blocked' }))).toMatchObject({
      code: '28000',
      message: `pg_hba.conf rejects connection for host "127.0.0.1", user "blocked", ${rest}`,
    });
    expect(await failure(connect(proxy, { ...login, user: 'other' }))).toMatchObject({
      code: '28000',
      message: `no pg_hba.conf entry for host "127.0.0.1", user "other", ${rest}`,
    });
    expect((await proxy.waitForLog('"blocked"')).rule).toMatch(/hba\.conf:2$/);
  });

  test('a database that the configuration lacks is told only after the proof', async () => {
    const elsewhere = { ...login, database: 'postgres' };
    expect((await failure(connect(proxy, { ...elsewhere, password: 'x' }))).code).toBe('28P01');
    expect((await failure(connect(proxy, elsewhere))).code).toBe('3D000');
  });

  test("cert takes the role's own certificate, from our authority", async () => {
    const who = noPassword(robot);
    expect(await whoAmI(proxy, showing(robot.user), who)).toBe(robot.user);
    expect(await whoAmI(proxy, showing('someone'), who)).toContain('certificate authentication');
    expect(await whoAmI(proxy, { PGSSLMODE: 'require' }, robot)).toContain('requires a valid');
    expect(await whoAmI(proxy, showing(robot.user, makeAuthority()), who)).toContain('error');
    await proxy.waitForLog('does not vouch');
  });

  test('a map decides alone', async () => {
    const who = { ...noPassword(robot), database: 'mapped' };
    expect(await whoAmI(proxy, showing(`${robot.user}@example`), who)).toBe(robot.user);
    expect(await whoAmI(proxy, showing(robot.user), who)).toContain('certificate authentication');
    expect(await whoAmI(proxy, showing('machine'), { ...who, database: 'by_dn' })).toBe(robot.user);
  });

  test('cert-scram-sha-256 takes both', async () => {
    const own = showing(both.user);
    expect(await whoAmI(proxy, own, both)).toBe(both.user);
    expect(await whoAmI(proxy, own, { ...both, password: 'x' })).toContain('authentication failed');
    expect(await whoAmI(proxy, showing('someone'), both)).toContain('authentication failed');
  });

  test('verify-ca takes any name', async () => {
    expect(await whoAmI(proxy, showing('someone'), anyCert)).toBe(anyCert.user);
    expect(await whoAmI(proxy, { PGSSLMODE: 'require' }, anyCert)).toContain('requires a valid');
  });

  test("trust uses the configured secret, and never another client's key or server", async () => {
    const plain = { PGSSLMODE: 'disable' };
    expect(await whoAmI(proxy, plain, noPassword(trusted))).toBe(trusted.user);

    const holder = await connect(proxy, { ...keyless, ssl: { ca: authority.cert } });
    expect(await scalar(holder, 'SELECT current_user')).toBe(keyless.user);
    expect(await whoAmI(proxy, plain, noPassword(keyless))).toContain('FATAL');
  });

  test('md5 uses MD5 only for a role with an MD5 hash', async () => {
    const requests = [];
    for (const user of [legacy.user, login.user, 'ghost']) {
      const wire = await Wire.open(proxy);
      wire.send(msg.startup({ user, database }));
      requests.push((await wire.read()).body.readInt32BE());
    }
    expect(requests).toEqual([5, 10, 10]);
    expect(await whoAmI(proxy)).toBe(login.user);
    expect((await failure(connect(proxy, { ...legacy, password: 'x' }))).code).toBe('28P01');
  });

  test('require_client_cert adds a certificate to every rule', async () => {
    await proxy.reload({ listen: { tls: { mode: 'require', require_client_cert: true } } });
    expect(await whoAmI(proxy, { PGSSLMODE: 'require' })).toContain('requires a valid');
    expect(await whoAmI(proxy, showing('someone'))).toBe(login.user);
  });

  test('an MD5 role reaches its server, and then moves to SCRAM', async () => {
    const server = await startPostgres({ hba: ['host all all all md5'] });
    await server.createRole({ user: legacy.user, password: `md5${hash}` });
    const own = await startProxy({ auth: { method: 'md5', cache: { ttl: '1ms' } } }, { server });
    const who = { ...legacy, database: 'postgres' };
    expect(await whoAmI(own, {}, who)).toBe(legacy.user);
    await server.sql(`ALTER ROLE ${legacy.user} PASSWORD '${legacy.password}'`);
    expect(await scalar(await connect(own, who), 'SELECT current_user')).toBe(legacy.user);
    for (const method of ['md5', 'scram-sha-256']) {
      expect(await own.metric('scrampool_logins_total', { method, result: 'success' })).toBe(1);
    }
  });
});
