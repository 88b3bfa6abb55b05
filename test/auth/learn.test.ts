import { createHook } from 'node:async_hooks';
import { setMaxListeners } from 'node:events';
import { pino } from 'pino';
import { describe, expect, test } from 'vitest';
import { Credentials } from '../../src/auth/credentials.js';
import { configFromObject } from '../../src/config/load.js';
import { resolveDatabase } from '../../src/config/resolve.js';
import { configFromUpstream } from '../../src/config/upstream.js';
import { examine } from '../../src/doctor/examine.js';
import { HostDirectory } from '../../src/hosts/directory.js';
import { formatVerifier, makeVerifier, parseVerifier } from '../../src/scram/index.js';
import {
  defer,
  failure,
  type Login,
  msg,
  openConsole,
  psql,
  scalar,
  scrampool,
  scriptedServer,
  startProxy,
  tempDir,
  waitFor,
  Wire,
} from '../support/index.js';
import { verifierOf } from './logins.js';
import { logIn, startManaged } from './managed.js';

const { server, administrator, certificate, sql, role, entry, url } = await startManaged({
  hba: [
    'host all trusted all trust',
    'host all hashed all md5',
    'host all plain all password',
    'host all rejected all reject',
    'host rdsadmin all all reject',
    'host all all all scram-sha-256',
  ],
});
const [forced, operator] = [await role(), await role()];
const socketDir = tempDir().path;
const impostor = await scriptedServer(async (wire) => {
  const request = (code: number, data = '') => {
    const bytes = Buffer.from(`R\0\0\0\0\0\0\0\0${data}`);
    bytes.writeInt32BE(bytes.length - 1, 1);
    bytes.writeInt32BE(code, 5);
    return bytes;
  };
  await wire.readStartup();
  wire.send(request(10, 'SCRAM-SHA-256\0\0'));
  const [nonce] = /r=.*/.exec((await wire.read()).body.toString())!;
  wire.send(request(11, `${nonce}more,s=${'A'.repeat(24)},i=4096`));
  await wire.read();
  wire.send(request(12, `v=${Buffer.alloc(32).toString('base64')}`), request(0));
});

// With no TTL, each login sees the server as it is, and no test has to wait.
const proxy = await startProxy(
  {
    listen: {
      unix_socket_dir: socketDir,
      tls: { mode: 'allow', cert_file: certificate.certFile, key_file: certificate.keyFile },
    },
    databases: {
      '*': entry,
      shared: { ...entry, dbname: 'postgres', force_user: forced.user, password: forced.password },
      impostor: { ...impostor, tls: { mode: 'disable' } },
    },
    auth: { query: null, learn: true, cache: { ttl: 0 }, file: 'users', hba_file: 'hba' },
    admin: { users: [operator.user], auth_database: 'postgres' },
  },
  {
    server,
    files: {
      users: '"locked" ""\n',
      hba: 'host all banned all reject\nhost all all all scram-sha-256\nlocal all all scram-sha-256\n',
    },
  },
);

const BOUND = { env: { PGSSLMODE: 'require', PGCHANNELBINDING: 'require' } };
const canBind = (await server.majorVersion()) >= 13;
const wrong = (login: Login) => ({ ...login, password: 'wrong' });

async function learned() {
  const login = await role();
  expect(await logIn(proxy, login)).toBe('password ok');
  return login;
}

describe('a role', () => {
  test('is asked for its password once, and logs in by SCRAM from then on', async () => {
    const login = await learned();
    expect(await logIn(proxy, login)).toBe('scram ok');
    expect(await logIn(proxy, wrong(login))).toBe('scram 28P01');
    const options = canBind ? BOUND : {};
    expect((await psql(proxy, login, 'SELECT current_user', options)).stdout).toBe(
      `${login.user}\n`,
    );
    const method = canBind ? 'scram-sha-256-plus' : 'scram-sha-256';
    await proxy.waitForLog(new RegExp(`${login.user}.*"method":"${method}.*"application":"psql"`));
  });

  test('is learned from psql over TLS or a unix socket, with any password', async () => {
    for (const to of [proxy, { host: socketDir, port: proxy.port }]) {
      const login = await role(undefined, 'pä\u00ad\u2168 "$');
      const options = { env: { PGSSLMODE: 'require' } };
      expect(await psql(to, login, 'SELECT 1', options)).toMatchObject({ code: 0 });
      expect(await logIn(proxy, login)).toBe('scram ok');
    }
  });

  test('is not learned from a wrong password, and an unknown name fares the same', async () => {
    const login = await role();
    expect(await logIn(proxy, wrong(login))).toBe('password 28P01');
    expect(await logIn(proxy, { ...login, user: 'nobody' })).toBe('password 28P01');
    expect(await logIn(proxy, { ...login, password: 'x'.repeat(5000) })).toBe('password 28P01');
    expect(await logIn(proxy, login)).toBe('password ok');
  });

  test('that a rule rejects, or that the file locks, is never asked', async () => {
    expect(await logIn(proxy, await role('banned'))).toBe('nothing 28000');
    expect(await logIn(proxy, await role('locked'))).toBe('scram 28P01');
  });

  test.each([
    ['trusted', 'trusts the proxy'],
    ['hashed', 'asks for MD5'],
    ['plain', 'asks for the password in clear'],
    ['rejected', 'pg_hba.conf rejects'],
  ])('"%s" is not learned, since the server %s', async (user, cause) => {
    const login = await role(user);
    if (user === 'hashed') {
      await sql(`SET password_encryption = md5; ALTER ROLE hashed PASSWORD '${login.password}';
        RESET password_encryption`);
    }
    expect(await logIn(proxy, login)).toBe('password 28P01');
    await proxy.waitForLog(new RegExp(`"user":"${user}".*${cause}`));
  });

  test('is not learned from a server that cannot sign', async () => {
    const login = { ...(await role()), database: 'impostor' };
    for (let time = 0; time < 2; time++) expect(await logIn(proxy, login)).toBe('password 08004');
    await proxy.waitForLog('SCRAM signature is wrong');
  });

  test.runIf(canBind)('whose client withholds the password gets advice in the log', async () => {
    const login = await role();
    expect((await psql(proxy, login, 'SELECT 1', BOUND)).code).toBe(2);
    await proxy.waitForLog(
      new RegExp(`${login.user}.*"application":"psql".*log in as this role once without`),
    );
  });

  test('gets the errors that follow the proof', async () => {
    const login = await role();
    expect(await logIn(proxy, { ...login, database: 'missing' })).toBe('password 3D000');
    expect(await logIn(proxy, login)).toBe('scram ok');
    const complaints = () => server.log.split('database "missing" does not exist').length;
    const before = complaints();
    expect(await logIn(proxy, login)).toBe('scram ok');
    expect(complaints()).toBe(before);
    const limited = await role();
    await sql(`ALTER ROLE ${limited.user} CONNECTION LIMIT 1`);
    expect(await logIn(proxy, limited)).toBe('password ok');
  });
});

describe('a change on the server', () => {
  test('of the password refuses the old one, takes the new one, and disturbs nobody', async () => {
    const login = await learned();
    const connected = await proxy.connect(login);
    await sql(`ALTER ROLE ${login.user} PASSWORD 'second'`);
    expect(await logIn(proxy, { ...login, password: 'second' })).toBe('password ok');
    expect(await logIn(proxy, login)).toBe('scram 28P01');
    await sql(`ALTER ROLE ${login.user} PASSWORD 'third'`);
    expect(await logIn(proxy, { ...login, password: 'second' })).toBe('password 28P01');
    expect(await scalar(connected, 'SELECT current_user')).toBe(login.user);
  });

  test('of the password counts even if the salt stays', async () => {
    const login = await learned();
    const salting = parseVerifier(await verifierOf(login.user, server));
    const verifier = formatVerifier(await makeVerifier('second', salting));
    await sql(`ALTER ROLE ${login.user} PASSWORD '${verifier}'`);
    expect(await logIn(proxy, { ...login, password: 'second' })).toBe('password ok');
  });

  test.each(['postgres', 'shared'])('to NOLOGIN or an expiry holds at "%s"', async (database) => {
    const login = { ...(await learned()), database };
    expect(await logIn(proxy, login)).toBe('scram ok');
    await sql(`ALTER ROLE ${login.user} NOLOGIN`);
    expect(await logIn(proxy, login)).toBe('scram 28000');
    await sql(`ALTER ROLE ${login.user} LOGIN VALID UNTIL '2001-01-01'`);
    expect(await logIn(proxy, login)).toBe('password 28P01');
    await sql(`ALTER ROLE ${login.user} NOLOGIN VALID UNTIL 'infinity'`);
    expect(await logIn(proxy, login)).toBe('password 28000');
  });

  test('that revokes CONNECT holds behind a warm pool', async () => {
    await sql('CREATE DATABASE closing');
    const login = { ...(await learned()), database: 'closing' };
    await proxy.connect(login);
    await sql('REVOKE CONNECT ON DATABASE closing FROM PUBLIC');
    expect(await logIn(proxy, login)).toBe('scram 42501');
  });

  test("that gives the name to a new role ends the former role's clients", async () => {
    const login = await learned();
    const former = await proxy.connect(login);
    await sql(`DROP ROLE ${login.user}`);
    expect(await logIn(proxy, await role(login.user))).toBe('password ok');
    await waitFor(() => former.errors.length > 0);
    expect(former.errors[0]).toMatchObject({ code: '57P01' });
  });

  test('of a leaked password, with its backends terminated, ends the old clients', async () => {
    const login = await learned();
    const intruder = await proxy.connect(login);
    await sql(`ALTER ROLE ${login.user} PASSWORD 'second'`);
    await server.sql('SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1', [
      login.user,
    ]);
    await waitFor(() => intruder.errors.length > 0);
    expect(intruder.errors[0]).toMatchObject({ code: '57P01' });
  });
});

test('a console user is learned too; a reload keeps what was learned, and INVALIDATE drops it', async () => {
  const login = await learned();
  const admin = await openConsole(proxy, { ...operator, database: 'scrampool' });
  expect(await admin.show('CREDENTIALS')).toContainEqual(
    expect.objectContaining({ source: 'learn' }),
  );
  await proxy.reload({ timeouts: { server_connect: '14s' } });
  expect(await logIn(proxy, login)).toBe('scram ok');
  await admin.query(`INVALIDATE ${login.user}`);
  expect(await logIn(proxy, login)).toBe('password ok');
  await sql(`ALTER ROLE ${operator.user} NOLOGIN`);
  expect(await logIn(proxy, { ...operator, database: 'scrampool' })).toBe('scram 28000');
});

test("without TLS, the client's real address decides whether it is asked", async () => {
  const balanced = await startProxy(
    {
      listen: { proxy_protocol: { trusted: ['127.0.0.1'] } },
      auth: { query: null, learn: true },
    },
    { server },
  );
  async function answerTo(header: string) {
    const wire = await Wire.open(balanced);
    wire.send(Buffer.from(`PROXY ${header}\r\n`), msg.startup({ user: 'anyone' }));
    return wire.readUntil('R');
  }
  for (const header of ['TCP4 192.0.2.7 127.0.0.1 1 2', 'UNKNOWN']) {
    const { error } = await answerTo(header);
    expect(error).toMatchObject({ C: '28000', H: expect.stringContaining('sslmode=require') });
  }
  const { messages } = await answerTo('TCP4 127.0.0.1 127.0.0.1 1 2');
  expect(messages[0]!.body.readInt32BE()).toBe(3);
});

describe('the source', () => {
  function open(auth: object = {}) {
    const config = configFromObject({ databases: { '*': entry }, auth: { learn: true, ...auth } });
    const log = pino({ level: 'silent' });
    const hosts = new HostDirectory(config, log);
    const credentials = new Credentials({ config, hosts, log, sessions: () => [] });
    defer(() => (credentials.close(), hosts.close()));
    const database = resolveDatabase(config, 'postgres');
    const requester = (signal = new AbortController().signal) => ({ signal });
    const lookup = (user: string) => credentials.lookup(database, user, requester());
    const teach = async (user: string, password: string, signal?: AbortSignal) =>
      credentials.learn(database, await lookup(user), Buffer.from(password), requester(signal));
    return { lookup, teach };
  }

  test('derives once for each distinct password of a crowd, and checks each', async () => {
    const { user, password } = await role();
    const { teach } = open();
    let derivations = 0;
    const hook = createHook({
      init: (_, type) => void (derivations += +(type === 'PBKDF2REQUEST')),
    });
    hook.enable();
    const passwords = Array.from({ length: 60 }, (_, at) => [password, 'one', 'two'][at % 3]!);
    const outcomes = await Promise.all(passwords.map((each) => teach(user, each)));
    hook.disable();
    expect(outcomes.map((each) => 'secret' in each)).toEqual(
      passwords.map((each) => each === password),
    );
    expect(derivations).toBe(3);
  });

  test('lets only a few of many guesses reach the server, and drops those whose client left', async () => {
    const { teach } = open();
    const leave = new AbortController();
    setMaxListeners(0, leave.signal);
    const guesses = Array.from({ length: 500 }, (_, at) => teach('guessed', `${at}`, leave.signal));
    await guesses[0];
    leave.abort();
    await Promise.allSettled(guesses);
    const { user, password } = await role();
    expect(await teach(user, password)).toHaveProperty('secret');
    expect(server.log.match(/failed for user "guessed"/g)!.length).toBeLessThan(10);
  });

  test('leaves superusers and missing names out, beside a lookup role that can read no verifier', async () => {
    const { lookup, teach } = open({
      query: { user: administrator.user, password: administrator.password },
    });
    const { user, password } = await role();
    expect(await lookup('postgres')).toMatchObject({ learnable: false, secret: undefined });
    expect(await lookup('nobody')).toMatchObject({ learnable: false, absent: true });
    expect(await lookup(user)).toMatchObject({ learnable: true });
    await teach(user, password);
    expect(await lookup(user)).toMatchObject({ learnable: false, source: 'learn' });
  });

  test('leaves out the superusers that the lookup function leaves out', async () => {
    await server.installLookup();
    const { lookup } = open({ query: server.lookup });
    expect(await lookup('postgres')).toMatchObject({ learnable: false, secret: undefined });
    expect(await lookup((await role()).user)).toMatchObject({ learnable: false, source: 'query' });
  });

  test('is off by default, and is refused beside an own query', async () => {
    expect(await open({ learn: undefined }).lookup(forced.user)).toMatchObject({
      learnable: false,
    });
    expect(() => open({ query: { user: 'u', sql: 'SELECT $1, $1' } })).toThrow(
      'conflicts with auth.learn',
    );
  });
});

describe('the way to --learn', () => {
  const report = async (flags: Parameters<typeof configFromUpstream>[0]) =>
    (await examine(configFromUpstream(flags)))
      .filter(({ code }) => !/^(max-connections|file-descriptors)$/.test(code))
      .map(({ severity, code, message, fix }) => `${severity} ${code}: ${message}; ${fix}`);
  const asAdministrator = url.replace('//', `//${administrator.user}:${administrator.password}@`);

  test('is named by setup-sql, by a denied lookup and by a URL without a user', async () => {
    const setup = await scrampool(['setup-sql', '--auth-user', administrator.user]);
    expect((await failure(sql(setup.stdout))).hint).toContain('--learn');
    expect(await report({ upstream: asAdministrator })).toContainEqual(
      expect.stringMatching(/^error lookup-failed: .*--learn.*; .*--learn/),
    );
    expect(() => configFromUpstream({ upstream: url })).toThrow('--learn');
    expect(() => configFromUpstream({ upstream: url, learn: 'false' })).toThrow('--learn');
  });

  test("doctor needs no role, and with one says nothing of a provider's own database", async () => {
    expect(await report({ upstream: url, learn: true, adminUser: forced.user })).toEqual([
      expect.stringMatching(/^warning not-examined/),
    ]);
    await server.sql('CREATE DATABASE rdsadmin');
    await server.createRole({ user: 'rdsadmin' });
    const findings = await report({ upstream: asAdministrator, learn: true });
    expect(findings).toContainEqual(
      expect.stringMatching(/^warning hba-method: .*"hashed", "plain", "trusted" for SCRAM/),
    );
    expect(findings.join()).not.toMatch(/rdsadmin|^error|,error/);
  });

  test('doctor lists the login roles that no source knows', async () => {
    const { user, password } = administrator;
    const file = tempDir().write('users', `"${forced.user}" "${forced.password}"\n`);
    const auth = { file, query: { user, password, status_only: true } };
    const findings = await examine(configFromObject({ databases: { postgres: entry }, auth }));
    const { message, fix } = findings.find(({ code }) => code === 'unknown-roles')!;
    expect(message).toContain('"banned"');
    expect(message).not.toMatch(new RegExp(`${forced.user}|"postgres"|rdsadmin|administrator`));
    expect(fix).toContain('--learn');
  });

  test('half a certificate is refused', () => {
    const flags = { upstream: url, learn: true };
    expect(() => configFromUpstream({ ...flags, tlsCert: certificate.certFile })).toThrow(
      '--tls-key',
    );
  });
});
