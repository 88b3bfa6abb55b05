import { once } from 'node:events';
import { connect } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startProxy } from '../support/index.js';

const proxy = await startProxy({ listen: { proxy_protocol: { trusted: ['127.0.0.0/31'] } } });

const GET = 'GET /readyz HTTP/1.1\r\nHost: pool\r\nConnection: close\r\n\r\n';
const V1 = 'PROXY TCP4 10.0.0.1 10.0.0.2 4000 9930\r\n';
const V2_LOCAL = '\r\n\r\n\0\r\nQUIT\n\x20\0\0\0';
const V2_WITH_FIELD =
  '\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\n\0\0\x01\n\0\0\x02\x0f\xa0\x26\xca\x04\0\x01x';

/** Undefined if the connection ends without an answer. */
async function statusAfter(pieces: Iterable<string>, localAddress = '127.0.0.1') {
  const socket = connect({ host: proxy.host, port: proxy.httpPort!, localAddress, noDelay: true });
  let answer = '';
  socket.on('data', (chunk) => (answer += chunk)).on('error', () => {});
  const closed = new Promise((resolve) => socket.once('close', resolve));
  await once(socket, 'connect');
  for (const piece of pieces) await nextTurn(socket.write(piece, 'latin1'));
  await closed;
  return /^HTTP\/1.1 (\d+)/.exec(answer)?.[1];
}

test.each([V1, V2_LOCAL, V2_WITH_FIELD, ''])('a balancer may start with %j', async (header) => {
  expect(await statusAfter([header + GET])).toBe('200');
  expect(await statusAfter([header, GET])).toBe('200');
  expect(await statusAfter(header + GET)).toBe('200');
});

test('a request that starts like a header is served, and a bad header is not', async () => {
  expect(await statusAfter(GET.replace('GET', 'PROPFIND'))).toBe('405');
  expect(await statusAfter([`PROXY TCP4 nonsense\r\n${GET}`])).toBeUndefined();
});

test('a header from another address is a bad request, until a reload trusts it', async () => {
  expect(await statusAfter([V1 + GET], '127.0.0.2')).toBe('400');
  await proxy.reload({ listen: { proxy_protocol: { trusted: ['127.0.0.0/30'] } } });
  expect(await statusAfter([V1 + GET], '127.0.0.2')).toBe('200');
});
