// Opens a session on a server. `openBackend` makes the attempts that `tls.mode` calls for, and reads
// the login up to its first ReadyForQuery.

import { untilAborted } from '../base/abort.js';
import { NO_BYTES, type ByteString } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { isSocketDirectory } from '../config/address.js';
import type { ServerTls } from '../config/model.js';
import { HEADER_SIZE, Reply, TransactionStatus } from '../protocol/codes.js';
import { FieldReader, message } from '../protocol/message.js';
import { MAX_PACKET_BYTES, startupPacket } from '../protocol/startup-packet.js';
import type { ScramKeys } from '../scram/index.js';
import { ServerAuthentication } from './authentication.js';
import type { Backend } from './backend.js';
import { awaitAnswer, type Endpoint } from './endpoint.js';
import {
  asFailure,
  isFull,
  isLimitAfterProof,
  limitReached,
  ServerFailure,
  violation,
} from './failure.js';
import type { DerivedSecret, ServerSecret } from './secret.js';
import { sendCancel, Transport, type CancelRoute, type Encryption } from './transport.js';

/** All that a server may send before its first ReadyForQuery. */
const MAX_LOGIN_BYTES = 1 << 20;

const KEY_DATA_BYTES = 8;

/** What a server says between AuthenticationOk and ReadyForQuery. */
export interface Greeting {
  readonly parameters: Map<ByteString, ByteString>;
  readonly notices: Buffer[];
  /** The process id and the cancel key. Some poolers and proxies send none. */
  keyData: Buffer | undefined;
}

/** Reads a server's side of the login, up to ReadyForQuery. */
export async function logIn(
  transport: Transport,
  authentication: ServerAuthentication,
  signal: AbortSignal,
): Promise<Greeting> {
  const greeting: Greeting = { parameters: new Map(), notices: [], keyData: undefined };
  for (let received = 0; received <= MAX_LOGIN_BYTES;) {
    const { type, body } = await transport.readReply();
    received += HEADER_SIZE + body.length;
    if (type === Reply.Authentication) {
      const answer = await untilAborted(authentication.answer(body), signal);
      if (answer) transport.link.write(answer);
    } else if (type === Reply.Notice) {
      // A notice from a server that has not proved itself is not passed on.
      if (authentication.done) greeting.notices.push(message(type, body));
    } else if (!authentication.done) {
      throw unexpected(type);
    } else if (type === Reply.ParameterStatus) {
      const fields = new FieldReader(body);
      greeting.parameters.set(fields.string(), fields.string());
    } else if (type === Reply.BackendKeyData && body.length === KEY_DATA_BYTES) {
      greeting.keyData = Buffer.from(body);
    } else if (type === Reply.ReadyForQuery && isIdle(body)) {
      return greeting;
    } else {
      throw unexpected(type);
    }
  }
  throw violation(`the server sent more than ${MAX_LOGIN_BYTES} bytes during login`);
}

function isIdle(readyBody: Buffer): boolean {
  return readyBody.length === 1 && readyBody[0] === TransactionStatus.Idle;
}

function unexpected(type: number): Error {
  const name = JSON.stringify(String.fromCharCode(type));
  return violation(`the server sent an unexpected or malformed ${name} message during login`);
}

export interface OpenOptions {
  readonly endpoint: Endpoint;
  readonly tls: ServerTls;
  readonly user: string;
  readonly database: string;
  readonly parameters?: Iterable<readonly [ByteString, ByteString]>;
  readonly secret: ServerSecret | DerivedSecret;
  /** Fails unless the server asks for SCRAM, and does not try a refused secret a second time. */
  readonly scramOnly?: boolean;
  /** Hears that the server sent AuthenticationOk, even if it went on to refuse the session. */
  readonly onAuthenticated?: (keys: ScramKeys | undefined) => void;
  /** Bounds the connect and the login. It has no effect on the backend afterwards. */
  readonly signal: AbortSignal;
  /** The login only tests the secret. A limit that it meets after the proof is no reason to make room. */
  readonly trial?: boolean;
}

interface FailedAttempt {
  readonly failure: ServerFailure;
  /** Whether the same login might pass with TLS if this had none, or the other way round. */
  readonly turnsOnEncryption: boolean;
}

/** An attempt that its caller ends sooner says nothing about the host's health. */
const MIN_PATIENCE_MS = 1000;

/** What each of libpq's modes tries first, and then. */
const ATTEMPTS: Record<ServerTls['mode'], readonly [Encryption, Encryption?]> = {
  disable: ['none'],
  allow: ['none', 'required'],
  prefer: ['if-offered', 'none'],
  require: ['required'],
  'verify-ca': ['required'],
  'verify-full': ['required'],
};

/** Connects and logs in. Rejects with a ServerFailure. */
export async function openBackend(options: OpenOptions): Promise<Backend> {
  const { endpoint, user, database, parameters = [] } = options;
  const startup = startupPacket(user, database, parameters);
  // The server would close without a word, which looks like an outage.
  if (startup.length - 4 > MAX_PACKET_BYTES) throw startupTooLong();
  const startedAt = now();
  const [first, second] = attemptsFor(options);
  let outcome = await awaitAnswer(endpoint, attempt(options, startup, first));
  if ('failure' in outcome && outcome.turnsOnEncryption && second) {
    const retried = await awaitAnswer(endpoint, attempt(options, startup, second));
    outcome = 'failure' in retried ? bothFailed(outcome, retried, second) : retried;
  }
  if ('failure' in outcome) {
    const withdrawn = options.signal.aborted && now() - startedAt < MIN_PATIENCE_MS;
    if (!withdrawn) endpoint.report?.(outcome.failure);
    if (isFull(outcome.failure) && !(options.trial && isLimitAfterProof(outcome.failure))) {
      endpoint.reportFull?.(
        limitReached(outcome.failure, { host: endpoint.label, user, database }),
      );
    }
    throw outcome.failure.noting((note) => `${endpoint.label}: ${note}`);
  }
  endpoint.report?.(undefined);
  return outcome;
}

function startupTooLong(): ServerFailure {
  const message = `with the server's names for the role and database, the startup parameters exceed ${MAX_PACKET_BYTES} bytes`;
  return new ServerFailure('refused', '54000', message);
}

function attemptsFor({ endpoint, tls }: OpenOptions): readonly [Encryption, Encryption?] {
  if (isSocketDirectory(endpoint.host)) return ['none'];
  if (tls.channel_binding === 'require' && tls.mode !== 'disable') return ['required'];
  return ATTEMPTS[tls.mode];
}

async function attempt(
  { endpoint, tls, user, secret, scramOnly, onAuthenticated, signal }: OpenOptions,
  startup: Buffer,
  encryption: Encryption,
): Promise<Backend | FailedAttempt> {
  let transport: Transport | undefined;
  let authentication: ServerAuthentication | undefined;
  try {
    transport = await Transport.open(endpoint, signal);
    await transport.secure(encryption, tls);
    authentication = new ServerAuthentication({
      user,
      secret,
      scramOnly,
      tls: transport.tls,
      channelBinding: tls.channel_binding,
    });
    transport.link.write(startup);
    return backendOf(transport, await logIn(transport, authentication, signal), tls);
  } catch (error) {
    transport?.link.destroy();
    const failure = asFailure(error, signal);
    const isTls = failure.kind === 'tls' || transport?.handshakeFailed;
    return { failure, turnsOnEncryption: isTls || isDenial(failure) };
  } finally {
    if (authentication?.done) onAuthenticated?.(authentication.keys);
  }

  /** Unlike libpq, a failed channel binding (28000) does not lead to a login without one. */
  function isDenial({ kind, code }: ServerFailure): boolean {
    if (!authentication || authentication.done) return false;
    if (encryption === 'if-offered' && !transport?.tls) return false;
    if (kind === 'key-mismatch') return !scramOnly;
    return kind === 'refused' && code === '28000' && !authentication.bound;
  }
}

/** Reports the attempt that got further, and notes the other. */
function bothFailed(first: FailedAttempt, second: FailedAttempt, how: Encryption): FailedAttempt {
  const { failure } = progress(second) > progress(first) ? second : first;
  const again = how === 'none' ? 'without TLS' : 'with TLS';
  const note = `${first.failure.operatorNote}; then, ${again}: ${second.failure.operatorNote}`;
  return { failure: failure.noting(() => note), turnsOnEncryption: false };
}

function progress({ failure, turnsOnEncryption }: FailedAttempt): number {
  if (failure.kind === 'key-mismatch') return 2;
  return turnsOnEncryption ? 0 : 1;
}

function backendOf(transport: Transport, greeting: Greeting, tls: ServerTls): Backend {
  const { link, reader, endpoint } = transport;
  const { parameters, notices, keyData } = greeting;
  const route: CancelRoute = { endpoint, tls, encryption: transport.tls ? 'required' : 'none' };
  return {
    link,
    unread: reader.release(),
    host: route.endpoint.label,
    addresses: link.addresses(),
    processId: keyData?.readInt32BE(0) ?? 0,
    cancelKey: keyData?.subarray(4) ?? NO_BYTES,
    parameters,
    notices,
    cancel: (signal) =>
      keyData
        ? sendCancel(route, keyData, signal)
        : Promise.reject(violation('the server gave no cancel key')),
  };
}
