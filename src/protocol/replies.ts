import { type ByteString, toByteString, toText } from '../base/bytes.js';
import { Refusal } from '../base/refusal.js';
import { Reply } from './codes.js';
import { FieldReader, int32, message } from './message.js';

export type Severity = 'FATAL' | 'ERROR' | 'WARNING' | 'NOTICE';

/** An ErrorResponse, or a NoticeResponse for the milder severities. */
export function errorResponse(severity: Severity, refusal: Refusal): Buffer {
  const fields = new Map<string, ByteString>([
    ['S', severity],
    ['V', severity],
    ['C', refusal.code],
    ['M', toByteString(refusal.message)],
  ]);
  if (refusal.detail) fields.set('D', toByteString(refusal.detail));
  if (refusal.hint) fields.set('H', toByteString(refusal.hint));
  for (const [letter, value] of refusal.fields ?? []) {
    if (letter !== 'S' && letter !== 'V') fields.set(letter, value);
  }
  const type = severity === 'FATAL' || severity === 'ERROR' ? Reply.Error : Reply.Notice;
  const parts = [...fields].map(([letter, value]) => letter + value.replaceAll('\0', ' '));
  return message(type, ...parts, '');
}

/** Reads the body of an ErrorResponse or NoticeResponse, keeping every field. */
export function parseError(body: Buffer): Refusal {
  const reader = new FieldReader(body);
  const fields = new Map<string, ByteString>();
  for (let field = reader.string(); field !== ''; field = reader.string()) {
    fields.set(field.charAt(0), field.slice(1));
  }
  return new Refusal(fields.get('C') ?? 'XX000', toText(fields.get('M') ?? ''), { fields });
}

/** Whether the server ends the connection after this error of its own. */
export function isFatal(error: Refusal): boolean {
  const severity = error.fields?.get('V') ?? error.fields?.get('S');
  return severity === 'FATAL' || severity === 'PANIC';
}

export function parameterStatus(name: ByteString, value: ByteString): Buffer {
  return message(Reply.ParameterStatus, name, value);
}

export function backendKeyData(processId: number, secretKey: Buffer): Buffer {
  return message(Reply.BackendKeyData, int32(processId), secretKey);
}

export function readyForQuery(status: number): Buffer {
  return message(Reply.ReadyForQuery, Uint8Array.of(status));
}
