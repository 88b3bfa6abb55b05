// The first packets of a connection, which have no type byte. `parseStartupPacket` reads a
// client's. `startupPacket`, `cancelRequest` and `SSL_REQUEST` are those that we send to a server.

import { MAX_NAME_BYTES, toText, type ByteString, toByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { Reply, SpecialRequest } from './codes.js';
import { int32, message } from './message.js';

/** Without the length itself. */
export const MAX_PACKET_BYTES = 10_000;
const MAX_CANCEL_KEY_BYTES = 256;
const MAJOR = 3;
const NEWEST_MINOR = 2;

export type Replication = 'none' | 'physical' | 'logical';

export interface Startup {
  readonly kind: 'startup';
  readonly protocolMinor: number;
  /** NegotiateProtocolVersion, if the client asked for more than we speak. */
  readonly negotiation: Buffer | undefined;
  /** Empty if the client gave none. */
  readonly user: ByteString;
  readonly database: ByteString;
  readonly replication: Replication;
  readonly options: ByteString;
  /** All other parameters, in the client's order and spelling. */
  readonly settings: readonly (readonly [ByteString, ByteString])[];
}

export interface CancelRequest {
  readonly kind: 'cancel';
  readonly processId: number;
  readonly secretKey: Buffer;
}

export type StartupPacket = Startup | CancelRequest | { readonly kind: 'ssl' | 'gss' };

/** The peer may not speak this protocol at all, so it gets `reply` in place of an ErrorResponse. */
export class ForeignProtocol extends PgError {
  constructor(
    text: string,
    readonly reply?: Buffer,
  ) {
    super('08P01', text);
  }
}

/** How many bytes follow a packet's length field. */
export function startupBodySize(length: number): number {
  if (length < 8 || length - 4 > MAX_PACKET_BYTES) {
    throw new ForeignProtocol('invalid length of startup packet');
  }
  return length - 4;
}

/** Reads what follows the length. A request for encryption that is `settled` is an error. */
export function parseStartupPacket(
  body: Buffer,
  settled: { readonly ssl: boolean; readonly gss: boolean },
): StartupPacket {
  const code = body.readUInt32BE(0);
  if (code === SpecialRequest.Cancel) return parseCancel(body);
  if (code === SpecialRequest.Ssl && !settled.ssl) return { kind: 'ssl' };
  if (code === SpecialRequest.Gss && !settled.gss) return { kind: 'gss' };

  const major = code >>> 16;
  const minor = code & 0xffff;
  if (major === MAJOR) return parseStartup(body.toString('latin1', 4), minor);
  const text = `unsupported frontend protocol ${major}.${minor}: server supports ${MAJOR}.0 to ${MAJOR}.${NEWEST_MINOR}`;
  if (major > MAJOR) throw new PgError('0A000', text);
  throw new ForeignProtocol(text, Buffer.from(`EFATAL:  ${text}\n\0`));
}

function parseCancel(body: Buffer): StartupPacket {
  if (body.length <= 8 || body.length - 8 > MAX_CANCEL_KEY_BYTES) {
    throw new ForeignProtocol('invalid length of cancel request packet');
  }
  return {
    kind: 'cancel',
    processId: body.readInt32BE(4),
    secretKey: Buffer.from(body.subarray(8)),
  };
}

function parseStartup(pairs: ByteString, minor: number): Startup {
  let user = '';
  let database = '';
  let options = '';
  let replication: Replication = 'none';
  const settings: [ByteString, ByteString][] = [];
  const extensions: ByteString[] = [];

  let at = 0;
  while (at < pairs.length && pairs[at] !== '\0') {
    const nameEnd = pairs.indexOf('\0', at);
    if (nameEnd < 0 || nameEnd + 1 === pairs.length) break;
    const valueEnd = pairs.indexOf('\0', nameEnd + 1);
    if (valueEnd < 0) throw badLayout();
    const name = pairs.slice(at, nameEnd);
    const value = pairs.slice(nameEnd + 1, valueEnd);
    at = valueEnd + 1;

    if (name === 'user') user = value.slice(0, MAX_NAME_BYTES);
    else if (name === 'database') database = value.slice(0, MAX_NAME_BYTES);
    else if (name === 'options') options = value;
    else if (name === 'replication') replication = parseReplication(value);
    else if (name.startsWith('_pq_.')) extensions.push(name);
    else settings.push([name, value]);
  }
  if (at !== pairs.length - 1) throw badLayout();

  const protocolMinor = Math.min(minor, NEWEST_MINOR);
  const negotiation =
    minor > NEWEST_MINOR || extensions.length > 0
      ? message(
          Reply.NegotiateProtocolVersion,
          int32((MAJOR << 16) | protocolMinor),
          int32(extensions.length),
          ...extensions,
        )
      : undefined;
  database ||= user;
  return {
    kind: 'startup',
    protocolMinor,
    negotiation,
    user,
    database,
    replication,
    options,
    settings,
  };
}

/** PostgreSQL's booleans: any unambiguous start of the word, in either letter case. */
function parseReplication(value: ByteString): Replication {
  if (value === 'database') return 'logical';
  if (/^(t|tr|tru|true|y|ye|yes|on|1)$/i.test(value)) return 'physical';
  if (/^(f|fa|fal|fals|false|n|no|of|off|0)$/i.test(value)) return 'none';
  throw new PgError('22023', `invalid value for parameter "replication": "${toText(value)}"`, {
    hint: 'Valid values are: "false", 0, "true", 1, "database".',
  });
}

function badLayout(): PgError {
  return new PgError('08P01', 'invalid startup packet layout: expected terminator as last byte');
}

// The packets with which we open a connection. Each is a message without the type byte.

const PROTOCOL_3_0 = 3 << 16;

function packet(code: number, ...parts: (ByteString | Uint8Array)[]): Buffer {
  return message(0, int32(code), ...parts).subarray(1);
}

export const SSL_REQUEST: Buffer = packet(SpecialRequest.Ssl);

/** Takes the body of a BackendKeyData. */
export function cancelRequest(keyData: Buffer): Buffer {
  return packet(SpecialRequest.Cancel, keyData);
}

export function startupPacket(
  user: string,
  database: string,
  parameters: Iterable<readonly [ByteString, ByteString]>,
): Buffer {
  // Ours replace any parameter of the same name.
  const all = new Map(parameters);
  all.set('user', toByteString(user)).set('database', toByteString(database));
  const fields = [...all].flat();
  if (all.has('') || fields.some((field) => field.includes('\0'))) {
    throw new RangeError('a startup parameter has no name, or holds a null byte');
  }
  return packet(PROTOCOL_3_0, ...fields, '');
}
