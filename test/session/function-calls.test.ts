import { expect, test } from 'vitest';
import { scanCall } from '../../src/session/function-calls.js';
import { postgres } from '../support/index.js';

test("the functions that are marked by OID are the server's own that touch the session", async () => {
  const all = await postgres.sql('select oid, proname from pg_proc where oid < 10000 order by oid');
  const stateful =
    /^(nextval|currval|lastval|setval|setseed|set_config|pg_(try_)?advisory_(un)?lock.*|pg_start_backup|pg_backup_start|pg_replication_origin_session_setup|pg_(create|copy)_.*_replication_slot)$/;
  expect(all.filter(({ oid }) => scanCall(oid).flags !== 0 || scanCall(oid).writes)).toEqual(
    all.filter(({ proname }) => stateful.test(proname)),
  );
});
