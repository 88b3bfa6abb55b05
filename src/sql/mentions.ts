// The names in a text through which it may reach code that lives in the database. The scanner only
// lists them; `catalog/` knows what each may do.

import type { ByteString } from '../base/bytes.js';
import { hashOf } from './keywords.js';

/** How a name is used. Reading a table runs its policies, and only a write runs its triggers. */
export const Use = {
  /** A relation that is read, a type or an operator. Every name counts as this. */
  Name: 0,
  Call: 1,
  Write: 2,
  /** `t.f`, which is another way to write `f(t)`. */
  Field: 3,
} as const;

/** A name's hash and its use, in one small integer. A collision makes a false mark. */
export type Mention = number;

export function mentionOfHash(hash: number, use: number): Mention {
  return ((hash & 0x0fff_ffff) << 2) | use;
}

export const useOf = (mention: Mention): number => mention & 3;

export function mentionOf(name: ByteString, use: number): Mention {
  return mentionOfHash(hashOf(name), use);
}

// These stand for what has no name. No identifier holds a zero byte.
export const ANY_STATEMENT: Mention = mentionOf('\0statement', Use.Name);
export const ANY_DDL: Mention = mentionOf('\0ddl', Use.Name);
/** A Parse gives the OID of a type that is not built in, or an input function is given some type. */
export const ANY_PARAMETER_TYPE: Mention = mentionOf('\0parameter', Use.Name);

/** Stands for every name beyond ASCII, whose bytes may differ between the client and the server. */
export function anyNonAscii(clientIsUtf8: boolean, use: number): Mention {
  return mentionOf(clientIsUtf8 ? '\0utf8' : '\0other', use);
}
