import { type ByteString, toByteString } from '../base/bytes.js';
import { SpecialRequest } from './codes.js';
import { int32, message } from './message.js';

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
