// How far a client's transaction has got on its server, as told by the replies. One that has run
// nothing but BEGIN and SET LOCAL has left nothing there, and can go on elsewhere.

import type { ByteString } from '../base/bytes.js';
import { HEADER_SIZE } from '../protocol/codes.js';
import { StateFlag } from '../sql/findings.js';
import type { ScanResult } from './scan.js';
import { tagOf } from './changes.js';

const letter = (tag: string): number => tag.charCodeAt(0);
const BEGIN = letter('BEGIN');
const DO = letter('DO');
const LOAD = letter('LOAD');
const START = letter('START');
const T = letter('T');

const SET_SIZE = HEADER_SIZE + 'SET\0'.length;
const MAX_LOCAL_SETS = 16;
const MAX_LOCAL_SET_BYTES = 4096;

/** A lone SET LOCAL or SET TRANSACTION, which does the same when it is sent again. */
export function isLocalSet({ flags, statements, lead, effects }: ScanResult): boolean {
  if ((flags & ~StateFlag.CustomSetting) !== StateFlag.LocalSetting) return false;
  return statements === 1 && lead === 'utility' && !effects.some(({ nested }) => nested);
}

export class Progress {
  begun = false;
  /** Something other than BEGIN and SET has run or failed. */
  ranStatement = false;
  /** `failed` and `loaded` last until the server is at rest, since a pipeline may hold several transactions. */
  failed = false;
  loaded = false;
  /** A DO block has run. That lasts as long as the session, like the PL/pgSQL that it loads. */
  ranDo = false;
  /** The texts that have to be sent again behind its BEGIN. */
  localSets: ByteString[] | undefined = undefined;
  private setTags = 0;
  private unfinishedPortals = 0;

  /** Reliable only while no request is unanswered. */
  get movable(): boolean {
    if (this.ranStatement || this.unfinishedPortals > 0) return false;
    // A SET whose text was not kept shows as a tag too many.
    return this.setTags === (this.localSets?.length ?? 0) && (this.begun || this.setTags === 0);
  }

  /** Takes a statement for which `isLocalSet` holds, as it is sent. */
  noteLocalSet(text: ByteString | undefined): void {
    if (text === undefined || text.length > MAX_LOCAL_SET_BYTES) return;
    if ((this.localSets ??= []).length < MAX_LOCAL_SETS) this.localSets.push(text);
  }

  noteBound(): void {
    this.unfinishedPortals = Math.max(this.unfinishedPortals, 0) + 1;
  }

  /** Takes a whole CommandComplete. */
  noteTag(buffer: Buffer, start: number, end: number): void {
    const first = buffer[start + HEADER_SIZE];
    if (first === BEGIN || (first === START && buffer[start + HEADER_SIZE + 1] === T)) {
      this.begun = true;
      this.unfinishedPortals--;
    } else if (first === START && end - start === SET_SIZE) {
      this.setTags++;
      this.unfinishedPortals--;
    } else {
      this.ranStatement = true;
      if (first === DO) this.ranDo ||= end - start === HEADER_SIZE + 'DO\0'.length;
      if (first === LOAD) this.loaded ||= tagOf(buffer, start, end) === 'LOAD';
    }
  }

  noteFunctionResult(): void {
    this.ranStatement = true;
  }

  noteError(): void {
    this.ranStatement = this.failed = true;
  }

  /** A ReadyForQuery has said that no transaction is open. */
  noteIdle(): void {
    this.begun = this.ranStatement = false;
    this.unfinishedPortals = this.setTags = 0;
    this.localSets = undefined;
  }

  noteRest(): void {
    this.noteIdle();
    this.failed = this.loaded = false;
  }
}
