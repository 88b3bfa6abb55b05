// The proxy's statements run under whatever the client has set. So they qualify every name, and any
// text in them is plain ASCII or hex, which no encoding or string syntax can read another way.

import type { ByteString } from '../base/bytes.js';

const PLAIN = /^[\x20-\x26\x28-\x5b\x5d-\x7e]*$/;
const SERVER_ENCODING = 'pg_catalog.getdatabaseencoding()';

export const EQUALS = 'OPERATOR(pg_catalog.=)';

/** An expression for text whose bytes are in the server's encoding. */
export function serverText(bytes: ByteString): string {
  return text(bytes, SERVER_ENCODING);
}

/** An expression for text whose bytes are in the client's encoding. */
export function clientText(bytes: ByteString): string {
  return text(bytes, 'pg_catalog.pg_client_encoding()');
}

/** An expression for text whose bytes are in an encoding that a server has named. */
export function textIn(bytes: ByteString, encoding: string): string {
  return text(bytes, `'${encoding}'`);
}

function text(bytes: ByteString, encoding: string): string {
  if (PLAIN.test(bytes)) return `'${bytes}'`;
  const hex = Buffer.from(bytes, 'latin1').toString('hex');
  return `pg_catalog.convert_from(pg_catalog.decode('${hex}', 'hex'), ${encoding})`;
}

/** Selects text as the hex of its bytes in the server's encoding. */
export function asHex(expression: string): string {
  return `pg_catalog.encode(pg_catalog.convert_to(${expression}, ${SERVER_ENCODING}), 'hex')`;
}

export function fromHex(hex: string): ByteString {
  return Buffer.from(hex, 'hex').toString('latin1');
}

/** A name in the client's encoding. No encoding has a quote as the later byte of a character. */
export function identifier(name: ByteString): ByteString {
  return `"${name.replaceAll('"', '""')}"`;
}

/** A call of `set_config` that does not return the value, which the client's encoding may be unable to hold. */
export function setConfig(name: ByteString, value: ByteString | null, local = false): string {
  const argument = value === null ? 'NULL' : serverText(value);
  return `pg_catalog.set_config(${serverText(name)}, ${argument}, ${local}) IS NULL`;
}

/** A row of one of the proxy's statements. */
export type TextRow = readonly (ByteString | null)[];

/** A dollar quote that does not occur in the text. */
export function dollarTag(word: string, text: string): string {
  let tag = `$${word}$`;
  while (text.includes(tag)) tag = `${tag.slice(0, -1)}_$`;
  return tag;
}
