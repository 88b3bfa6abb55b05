import { isSocketDirectory } from '../../config/address.js';
import { AuthRequest, Frontend, Reply } from '../../protocol/codes.js';
import { int32, message } from '../../protocol/message.js';
import { startupPacket } from '../../protocol/opening.js';
import { parseError } from '../../protocol/replies.js';
import { type Salting, SCRAM_SHA_256 } from '../../scram/index.js';
import { asFailure, refusedBy, type ServerFailure, violation } from '../../server/failure.js';
import { MAX_LOGIN_MESSAGE_BYTES } from '../../server/login.js';
import { type Encryption, Transport } from '../../server/transport.js';
import { isHbaRefusal, type Route } from './connect.js';

/** What a server asks of a role. */
export type Challenge =
  | { readonly method: 'trust' | 'md5' | 'other' }
  | { readonly method: 'scram'; readonly salting: Salting };

const METHODS: Record<number, Challenge['method']> = {
  [AuthRequest.Ok]: 'trust',
  [AuthRequest.Md5]: 'md5',
  [AuthRequest.Sasl]: 'scram',
};
const CLIENT_FIRST = 'n,,n=,r=doctor';

/**
 * Begins a login and hangs up before any proof, so that it needs no password and counts as no
 * failure. Rejects with a ServerFailure.
 */
export async function knock(route: Route, user: string, database: string): Promise<Challenge> {
  const { mode } = route.tls;
  const ask = (encryption: Encryption): Promise<Challenge> =>
    challengeOf(route, encryption, startupPacket(user, database, []));
  if (mode === 'disable' || isSocketDirectory(route.endpoint.host)) return ask('none');
  if (mode !== 'allow' && mode !== 'prefer') return ask('required');
  try {
    return await ask('if-offered');
  } catch (failure) {
    const mayPassInClear = isHbaRefusal(failure) || (failure as ServerFailure).kind === 'tls';
    if (mayPassInClear) return ask('none');
    throw failure;
  }
}

async function challengeOf(
  route: Route,
  encryption: Encryption,
  startup: Buffer,
): Promise<Challenge> {
  const signal = AbortSignal.timeout(route.connectMs);
  let transport: Transport | undefined;
  try {
    transport = await Transport.open(route.endpoint, signal);
    await transport.secure(encryption, route.tls);
    const request = await exchange(transport, startup);
    const method = METHODS[request.readInt32BE()] ?? 'other';
    if (method !== 'scram') return { method };
    const first = message(
      Frontend.Password,
      SCRAM_SHA_256,
      int32(CLIENT_FIRST.length),
      Buffer.from(CLIENT_FIRST),
    );
    const serverFirst = (await exchange(transport, first)).toString('latin1');
    const [, salt = '', iterations] = /,s=([^,]*),i=(\d+)/.exec(serverFirst) ?? [];
    return {
      method,
      salting: { salt: Buffer.from(salt, 'base64'), iterations: Number(iterations) },
    };
  } catch (failure) {
    throw asFailure(failure, signal);
  } finally {
    transport?.link.destroy();
  }
}

async function exchange({ link, reader }: Transport, sent: Buffer): Promise<Buffer> {
  link.write(sent);
  const { type, body } = await reader.readMessage(MAX_LOGIN_MESSAGE_BYTES);
  if (type === Reply.Error) throw refusedBy(parseError(body));
  if (type === Reply.Authentication && body.length >= 4) return body;
  throw violation('what listens there does not answer like PostgreSQL');
}
