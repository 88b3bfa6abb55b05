// Builds the server's messages that the proxy sends itself, and reads a server's errors.

import { toByteString, toText, type ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { Reply } from './codes.js';
import { FieldReader, int32, message } from './message.js';

export type Severity = 'FATAL' | 'ERROR' | 'WARNING' | 'NOTICE';

/** An ErrorResponse, or a NoticeResponse for the milder severities. */
export function errorResponse(severity: Severity, error: PgError): Buffer {
  const fields = new Map<string, ByteString>([
    ['S', severity],
    ['V', severity],
    ['C', error.code],
    ['M', toByteString(error.message)],
  ]);
  if (error.detail) fields.set('D', toByteString(error.detail));
  if (error.hint) fields.set('H', toByteString(error.hint));
  for (const [letter, value] of error.fields ?? []) {
    if (letter !== 'S' && letter !== 'V') fields.set(letter, value);
  }
  const type = severity === 'FATAL' || severity === 'ERROR' ? Reply.Error : Reply.Notice;
  const parts = [...fields].map(([letter, value]) => letter + value.replaceAll('\0', ' '));
  return message(type, ...parts, '');
}

/** Reads the body of an ErrorResponse or NoticeResponse, keeping every field. */
export function parseError(body: Buffer): PgError {
  const reader = new FieldReader(body);
  const fields = new Map<string, ByteString>();
  for (let field = reader.string(); field !== ''; field = reader.string()) {
    fields.set(field.charAt(0), field.slice(1));
  }
  return new PgError(fields.get('C') ?? 'XX000', toText(fields.get('M') ?? ''), { fields });
}

/** Whether the server ends the connection after this error of its own. */
export function isFatal(error: PgError): boolean {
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
