/*
 * The form in which a signal goes from one instance to another. A process id is no secret, so the
 * message carries a MAC under the secret that the instances share. It travels as the secret key of a
 * forwarded cancel request, at a length that no key of ours has.
 *
 *   signal   action (1 byte), time in ms (6), nonce (9), MAC (32)
 *   answer   MAC (32), the role's OID or 0 (4), its name
 */
import { createHmac, randomFillSync, timingSafeEqual } from 'node:crypto';
import { asForwarded, wasForwarded, type CancelKey } from './cancel-key.js';
import type { SessionRole } from './client.js';

const ACTIONS = ['find', 'cancel', 'terminate'] as const;
export type SignalAction = (typeof ACTIONS)[number];

const TIME_BYTES = 6;
const HEAD_BYTES = 16;
const MAC_BYTES = 32;
const OID_BYTES = 4;
/** For clocks that differ. A signal that someone has recorded is void after this long. */
const MAX_AGE_MS = 60_000;

export function isPeerSignal(key: CancelKey): boolean {
  return wasForwarded(key) && key.secretKey.length === HEAD_BYTES + MAC_BYTES;
}

export function sealSignal(
  secret: Buffer,
  hostsId: string,
  id: number,
  action: SignalAction,
): CancelKey {
  const head = randomFillSync(Buffer.alloc(HEAD_BYTES));
  head[0] = ACTIONS.indexOf(action);
  head.writeUIntBE(Date.now(), 1, TIME_BYTES);
  const { processId } = asForwarded({ processId: id, secretKey: head });
  return {
    processId,
    secretKey: Buffer.concat([head, mac(secret, `signal ${processId} ${hostsId}`, head)]),
  };
}

/** For a key of which `isPeerSignal` holds. */
export function openSignal(
  secret: Buffer,
  hostsId: string,
  { processId, secretKey }: CancelKey,
): SignalAction | undefined {
  const head = secretKey.subarray(0, HEAD_BYTES);
  const expected = mac(secret, `signal ${processId} ${hostsId}`, head);
  if (!timingSafeEqual(expected, secretKey.subarray(HEAD_BYTES))) return undefined;
  const ageMs = Math.abs(Date.now() - head.readUIntBE(1, TIME_BYTES));
  return ageMs <= MAX_AGE_MS ? ACTIONS[head[0]!] : undefined;
}

export function sealAnswer(secret: Buffer, signal: CancelKey, { name, oid }: SessionRole): Buffer {
  const body = Buffer.concat([Buffer.alloc(OID_BYTES), Buffer.from(name)]);
  body.writeUInt32BE(oid ?? 0);
  return Buffer.concat([mac(secret, 'answer', signal.secretKey, body), body]);
}

/** A peer that has no such client gives no answer. */
export function openAnswer(
  secret: Buffer,
  signal: CancelKey,
  answer: Buffer | undefined,
): SessionRole | undefined {
  if (!answer) return undefined;
  const body = answer.subarray(MAC_BYTES);
  const expected = mac(secret, 'answer', signal.secretKey, body);
  if (body.length < OID_BYTES || !timingSafeEqual(expected, answer.subarray(0, MAC_BYTES)))
    throw new Error("a peer's answer has a wrong seal");
  return { name: body.toString('utf8', OID_BYTES), oid: body.readUInt32BE() || undefined };
}

/** The secret also makes mock salts, which anyone can ask for. No role's name holds a zero byte. */
function mac(secret: Buffer, subject: string, ...parts: Buffer[]): Buffer {
  const key = createHmac('sha256', secret).update('peers\0signals').digest();
  return createHmac('sha256', key).update(`${subject}\0`).update(Buffer.concat(parts)).digest();
}
