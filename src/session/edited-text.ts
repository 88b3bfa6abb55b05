// A client's SQL with parts of ours in it, and the replies to that as the client expects them.

import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { Reply } from '../protocol/codes.js';
import { charsetOf, type Charset } from '../sql/encoding.js';
import type { ReplyHandler } from './replies.js';

/** Puts `text`, which is ASCII, in the place of the bytes from `start` to `end`. */
export interface Edit {
  readonly start: number;
  readonly end: number;
  readonly text: string;
}

export class EditedText {
  readonly text: ByteString;

  /** The edits are in the order of the text, and do not overlap. */
  constructor(
    private readonly original: ByteString,
    readonly edits: readonly Edit[],
    private readonly encoding: string,
  ) {
    const parts = edits.map(
      ({ start, text }, at) => original.slice(edits[at - 1]?.end, start) + text,
    );
    this.text = parts.join('') + original.slice(edits.at(-1)?.end);
  }

  /** Makes an error's position one in the text that the client sent. */
  relocate(error: PgError): PgError {
    const position = Number(error.fields?.get('P'));
    if (!error.fields || !position) return error;
    const fields = new Map(error.fields).set('P', String(this.originalOffset(position - 1) + 1));
    return new PgError(error.code, error.message, { fields });
  }

  /** Both offsets count characters. One inside an edit goes to the start of what that replaces. */
  private originalOffset(offset: number): number {
    const charset = charsetOf(this.encoding);
    const count = (start: number, end: number): number =>
      countCharacters(this.original.slice(start, end), charset);
    let passed = 0;
    let from = 0;
    for (const { start, end, text } of this.edits) {
      const kept = count(from, start);
      if (offset < kept + text.length) return passed + Math.min(offset, kept);
      offset -= kept + text.length;
      passed += kept + count(start, end);
      from = end;
    }
    return passed + offset;
  }
}

function countCharacters(text: ByteString, { utf8, leads }: Charset): number {
  let count = 0;
  for (let at = 0; at < text.length; at += 1 + leads[text.charCodeAt(at)]!) {
    if (!utf8 || (text.charCodeAt(at) & 0xc0) !== 0x80) count++;
  }
  return count;
}

/** Watches an edited Query, and keeps the results of the proxy's statements in it from the client. */
export class EditedQuery implements ReplyHandler {
  readonly internal = false;
  withholds = false;
  private completed = 0;

  /** `ours` numbers statements as the server counts them. `inner` sees only the client's. */
  constructor(
    private readonly edited: EditedText,
    private readonly ours: ReadonlySet<number>,
    private readonly inner: ReplyHandler | undefined,
  ) {}

  get wantsRows(): boolean {
    return this.inner?.wantsRows ?? false;
  }

  takesNotice(buffer: Buffer, start: number, end: number): boolean {
    return this.inner?.takesNotice?.(buffer, start, end) ?? false;
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    this.withholds = type !== Reply.ReadyForQuery && this.ours.has(this.completed);
    if (type === Reply.CommandComplete) this.completed++;
    if (this.withholds) return;
    this.inner?.onReply?.(type, buffer, start, end);
    this.withholds = this.inner?.withholds ?? false;
  }

  onError(error: PgError): PgError | undefined {
    const relocated = this.edited.relocate(error);
    return this.inner?.onError ? this.inner.onError(relocated) : relocated;
  }

  onSkipped(): void {
    this.inner?.onSkipped?.();
  }

  onLost(reason: PgError): void {
    this.inner?.onLost?.(reason);
  }
}
