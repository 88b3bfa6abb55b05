import { msg, postgres, startProxy, Wire } from '../support/index.js';

export const SMALL_HEAP = ['--max-old-space-size=96'];

/** A proxy that lets anybody in as one role, so that thousands of logins take little time. */
export async function startTrusting(
  config: object = {},
  options: Parameters<typeof startProxy>[1] = {},
) {
  const { user, password, database } = await postgres.createLogin();
  const { host, port } = postgres;
  const databases = { '*': { host, port, dbname: database, force_user: user, password } };
  return startProxy({ databases, auth: { query: null, method: 'trust' }, ...config }, options);
}

export const ANYBODY = { user: 'anybody', password: '', database: 'any' };

/** Sends the same bytes until the connection closes or the total is reached. */
export async function flood(wire: Wire, message: Buffer, totalBytes: number) {
  const block = Buffer.alloc(message.length * 10_000, message);
  for (let sent = 0; sent < totalBytes && !wire.closed; sent += block.length) {
    await new Promise((resolve) => wire.socket.write(block, resolve));
  }
}

export function parses(count: number, sql = 'select 1') {
  return Buffer.concat(Array.from({ length: count }, (_, n) => msg.parse(sql, `s${n}`)));
}
