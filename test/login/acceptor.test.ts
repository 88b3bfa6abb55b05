import { setTimeout } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  connect,
  failure,
  fuzz,
  msg,
  postgres,
  psql,
  scalar,
  scramAnswer,
  splitAt,
  startProxy,
  tempDir,
  Wire,
  type Address,
  type WireLogin,
} from '../support/index.js';
import { startSleeping } from '../support/sleeping.js';

const login = await postgres.createLogin();
const other = { ...(await postgres.createRole()), database: login.database };
const server = { host: postgres.host, port: postgres.port };
const admin = { user: 'operator', password: 'in the file', database: 'scrampool' };

const refusalOf = (to: Address, who: WireLogin) => failure(Wire.connect(to, who));
const canConnect = (to: Address, who: WireLogin) => () => Wire.connect(to, who).then(() => true);

describe('limits on clients', async () => {
  const proxy = await startProxy(
    {
      listen: { max_clients: 3 },
      databases: { small: { ...server, dbname: login.database, max_clients: 1 }, '*': server },
      users: { [other.user]: { max_clients: 1 } },
      auth: { file: 'users.txt' },
      admin: { users: [admin.user], stats_users: [other.user] },
    },
    { files: { 'users.txt': `"${admin.user}" "${admin.password}"` } },
  );
  const whenEmpty = () => expect.poll(() => proxy.metric('scrampool_client_connections')).toBe(0);

  test.each([
    [{ ...login, database: 'small' }, 'too many connections for database "small"'],
    [other, `too many connections for role "${other.user}"`],
  ])('one per database and role, given back on close', async (who, message) => {
    await whenEmpty();
    const first = await Wire.connect(proxy, who);
    expect(await refusalOf(proxy, who)).toMatchObject({ code: '53300', message });
    first.destroy();
    await expect.poll(canConnect(proxy, who)).toBe(true);
  });

  test.each([0, 2])('a full proxy serves the console and cancels (3.%i)', async (minor) => {
    await whenEmpty();
    for (let count = 0; count < 5; count++) await Wire.open(proxy);
    const wire = await Wire.connect(proxy, { ...login, minor });
    await Promise.all([Wire.connect(proxy, login), Wire.connect(proxy, login)]);
    expect((await refusalOf(proxy, login)).code).toBe('53300');
    expect((await psql(proxy, admin, 'SHOW VERSION')).stdout).toMatch(/\d/);

    const { replies } = await startSleeping(wire);
    await wire.cancel(proxy);
    expect((await replies).error?.C).toBe('57014');
  });

  test('the console takes a full login, and a listed role', async () => {
    expect((await refusalOf(proxy, { ...admin, password: 'wrong' })).code).toBe('28P01');
    expect((await refusalOf(proxy, { ...login, database: 'scrampool' })).code).toBe('42501');
    const stats = await Wire.connect(proxy, { ...other, database: 'pgbouncer' });
    expect((await stats.query('SHOW VERSION')).rows).toHaveLength(1);
    expect((await stats.query('RELOAD')).error).toBeDefined();
  });
});

describe('with PostgreSQL out of reach', async () => {
  const proxy = await startProxy(
    {
      listen: { login_timeout: '1500ms' },
      databases: { '*': { host: tempDir().path } },
      auth: { file: 'users.txt' },
      admin: { users: [admin.user] },
    },
    { files: { 'users.txt': `"${admin.user}" "${admin.password}"` } },
  );

  test('a console user in the file gets in', async () => {
    await expect.poll(canConnect(proxy, admin)).toBe(true);
  });

  test('login_timeout ends a login wherever it stalls', async () => {
    const [silent, stalled] = [await Wire.open(proxy), await Wire.open(proxy)];
    stalled.send(msg.startup({ user: 'someone' }));
    expect((await refusalOf(proxy, login)).code).not.toBe('28P01');
    expect((await stalled.readToEnd()).error?.C).toBe('57014');
    expect((await silent.readToEnd()).types).toBe('');
    const timeouts = await proxy.metric('scrampool_logins_total', { result: 'timeout' });
    expect(timeouts).toBeGreaterThanOrEqual(2);
  });
});

describe('one proxy', async () => {
  const sockets = tempDir().path;
  const proxy = await startProxy({
    listen: { unix_socket_dir: sockets, application_name_add_host: true },
    auth: { cache: { ttl: '1h' } },
    admin: { users: [other.user] },
  });

  test('health probes are neither logged nor counted', async () => {
    const before = proxy.logs.length;
    for (const probe of [[], [msg.sslRequest()], [msg.startup({ user: 'probe' })]]) {
      const wire = await Wire.open(proxy);
      wire.socket.end(Buffer.concat(probe));
      await wire.readToEnd();
    }
    await refusalOf(proxy, { ...login, password: 'wrong' });
    const line = await proxy.waitForLog('login failed', before);
    expect(line).toMatchObject({
      user: login.user,
      code: '28P01',
      cause: expect.stringMatching(/does not match/),
    });
    expect(proxy.logs.slice(before).filter(({ client }) => client !== undefined)).toEqual([line]);
    expect(await proxy.metric('scrampool_logins_total')).toBe(1);
  });

  test('whatever a stranger sends, in whatever pieces, ends only that connection', async () => {
    const pieces = [
      msg.sslRequest(),
      msg.gssRequest(),
      msg.startup({ user: 'stranger' }),
      msg.saslInitial('SCRAM-SHA-256', 'n,,n=,r=x'),
      msg.saslInitial('SCRAM-SHA-256', null),
      msg.saslResponse('c=biws,r=x,p='),
      msg.cancel(-1, Buffer.alloc(4)),
    ];
    const piece = fc.oneof(fc.constantFrom(...pieces), fc.uint8Array());
    const opening = fc.constantFrom(0, 1, 2).map((count) => pieces.slice(2, 2 + count));
    await fc.assert(
      fc.asyncProperty(opening, fc.array(piece), fc.array(fc.nat()), async (start, rest, cuts) => {
        const wire = await Wire.open(proxy);
        for (const part of splitAt(Buffer.concat([...start, ...rest]), cuts)) wire.send(part);
        wire.socket.end();
        expect((await wire.readToEnd()).status).toBeUndefined();
      }),
      fuzz(100),
    );
    await Wire.connect(proxy, login);
    expect(proxy.output).not.toContain('XX000');
  });

  test('a failed proof refreshes a cached verifier', async () => {
    const who = { ...(await postgres.createRole()), database: login.database };
    await Wire.connect(proxy, who);
    await postgres.sql(`ALTER ROLE ${who.user} PASSWORD 'changed'`);
    await expect.poll(canConnect(proxy, { ...who, password: 'changed' })).toBe(true);
  });

  test('a login that is held open does not outlast a revocation', async () => {
    const { user, password } = await postgres.createRole();
    const wire = await Wire.open(proxy);
    wire.send(msg.startup({ user, database: login.database }));
    await wire.read();
    wire.send(msg.saslInitial('SCRAM-SHA-256', 'n,,n=,r=x'));
    const challenge = (await wire.read()).body.toString('utf8', 4);
    await postgres.sql(`ALTER ROLE ${user} NOLOGIN`);
    await (await Wire.connect(proxy, { ...other, database: 'scrampool' })).query('INVALIDATE');
    // Only a login that has taken a second is looked up again.
    await setTimeout(1000);
    const { clientFinal } = scramAnswer(password, 'n=,r=x', challenge);
    expect((await wire.exchange(msg.saslResponse(clientFinal))).error?.C).toBe('28000');
  });

  test('repeated failures are slowed, and the right password still gets in', async () => {
    const wrong = { ...other, password: 'wrong' };
    for (let count = 0; count < 7; count++) await refusalOf(proxy, wrong);
    const started = performance.now();
    await Wire.connect(proxy, other);
    expect(performance.now() - started).toBeGreaterThan(390);
  });

  test('a wrong cancel key has no effect', async () => {
    const wire = await Wire.connect(proxy, login);
    const { replies } = await startSleeping(wire);
    const stranger = await Wire.open(proxy);
    await stranger.exchange(msg.cancel(wire.processId, Buffer.alloc(4)));
    await postgres.sql(
      `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1 AND state = 'active'`,
      [login.user],
    );
    expect((await replies).error?.C).toBe('57P01');
  });

  test("application_name gains the client's address, within 63 bytes", async () => {
    for (const letter of ['x', 'é']) {
      const client = await connect(proxy, { ...login, application_name: letter.repeat(70) });
      const name = await scalar(client, 'SHOW application_name');
      expect(name).toMatch(/^\S+ - 127\.0\.0\.1:\d+$/);
    }
    const local = await psql({ host: sockets, port: proxy.port }, login, 'SHOW application_name');
    expect(local.stdout.trim()).toBe('psql - unix');
  });

  test('a login that is under way survives a reload, but not a drain', async () => {
    const [early, late] = [await Wire.open(proxy), await Wire.open(proxy)];
    await proxy.reload({ pool: { size: 5 } });
    expect((await early.logIn(login)).status).toBe('I');
    await early.query('BEGIN');
    const idle = await Wire.connect(proxy, login);
    proxy.signal('SIGINT');
    await idle.readToEnd();
    expect((await late.logIn(login)).error?.C).toBe('57P03');
  });
});

describe('PROXY protocol', async () => {
  const hba = 'host all all 192.0.2.0/24 scram-sha-256\nhost all all all reject';
  const proxy = await startProxy(
    {
      listen: { proxy_protocol: { trusted: ['127.0.0.0/8'] } },
      auth: { hba_file: 'hba.conf' },
      admin: { users: [login.user] },
    },
    { files: { 'hba.conf': hba } },
  );
  const v1 = (address: string) => Buffer.from(`PROXY TCP4 ${address} 192.0.2.200 4321 5432\r\n`);
  const v2 = Buffer.from('0d0a0d0a000d0a515549540a2111000cc0000207c00002c810e11538', 'hex');
  async function via(header: Buffer, who = login) {
    const wire = await Wire.open(proxy);
    wire.send(header);
    return { wire, error: (await wire.logIn(who)).error };
  }

  test('gives the address that rules, logs and the console see', async () => {
    expect((await via(v1('198.51.100.1'))).error?.M).toContain('for host "198.51.100.1"');
    expect((await via(v2)).error).toBeUndefined();
    expect(await proxy.waitForLog('logged in')).toMatchObject({ address: '192.0.2.7', port: 4321 });
    const { wire } = await via(v1('192.0.2.8'), { ...login, database: 'scrampool' });
    expect((await wire.query('SHOW CLIENTS')).rows.flat()).toContain('192.0.2.7');
  });

  test('is required of a trusted address, except for a cancel request', async () => {
    expect((await refusalOf(proxy, login)).message).toContain('PROXY');
    const { wire } = await via(v2);
    const { replies } = await startSleeping(wire);
    await wire.cancel(proxy);
    expect((await replies).error?.C).toBe('57014');
  });

  test('is not believed from another address', async () => {
    await proxy.reload({ listen: { proxy_protocol: { trusted: ['10.0.0.0/8'] } } });
    const wire = await Wire.open(proxy);
    const replies = await wire.exchange(v1('192.0.2.7'), msg.startup({ user: login.user }));
    expect(replies.types).toBe('');
    expect(await proxy.waitForLog('not expected here')).toMatchObject({ address: '127.0.0.1' });
  });
});
