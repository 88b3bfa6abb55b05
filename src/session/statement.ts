import { createHash, randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type ByteString, toText } from '../base/bytes.js';
import { Refusal } from '../base/refusal.js';
import type { Watcher } from './replies.js';
import type { Settings } from './settings.js';
import type { Suspect } from './suspect.js';

/** Starts the name of every statement and portal of ours. No client picks it by accident. */
export const OWN_PREFIX = `scrampool_${randomBytes(3).toString('hex')}_`;
const OWN_NAME = new RegExp(`${OWN_PREFIX}\\d+`, 'g');

/** What a statement says, and how its literals were read. Clients that agree share one. */
export interface Source {
  readonly text: ByteString;
  /** As in Parse: a count and that many OIDs. */
  readonly types: ByteString;
  readonly reading: Settings;
  readonly suspect: Suspect;
  readonly digest: string;
}

const sources = new LRUCache<string, Source>({
  max: 20_000,
  maxSize: 16 << 20,
  sizeCalculation: (source) => source.text.length + source.types.length + 1,
});

export function sourceOf(
  text: ByteString,
  types: ByteString,
  reading: Settings,
  suspect: Suspect,
): Source {
  const digest = createHash('sha256')
    .update(`${reading.key}\0\0${suspect.marks}\0${text}\0${types}`, 'latin1')
    .digest('binary');
  let source = sources.get(digest);
  if (!source) sources.set(digest, (source = { text, types, reading, suspect, digest }));
  return source;
}

let lastId = 0;

/** A client's named statement. It also watches the requests that use it. */
export class Statement implements Watcher {
  readonly own = false;
  readonly id: number = ++lastId;
  /** The parameter types as the server resolved them. Later copies are prepared with these. */
  types: ByteString;
  /** Stands for its parameter and result types. Undefined until a server has described it. */
  signature: string | undefined;
  /** A Close is on its way, and may yet be skipped. */
  closing = false;
  /** The key of its copies, and the context that the key was made for. */
  key = '';
  keyContext: object | undefined;

  constructor(
    readonly name: ByteString,
    readonly source: Source,
    /** Its text is a whole PREPARE statement, and a server has it only under its own name. */
    readonly fromSql: boolean,
  ) {
    this.types = source.types;
  }

  get bytes(): number {
    return this.source.text.length + this.source.types.length;
  }

  /** Puts the client's name for the statement in place of ours. */
  onError(error: Refusal): Refusal {
    if (!error.fields || !error.message.includes(OWN_PREFIX)) return error;
    const fields = new Map(error.fields);
    const message = (fields.get('M') ?? '').replace(OWN_NAME, () => this.name);
    return new Refusal(error.code, toText(message), { fields: fields.set('M', message) });
  }
}

/** The error of a statement whose result has changed under it, which drivers know to retry on. */
export function staleStatement(): Refusal {
  const fields = new Map([
    ['F', 'plancache.c'],
    ['R', 'RevalidateCachedQuery'],
  ]);
  return new Refusal('0A000', 'cached plan must not change result type', { fields });
}

/** Under such a name, a client would reach or replace a copy that others rely on. */
export function isOwnName(name: ByteString): boolean {
  return name.startsWith(OWN_PREFIX);
}

export function reservedName(name: ByteString): Refusal {
  return new Refusal('42939', `prepared statement name "${toText(name)}" is reserved`);
}

export function unknownName(name: ByteString): Refusal {
  return new Refusal('26000', `prepared statement "${toText(name)}" does not exist`);
}
