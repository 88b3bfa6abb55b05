import { expect } from 'vitest';
import { msg, postgres, type Replies, startProxy, Wire } from '../support/index.js';

/** A Query, or messages that are sent in one write and answered up to each Sync or Query. */
export type Step = string | Buffer[];

export const run = (sql: string, ...values: (string | null)[]) => [
  msg.parse(sql),
  msg.bind('', values),
  msg.execute(),
];
export const call = (name: string, ...values: string[]) => [msg.bind(name, values), msg.execute()];
export const batch = (...parts: (Buffer | Buffer[])[]) => [...parts.flat(), msg.sync()];

/** All that another client must not be able to see. */
const FINGERPRINT = `select current_user, session_user,
  (select string_agg(name || '=' || setting, ',' order by name) from pg_settings where name !~ '[.]'),
  nullif(current_setting('app.tenant', true), ''),
  (select count(*) from pg_prepared_statements where name not like 'scrampool%'),
  (select count(*) from pg_listening_channels()), (select count(*) from pg_cursors where is_holdable),
  (select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()),
  (select count(*) from pg_class where relnamespace = pg_my_temp_schema())`;

/**
 * A proxy with two names for one database. Under `shared` one server serves everybody, and under
 * `fresh` servers are replaced several times a second.
 */
export async function startScenarios(pool: object = {}, attributes = '') {
  const login = await postgres.createLogin({ attributes });
  const target = { host: postgres.host, port: postgres.port, dbname: login.database };
  const proxy = await startProxy({
    pool: { size: 1, wait_timeout: '20s', ...pool },
    databases: { shared: target, fresh: { ...target, timeouts: { server_lifetime: '1ms' } } },
  });
  const via = (database: string, parameters: Record<string, string> = {}) =>
    Wire.connect(proxy, { ...login, database, parameters });
  const direct = (parameters: Record<string, string> = {}) =>
    Wire.connect(postgres, { ...login, parameters });
  const sql = async (text: string) => {
    const wire = await direct();
    expect((await wire.query(text)).error).toBeUndefined();
    wire.destroy();
  };
  const pinned = (reason?: string) =>
    proxy.metric('scrampool_pinned_clients', reason ? { reason } : {});

  /** Expects the same replies as on a direct connection, and a neighbour that notices nothing. */
  async function compare(steps: Step[], { parameters = {}, pins = false, setUp = '' } = {}) {
    const play = async (wire: Wire, between = async () => {}) => {
      if (setUp) await sql(setUp);
      const transcript = [];
      for (const step of steps) {
        const replies = await perform(wire, step);
        transcript.push({
          step: label(step),
          replies: replies.map(summary),
          told: { ...wire.parameters },
        });
        if (replies.at(-1)?.status === 'I') await between();
      }
      wire.destroy();
      return transcript;
    };
    const expected = await play(await direct(parameters));
    const look = async () => {
      const neighbour = await via('shared');
      const { rows } = await neighbour.exchange(...batch(run(FINGERPRINT)));
      neighbour.destroy();
      return rows;
    };
    const before = await look();
    expect(before).toHaveLength(1);
    const unchanged = async () => expect(await look()).toEqual(before);
    expect(await play(await via('shared', parameters), pins ? undefined : unchanged)).toEqual(
      expected,
    );
    await unchanged();
    // As good as a new server for every transaction.
    const wiper = await via('fresh');
    const wipe = async () => void (await wiper.query('discard all'));
    expect(await play(await via('fresh', parameters), pins ? undefined : wipe)).toEqual(expected);
    wiper.destroy();
    return expected;
  }

  return { login, proxy, via, direct, sql, pinned, compare };
}

async function perform(wire: Wire, step: Step) {
  const messages = typeof step === 'string' ? [msg.query(step)] : step;
  wire.send(...messages);
  const replies: Replies[] = [];
  for (const message of messages) {
    if ('QS'.includes(message.toString('latin1', 0, 1))) replies.push(await wire.readUntil());
  }
  return replies;
}

function label(step: Step) {
  const text = typeof step === 'string' ? step : Buffer.concat(step).toString('latin1');
  return text.slice(0, 200).replace(/[^ -~]+/g, ' ');
}

function summary({ types, rows, tags, error, status, messages }: Replies) {
  const heard = messages
    .filter(({ type }) => type === 'A')
    .map(({ body }) => body.toString('utf8', 4));
  return {
    types: types.replaceAll('S', ''),
    rows,
    tags,
    heard,
    status,
    code: error?.C,
    text: error?.M,
    routine: error?.C === '25P02' ? undefined : error?.R,
  };
}
