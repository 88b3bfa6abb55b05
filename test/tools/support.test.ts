import { expect, test } from 'vitest';
import {
  connect,
  failure,
  makeAuthority,
  makeCertificate,
  postgres,
  psql,
  scalar,
  startPostgres,
  startRelay,
  waitFor,
  Wire,
} from '../support/index.js';

const login = await postgres.createLogin();

test('the shared server demands SCRAM', async () => {
  const wire = await Wire.open(postgres);
  const replies = await wire.logIn({ ...login, password: 'wrong' });
  expect(replies.messages[0]!.body.toString()).toContain('SCRAM-SHA-256');
  expect(replies.error?.C).toBe('28P01');
  expect((await psql(postgres, login, 'SELECT current_user')).stdout).toBe(`${login.user}\n`);
});

test('a relay records messages, and stalls or cuts a link at a chosen byte', async () => {
  const relay = await startRelay(postgres);
  const wire = await Wire.connect(relay, login);
  const link = relay.links[0]!;
  relay.clear();
  link.failAfter(7, 'toServer', 'stall');
  const reply = wire.query('SELECT 1, NULL');
  await waitFor(() => link.chunks.toServer === 1);
  expect(relay.messages()).toEqual([]);
  link.resume();
  expect((await reply).rows).toEqual([['1', null]]);
  expect(relay.messages().map((message) => message.strings)).toEqual([['SELECT 1, NULL']]);
  link.failAfter(3, 'toClient');
  expect((await wire.query('SELECT 2')).types).toBe('');
});

test('a private server takes TLS, a new pg_hba.conf and a standby', async () => {
  const issuer = makeAuthority();
  const primary = await startPostgres({ tls: makeCertificate({ issuer, keyType: 'rsa' }) });
  const standby = await startPostgres({ standbyOf: primary });
  const client = await connect(standby, { ...primary.superuser, ssl: { ca: issuer.cert } });
  expect(await scalar(client, 'SELECT pg_is_in_recovery()')).toBe(true);
  await primary.setHba(['host all all all reject']);
  expect((await failure(connect(primary, primary.superuser))).code).toBe('28000');
  await primary.crash();
  await standby.promote();
  expect(await scalar(client, 'SELECT pg_is_in_recovery()')).toBe(false);
});
