import { expect, test } from 'vitest';
import { hasMarker, lastRecordEnd, parseLsn, writeMarker } from '../../src/hosts/wal-queries.js';
import { connect, postgres, scalar } from '../support/index.js';

const client = await connect(postgres, await postgres.createLogin());

test.each(['0/0', '0/A8', '1/0', 'AB/CDEF', 'FFFFFFF/FFFFFFFF'])(
  '%s is read as PostgreSQL does',
  async (lsn) => {
    expect(String(parseLsn(lsn))).toBe(await scalar(client, "SELECT $1::pg_lsn - '0/0'", [lsn]));
  },
);

test.each([
  ['behind a short page header', 8192n + 24n, 8192n, 8192n],
  ['behind a long page header', 2n ** 24n + 40n, 8192n, 2n ** 24n],
  ['behind the shortest record of a page', 8192n + 48n, 8192n, 8192n + 48n],
  ['in the middle of a larger page', 8192n + 24n, 16384n, 8192n + 24n],
])('an insert position %s', (_where, insert, pageBytes, expected) => {
  expect(lastRecordEnd(insert, pageBytes)).toBe(expected);
});

test('an ordinary role can write a marker, which matches no other outcome of its transactions', async () => {
  const marker = await writeMarker(client);
  expect(await hasMarker(client, marker)).toBe(true);
  expect(await hasMarker(client, { committed: marker.aborted, aborted: marker.committed })).toBe(
    false,
  );
  const later = (ids: readonly string[]) => ids.map((id) => String(BigInt(id) + 1_000_000n));
  const future = { committed: later(marker.committed), aborted: later(marker.aborted) };
  expect(await hasMarker(client, future)).toBe(false);
});
