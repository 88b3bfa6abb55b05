import { pino } from 'pino';
import { expect, test } from 'vitest';
import { configFromObject } from '../../src/config/load.js';
import { resolveDatabase } from '../../src/config/resolve.js';
import { HostDirectory } from '../../src/hosts/directory.js';
import { open } from '../server/opening.js';
import {
  defer,
  failure,
  startPostgres,
  startRelay,
  waitFor,
  type Address,
} from '../support/index.js';

// One port on two addresses, so that a name can move between them.
const primary = await startPostgres();
const standby = await startPostgres({
  standbyOf: primary,
  port: primary.port,
  settings: { listen_addresses: '127.0.0.2' },
});
const PRIMARY = `127.0.0.1:${primary.port}`;
const STANDBY = `127.0.0.2:${primary.port}`;
const { user, password } = primary.superuser;

const label = ({ host, port }: Address) => `${host}:${port}`;
const soon = () => AbortSignal.timeout(30_000);

function watch(database: object, more: object = {}) {
  const names = { 'db.test': ['127.0.0.1'] };
  const configOf = (app: object) =>
    configFromObject({ databases: { app }, auth: { query: { user, password } }, ...more });
  const config = configOf(database);
  const hosts = new HostDirectory(config, pino({ enabled: false }), async () => names['db.test']);
  defer(() => hosts.close());
  const resolved = resolveDatabase(config, 'app')!;
  const reload = (app: object) => {
    hosts.reconfigure(configOf(app));
    return hosts.group(resolveDatabase(configOf(app), 'app')!);
  };
  return { hosts, resolved, group: hosts.group(resolved), names, reload };
}

async function probeUsers() {
  const sql = "SELECT usename FROM pg_stat_activity WHERE application_name = 'scrampool probe'";
  return (await primary.sql(sql)).map(({ usename }) => usename);
}

test('one host is not probed, and is up or down by its last login', async () => {
  const relay = await startRelay(primary);
  const { hosts, group } = watch({ host: relay.host, port: relay.port });
  const endpoint = await group.pick(soon());
  expect(hosts.snapshot()).toMatchObject([{ role: 'unknown', up: undefined }]);
  await open(relay, primary.superuser, { endpoint });
  await failure(open(relay, primary.superuser, { endpoint, signal: AbortSignal.abort() }));
  expect(hosts.snapshot()).toMatchObject([{ up: true }]);
  relay.refuse();
  await failure(open(relay, primary.superuser, { endpoint }));
  expect(hosts.snapshot()).toMatchObject([{ up: false }]);
  expect(group.isCurrent(endpoint)).toBe(true);
  expect(relay.links).toHaveLength(1);
});

test('a name that moves retires its endpoint, and one that gains an address does not', async () => {
  const settings = { host: 'db.test', port: primary.port };
  const { hosts, group, names } = watch(settings, { timeouts: { dns_ttl: '10ms' } });
  const endpoint = await group.pick(soon());
  await open(primary, primary.superuser, { endpoint });
  let changes = 0;
  group.onChange(() => changes++);
  names['db.test'] = ['127.0.0.1', '127.0.0.2'];
  await waitFor(() => endpoint.addresses.length === 2);
  expect([changes, group.isCurrent(endpoint)]).toEqual([0, true]);
  names['db.test'] = ['127.0.0.2'];
  await waitFor(() => changes);
  expect([group.isCurrent(endpoint), group.isLost(endpoint)]).toEqual([false, false]);
  expect(hosts.dnsSnapshot()).toMatchObject([{ name: 'db.test', addresses: ['127.0.0.2'] }]);
});

test('a name whose server has the wrong role is resolved again before its time', async () => {
  const settings = { host: 'db.test', port: primary.port, target: 'standby' };
  const { hosts, group, names } = watch(settings, { timeouts: { dns_ttl: '1h' } });
  const picked = group.pick(soon());
  await waitFor(() => hosts.snapshot()[0]!.role === 'primary');
  names['db.test'] = ['127.0.0.2'];
  expect((await picked).addresses).toEqual(['127.0.0.2']);
});

test('a balancer that moves only new connections is followed', async () => {
  const relay = await startRelay({ host: '127.0.0.2', port: standby.port });
  const { hosts, group } = watch({ host: relay.host, port: relay.port, target: 'primary' });
  await waitFor(() => hosts.snapshot()[0]!.role === 'standby');
  expect(await failure(group.pick(AbortSignal.abort()))).toMatchObject({
    message: 'no primary database server is available',
    operatorNote: `${label(relay)} is a standby`,
  });
  relay.target = primary;
  await group.pick(soon());
  expect(hosts.snapshot()).toMatchObject([{ role: 'primary', up: true }]);
});

test('takes hosts in turn or in order, and lookups go to the primary', async () => {
  const settings = { hosts: [STANDBY, PRIMARY], target: 'any' };
  const { hosts, group, resolved, reload } = watch(settings);
  await waitFor(() => group.candidates().length === 2);
  const twice = async (from = group) =>
    [await from.pick(soon()), await from.pick(soon())].map(label);
  expect((await twice()).sort()).toEqual([PRIMARY, STANDBY]);
  expect(await twice(hosts.lookupGroup(resolved))).toEqual([PRIMARY, PRIMARY]);
  expect(reload(settings)).toBe(group);
  const ordered = reload({ ...settings, load_balance_hosts: 'disable' });
  expect(await twice(ordered)).toEqual([STANDBY, STANDBY]);
  expect(ordered.id).toBe(group.id);
});

test('a probe that is ended on a healthy host changes nothing', async () => {
  const relay = await startRelay(primary);
  const { group } = watch({ hosts: [label(relay), STANDBY] });
  const endpoint = await group.pick(soon());
  relay.cut();
  await waitFor(() => relay.links[1]?.messages.toServer.some(({ type }) => type === 'Q'));
  expect(await group.pick(soon())).toBe(endpoint);
});

test('without a lookup user, probes borrow a login for as long as it is lent', async () => {
  const { hosts, group } = watch({ hosts: [STANDBY, PRIMARY] }, { auth: { file: 'users.txt' } });
  const lend = (role: { user: string; password: string }) =>
    group.shareLogin(() => ({
      ...role,
      database: 'postgres',
      secret: { ...role, kind: 'password' },
    }));
  expect(hosts.snapshot()).toMatchObject([{ up: undefined }, { up: undefined }]);

  lend({ user: 'nobody', password: 'wrong' });
  const refusal = await failure(group.pick(soon()));
  expect(refusal).toMatchObject({ kind: 'refused', operatorNote: expect.stringMatching(/nobody/) });
  expect(refusal.message).not.toMatch(/nobody/);

  const role = await primary.createRole();
  const takeBack = lend(role);
  expect(label(await group.pick(soon()))).toBe(PRIMARY);
  expect(await probeUsers()).toContain(role.user);
  takeBack();
  await waitFor(async () => !(await probeUsers()).includes(role.user));
});

test('hosts that a reload removes are probed until their last pool has left', async () => {
  const relay = await startRelay(primary);
  const { hosts, group, reload } = watch({ hosts: [label(relay)] });
  const leave = group.onChange(() => {});
  const endpoint = await group.pick(soon());
  reload({ host: primary.host, port: primary.port });
  expect(group.isCurrent(endpoint)).toBe(true);
  leave();
  await waitFor(() => relay.links.every((link) => !link.open));
  expect(hosts.snapshot()).toMatchObject([{ host: PRIMARY }]);
});
