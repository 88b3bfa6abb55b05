// A client's named prepared statement, and the text that equal statements share.

import { createHash, randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { toText, type ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import type { Shared } from '../base/memory.js';
import type { ParseContext } from './parse-context.js';
import type { ReplyHandler } from './replies.js';
import { footprintOf, type ScanResult } from './scan.js';
import type { Settings } from './settings.js';
import type { Description } from './signature.js';

/** Starts the name of every statement and portal of ours. No client picks it by accident. */
export const INTERNAL_PREFIX = `scrampool_${randomBytes(3).toString('hex')}_`;
const OWN_NAME = new RegExp(`${INTERNAL_PREFIX}\\d+`, 'g');

/** What a statement says, and how its literals were read. Clients that agree share one. */
export interface StatementText extends Shared {
  readonly text: ByteString;
  /** As in Parse: a count and that many OIDs. */
  readonly types: ByteString;
  readonly parseSettings: Settings;
  readonly scan: ScanResult;
  readonly digest: string;
}

/** What a source takes besides its text. */
export const SOURCE_BYTES = 320;

const sources = new LRUCache<string, StatementText>({
  max: 20_000,
  maxSize: 16 << 20,
  sizeCalculation: (source) => source.bytes,
});

export function sourceOf(
  text: ByteString,
  types: ByteString,
  parseSettings: Settings,
  scan: ScanResult,
): StatementText {
  const digest = createHash('sha256')
    .update(`${parseSettings.key}\0\0${scan.flags}\0${types.length}\0${types}`, 'latin1')
    .update(scan.textDigest ? `\0${scan.textDigest}` : text, 'latin1')
    .digest('binary');
  let source = sources.get(digest);
  if (source) return source;
  const bytes = SOURCE_BYTES + text.length + types.length + footprintOf(scan);
  sources.set(digest, (source = { text, types, parseSettings, scan, digest, bytes, holders: 0 }));
  return source;
}

let lastId = 0;

/** A client's named statement. It is also the reply handler of the requests that use it. */
export class Statement implements ReplyHandler {
  readonly internal = false;
  readonly id: number = ++lastId;
  /** The parameter types as the server resolved them. Later copies are prepared with these. */
  types: ByteString;
  /** Stands for its parameter and result types. Undefined until a server has described it. */
  signature: string | undefined;
  resultTypes: string | undefined;
  /** A Close is on its way, and may yet be skipped. */
  closing = false;
  private key = '';
  private keyContext: ParseContext | undefined;

  constructor(
    readonly name: ByteString,
    readonly source: StatementText,
    /** Made by SQL: the text is the whole `PREPARE s AS ...`, and a server has it only under the client's name. */
    readonly fromSql: boolean,
    /** By the wall clock. */
    readonly preparedAt: number,
    /** What pg_prepared_statements shows: for a PREPARE, the whole Query that it was part of. */
    readonly sentText: ByteString = source.text,
  ) {
    this.types = source.types;
  }

  get bytes(): number {
    return this.sentText.length + this.source.types.length;
  }

  /** The key under which servers keep a copy that serves the statement in this context. */
  keyIn(context: ParseContext): string {
    if (this.keyContext !== context) {
      this.keyContext = context;
      // A copy that is planned anew reads its literals by the settings of that moment. If those are
      // not the ones it was prepared under, no other client may have it.
      const shared = this.source.parseSettings.equals(context.parseSettings);
      this.key = (shared ? this.source.digest : `${this.id}:`) + context.otherSettings;
    }
    return this.key;
  }

  noteClosing(closing: boolean): void {
    this.closing = closing;
  }

  expectSignature(signature: string | undefined): void {
    this.signature = signature;
  }

  /** Takes its first description, which every later copy must agree with. */
  describe({ types, signature, resultTypes }: Description): void {
    this.types = types;
    this.signature = signature;
    this.resultTypes = resultTypes;
  }

  /** Puts the client's name for the statement in place of ours. */
  onError(error: PgError): PgError {
    if (!error.fields || !error.message.includes(INTERNAL_PREFIX)) return error;
    const fields = new Map(error.fields);
    const message = (fields.get('M') ?? '').replace(OWN_NAME, () => this.name);
    return new PgError(error.code, toText(message), { fields: fields.set('M', message) });
  }
}

/** The error of a statement whose result has changed under it, which drivers know to retry on. */
export function staleStatement(): PgError {
  const fields = new Map([
    ['F', 'plancache.c'],
    ['R', 'RevalidateCachedQuery'],
  ]);
  return new PgError('0A000', 'cached plan must not change result type', { fields });
}

/** Under such a name, a client would reach or replace a copy that others rely on. */
export function isOwnName(name: ByteString): boolean {
  return name.startsWith(INTERNAL_PREFIX);
}

export function reservedName(name: ByteString): PgError {
  return new PgError('42939', `prepared statement name "${toText(name)}" is reserved`);
}

export function unknownName(name: ByteString): PgError {
  return new PgError('26000', `prepared statement "${toText(name)}" does not exist`);
}
