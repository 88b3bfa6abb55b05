import { renameSync, symlinkSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseAnswer } from '../../src/auth/sources/http.js';
import { SourceFailure } from '../../src/auth/sources/source.js';
import { formatVerifier, makeVerifier } from '../../src/scram/index.js';
import {
  fuzz,
  makeAuthority,
  makeCertificate,
  postgres,
  scalar,
  scrampool,
  startProxy,
  uniqueName,
  waitFor,
  Wire,
} from '../support/index.js';
import {
  becomes,
  challengeFor,
  newLogin,
  outcome,
  startVerifierService,
  verifierOf,
} from './logins.js';

const line = (user: string, secret: string) => `"${user}" "${secret}"\n`;
const server = { host: postgres.host, port: postgres.port };

describe('the file alone', async () => {
  const [hashed, plain] = [await newLogin(), await newLogin({ password: 'pä"ss' })];
  const first = line(hashed.user, await verifierOf(hashed.user)) + line(plain.user, 'pä""ss');
  const config = { auth: { query: null, file: 'users', mock_secret_file: 'secret' } };
  const files = { users: first, secret: 'a secret of enough length\n' };
  const proxy = await startProxy(config, { files });

  test('a verifier and a plain password each log in on both legs', async () => {
    for (const login of [hashed, plain]) {
      expect(await outcome(proxy, login)).toBe('ok');
      expect(await outcome(proxy, { ...login, password: 'wrong' })).toBe('28P01');
    }
  });

  test('mock_secret_file gives replicas the same salts, for plain passwords too', async () => {
    const replica = await startProxy(config, { files });
    for (const user of ['unknown', plain.user]) {
      expect(await challengeFor(replica, user)).toEqual(await challengeFor(proxy, user));
    }
  });

  test('is read again when it changes, unless it is broken', async () => {
    const added = await newLogin();
    proxy.dir.write('users', line(added.user, added.password));
    await proxy.waitForLog('read auth.file again');
    expect([await outcome(proxy, added), await outcome(proxy, hashed)]).toEqual(['ok', '28P01']);

    proxy.dir.write('users', `${first}broken`);
    await proxy.waitForLog(/users:3: .*last good version/);
    expect(await outcome(proxy, added)).toBe('ok');

    symlinkSync(proxy.dir.write('swapped', first), `${proxy.dir.path}/link`);
    renameSync(`${proxy.dir.path}/link`, `${proxy.dir.path}/users`);
    await becomes('28P01', proxy, added);
    expect(await outcome(proxy, hashed)).toBe('ok');
  });
});

describe('file, query and HTTP', async () => {
  const service = await startVerifierService();
  const [forced, listed] = [await newLogin(), await newLogin()];
  const proxy = await startProxy(
    {
      databases: {
        app: { ...server, dbname: 'postgres', force_user: forced.user, password: forced.password },
      },
      auth: {
        file: 'users',
        http: { url: service.url, token_file: 'token', timeout: '1s' },
        cache: { ttl: 0, stale_if_error: '1h' },
      },
    },
    { files: { users: line(listed.user, 'from the file'), token: 'first-token\r\n' } },
  );
  const verifier = formatVerifier(await makeVerifier('from the service'));
  const served = (
    answer: Parameters<typeof service.answers.set>[1],
    user = uniqueName('a&b=ü '),
  ) => {
    service.answers.set(user, answer);
    return { user, password: 'from the service', database: 'app' };
  };

  test('the first source that knows a role decides', async () => {
    const inCatalog = await newLogin();
    for (const { user } of [listed, inCatalog]) {
      expect(await outcome(proxy, served({ verifier }, user))).toBe('28P01');
    }
    expect(await outcome(proxy, { ...listed, database: 'app' })).toBe('28P01');
    expect(await outcome(proxy, { ...listed, database: 'app', password: 'from the file' })).toBe(
      'ok',
    );
    expect(await outcome(proxy, { ...inCatalog, database: 'app' })).toBe('ok');
    expect(service.requests).toEqual([]);
  });

  test('the service gets the role, the server and the current token', async () => {
    const login = served({ verifier, valid_until: '2999-01-01T00:00:00+02:00', extra: 1 });
    proxy.dir.write('token', 'second-token');
    expect(await outcome(proxy, login)).toBe('ok');
    expect(service.requests.at(-1)).toMatchObject({
      role: login.user,
      server: `${server.host}:${server.port}`,
      authorization: 'Bearer second-token',
    });
  });

  test.each([
    [404, '28P01'],
    [{ verifier: null }, '28P01'],
    [{ verifier, valid_until: '2001-01-01T00:00:00Z' }, '28P01'],
    [{ verifier, can_login: false }, '28000'],
    [401, '08004'],
    [302, '08004'],
    [{ verifier: 'from the service' }, '08004'],
    [{ verifier, can_login: 'no' }, '08004'],
    [{ verifier, padding: 'x'.repeat(70_000) }, '08004'],
  ])('answer %# is not overridden by a stale one', async (answer, expected) => {
    const login = served({ verifier });
    expect(await outcome(proxy, login)).toBe('ok');
    expect(await outcome(proxy, served(answer, login.user))).toBe(expected);
  });

  test.each([503, () => {}])(
    'a service that fails or hangs is unreachable (%#)',
    async (answer) => {
      const login = served({ verifier });
      expect(await outcome(proxy, login)).toBe('ok');
      expect(await outcome(proxy, served(answer, login.user))).toBe('ok');
    },
  );

  test("the service's outage does not revive a role that the query has dropped", async () => {
    const login = { ...(await newLogin()), database: 'app' };
    expect(await outcome(proxy, login)).toBe('ok');
    await postgres.sql(`DROP ROLE ${login.user}`);
    served(503, login.user);
    const waiting = outcome(proxy, login);
    await waitFor(() => service.requests.filter(({ role }) => role === login.user).length > 1);
    served(404, login.user);
    expect(await waiting).toBe('28P01');
  });

  test('a query that fails does not move on to the service', async () => {
    await proxy.reload({ auth: { query: { password: 'wrong' } } });
    const login = served({ verifier });
    expect(await outcome(proxy, login)).toBe('08004');
    expect(service.requests.map(({ role }) => role)).not.toContain(login.user);
  });
});

test('any answer of the service is read or refused', () => {
  const field = fc.oneof(fc.jsonValue(), fc.constant('SCRAM-SHA-256$'));
  const answer = fc.record(
    { verifier: field, can_login: field, valid_until: field },
    { requiredKeys: [] },
  );
  const bodies = fc.oneof(
    fc.string(),
    answer.map((value) => JSON.stringify(value)),
  );
  const property = fc.property(bodies, (body) => {
    try {
      expect(parseAnswer(body).secret).toBeUndefined();
    } catch (error) {
      expect(error).toBeInstanceOf(SourceFailure);
    }
  });
  fc.assert(property, fuzz());
});

test('a managed service, with no pg_authid and no plain password anywhere', async () => {
  /** Follows the steps in docs/reference/authentication.md. */
  async function provision() {
    const login = await newLogin();
    const { stdout } = await scrampool(['hash', '--role', login.user], { input: login.password });
    const [sql, entry] = stdout.split('\n');
    await postgres.sql(sql!);
    const verifier = /'(.*)'/.exec(sql!)![1]!;
    const keys = await scrampool(['keys', '--verifier', verifier], { input: login.password });
    return { login, entry: `${entry}\n`, scram_keys: keys.stdout.trim() };
  }
  const [lookup, app] = await Promise.all([provision(), provision()]);
  const { user } = lookup.login;
  const proxy = await startProxy(
    {
      databases: {
        postgres: server,
        forced: { ...server, dbname: 'postgres', force_user: user, scram_keys: lookup.scram_keys },
      },
      auth: {
        file: 'users',
        query: { user, scram_keys: lookup.scram_keys, status_only: true },
        cache: { ttl: 0 },
      },
    },
    { files: { users: app.entry } },
  );
  expect(await outcome(proxy, app.login)).toBe('ok');
  const client = await proxy.connect({ ...app.login, database: 'forced' });
  expect(await scalar(client, 'SELECT current_user')).toBe(user);
  expect(await outcome(proxy, lookup.login)).toBe('28P01');

  for (const [sql, expected] of [
    ['ALTER ROLE $role NOLOGIN', '28000'],
    ["ALTER ROLE $role LOGIN VALID UNTIL '2001-01-01'", '28P01'],
    ["ALTER ROLE $role VALID UNTIL 'infinity'", 'ok'],
    ['DROP ROLE $role', '28P01'],
  ]) {
    await postgres.sql(sql!.replace('$role', app.login.user));
    expect(await outcome(proxy, app.login)).toBe(expected);
  }
  for (const database of ['scrampool', 'not configured']) {
    const dropped = await challengeFor(proxy, app.login.user);
    expect(await challengeFor(proxy, app.login.user, database)).toEqual(dropped);
  }
});

test("the lookup role's password_file is read anew for each connection", async () => {
  const lookup = await postgres.createRole({ attributes: 'SUPERUSER' });
  const query = { user: lookup.user, password_file: 'password' };
  const proxy = await startProxy({ auth: { query } }, { files: { password: 'out of date\n' } });
  const login = await newLogin();
  expect(await outcome(proxy, login)).toBe('08004');
  proxy.dir.write('password', `${lookup.password}\n`);
  await becomes('ok', proxy, login);
});

test('an https service gets the token only if a trusted authority vouches for it', async () => {
  const authority = makeAuthority();
  const login = await newLogin();
  const services = await Promise.all(
    [{ issuer: authority }, { issuer: authority, names: ['elsewhere.test'] }, {}].map((options) =>
      startVerifierService(makeCertificate(options)),
    ),
  );
  for (const { answers } of services) {
    answers.set(login.user, { verifier: await verifierOf(login.user) });
  }
  const [trusted, ...others] = services;
  const proxy = await startProxy(
    { auth: { query: null, http: { url: trusted!.url, token_file: 'token' } } },
    { files: { token: 'the-token' }, env: { NODE_EXTRA_CA_CERTS: authority.certFile } },
  );
  expect(await outcome(proxy, login)).toBe('ok');
  for (const { url, requests } of others) {
    await proxy.reload({ auth: { http: { url } } });
    const seen = proxy.logs.length;
    const wire = await Wire.open(proxy);
    const waiting = wire.logIn(login);
    await proxy.waitForLog(/auth.http is unreachable: .*(certificate|altnames)/, seen);
    wire.destroy();
    expect((await waiting).status).toBeUndefined();
    expect(requests).toEqual([]);
  }
});

test('the lookups of an address that tries many names wait, and its real role gets in', async () => {
  const service = await startVerifierService();
  const login = await newLogin();
  service.answers.set(login.user, { verifier: await verifierOf(login.user) });
  const proxy = await startProxy({ auth: { query: null, http: { url: service.url } } });
  expect(await outcome(proxy, login)).toBe('ok');
  const guess = (index: number) => challengeFor(proxy, `guess ${index}`);
  for (let index = 0; index < 52; index++) await guess(index);

  const startedAt = performance.now();
  const flood = Promise.all(Array.from({ length: 10 }, (_, index) => guess(100 + index)));
  expect(await outcome(proxy, login)).toBe('ok');
  await flood;
  expect(performance.now() - startedAt).toBeGreaterThan(200);
});
