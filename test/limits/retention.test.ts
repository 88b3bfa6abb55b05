import { expect, test } from 'vitest';
import { allParameters } from '../../src/relay/parameter-reports.js';
import { parseVerifier } from '../../src/scram/verifier.js';
import { Settings } from '../../src/session/settings.js';
import { postgres } from '../support/index.js';

test('bytes that are cached keep no larger buffer alive', async () => {
  const { user } = await postgres.createRole();
  const [row] = await postgres.sql('SELECT rolpassword FROM pg_authid WHERE rolname = $1', [user]);
  const { salt, storedKey, serverKey } = parseVerifier(row.rolpassword);
  const reports = allParameters(Settings.of([['application_name', 'one']]));
  for (const bytes of [salt, storedKey, serverKey, reports])
    expect(bytes.buffer.byteLength).toBe(bytes.length);
});
