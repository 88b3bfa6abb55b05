import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { deriveKeys, formatKeys, parseVerifier } from '../../src/scram/index.js';
import {
  ADMIN,
  makeAuthority,
  makeCertificate,
  openConsole,
  postgres,
  psql,
  startProxy,
  uniqueName,
} from '../support/index.js';
import { newLogin, startVerifierService, verifierOf } from './logins.js';

/** How a secret would look if it were printed as text, as hexadecimal or as a Buffer. */
function spellings(secret: string | Buffer) {
  const bytes = Buffer.from(secret);
  const start = bytes.subarray(0, 12);
  const hex = start.toString('hex');
  const forms = [start.toString('base64'), hex, hex.replace(/..\B/g, '$& '), start.join()];
  return typeof secret === 'string' ? [secret] : forms;
}

test('no kind of login shows a secret in the log, the metrics, the console or an error', async () => {
  const secrets: (string | Buffer)[] = [postgres.lookup.password, ADMIN.password];
  const secret = (text = uniqueName('secret')) => (secrets.push(text), text);
  async function role() {
    const login = await newLogin({ password: secret() });
    const verifier = await verifierOf(login.user);
    const keys = await deriveKeys(login.password, parseVerifier(verifier));
    secrets.push(keys.clientKey, keys.serverKey, parseVerifier(verifier).storedKey);
    return { ...login, verifier, scram_keys: formatKeys(keys) };
  }
  const [queried, listed, plain, outdated, md5, robot, trusted, forced, served, garbled] =
    await Promise.all([
      role(),
      role(),
      role(),
      role(),
      role(),
      role(),
      role(),
      role(),
      role(),
      role(),
    ]);
  const md5Hash = secret(
    createHash('md5')
      .update(md5.password + md5.user)
      .digest('hex'),
  );
  await postgres.sql(`ALTER ROLE ${md5.user} PASSWORD 'md5${md5Hash}';
    ALTER ROLE ${outdated.user} PASSWORD '${secret()}'; DROP ROLE ${served.user}, ${garbled.user}`);

  const service = await startVerifierService();
  service.answers.set(served.user, { verifier: served.verifier });
  service.answers.set(garbled.user, (response) => response.end(`{"verifier": ${garbled.verifier}`));
  const authority = await makeAuthority();
  const identity = await makeCertificate({ issuer: authority });
  const certificate = await makeCertificate({ issuer: authority, commonName: robot.user });
  secrets.push(readFileSync(identity.keyFile, 'utf8').split('\n')[2]!);

  const server = { host: postgres.host, port: postgres.port, dbname: 'postgres' };
  const leakySql = 'SELECT rolname, rolpassword::int FROM pg_authid WHERE rolname = $1';
  const users = [
    [listed.user, listed.verifier],
    [outdated.user, outdated.verifier],
    [plain.user, plain.password],
    [ADMIN.user, ADMIN.password],
  ];
  const proxy = await startProxy(
    {
      log: { level: 'trace' },
      listen: {
        tls: {
          mode: 'allow',
          cert_file: identity.certFile,
          key_file: identity.keyFile,
          ca_file: authority.certFile,
        },
      },
      databases: {
        postgres: server,
        forced: { ...server, force_user: forced.user, password: forced.password },
        refused: { ...server, force_user: forced.user, password: secret() },
        leaky: { ...server, auth_query: { ...postgres.superuser, sql: leakySql } },
      },
      users: {
        [robot.user]: { scram_keys: robot.scram_keys },
        [trusted.user]: { password_file: 'password' },
      },
      auth: {
        file: 'users',
        hba_file: 'hba',
        mock_secret_file: 'mock',
        http: { url: `${service.url}?key=${secret()}`, token_file: 'token' },
      },
      admin: { users: [ADMIN.user] },
    },
    {
      files: {
        users: users.map(([user, text]) => `"${user}" "${text}"\n`).join(''),
        hba: `hostssl all ${robot.user} all cert\nhost all ${trusted.user} all trust\nhost all all all md5`,
        mock: secret(uniqueName('the mock secret')),
        token: secret(),
        password: trusted.password,
      },
    },
  );

  const seen: string[] = [];
  async function attempt(login: typeof ADMIN, succeeds: boolean, env: NodeJS.ProcessEnv = {}) {
    const { code, stderr } = await psql(proxy, login, 'SELECT 1', { env });
    expect(code === 0, `${login.database}: ${stderr}`).toBe(succeeds);
    seen.push(stderr);
  }
  await attempt(queried, true, { PGSSLMODE: 'disable' });
  await attempt(queried, true, { PGSSLMODE: 'require', PGCHANNELBINDING: 'require' });
  await attempt(robot, true, {
    PGSSLMODE: 'require',
    PGSSLCERT: certificate.certFile,
    PGSSLKEY: certificate.keyFile,
  });
  await attempt(trusted, true);
  for (const login of [
    listed,
    plain,
    ...[md5, served].map((each) => ({ ...each, database: 'forced' })),
  ]) {
    await attempt(login, true);
    await attempt({ ...login, password: secret() }, false);
  }
  for (const login of [outdated, garbled, { ...queried, user: 'unknown' }])
    await attempt(login, false);
  for (const database of ['refused', 'leaky', 'missing'])
    await attempt({ ...queried, database }, false);

  proxy.dir.write(
    'users',
    `"${plain.user}" "${plain.password}\n"x" "${listed.verifier.slice(0, -1)}"`,
  );
  await proxy.waitForLog('auth.file is broken');
  await proxy.reload();
  const admin = await openConsole(proxy);
  for (const table of ['CONFIG', 'CREDENTIALS', 'DATABASES', 'USERS', 'POOLS', 'SERVERS']) {
    seen.push(JSON.stringify(await admin.show(table)));
  }
  seen.push((await proxy.get('/metrics')).body);
  await admin.end();
  await proxy.stop();

  const learning = await startProxy({
    log: { level: 'trace' },
    auth: { query: null, learn: true, cache: { ttl: 0 } },
    admin: { users: [queried.user] },
  });
  async function teach(login: typeof ADMIN, succeeds: boolean) {
    const { code, stderr } = await psql(learning, login, 'SELECT 1');
    expect(code === 0, stderr).toBe(succeeds);
    seen.push(stderr);
  }
  for (const login of [{ ...queried, password: secret() }, { ...queried, user: 'unknown' }, md5])
    await teach(login, false);
  await teach({ ...listed, password: secret().repeat(1000) }, false);
  for (const login of [queried, queried, listed]) await teach(login, true);
  await postgres.sql(`ALTER ROLE ${listed.user} PASSWORD '${secret()}'`);
  await teach(listed, false);
  const learned = await openConsole(learning, { ...queried, database: 'scrampool' });
  seen.push(JSON.stringify(await learned.show('CREDENTIALS')));
  seen.push((await learning.get('/metrics')).body);
  await learned.end();
  await learning.stop();

  const everything = [proxy.output, learning.output, ...seen].join('\n');
  expect(everything).toContain(queried.user);
  expect(secrets.flatMap(spellings).filter((form) => everything.includes(form))).toEqual([]);
});
