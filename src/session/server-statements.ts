// The prepared statements that one server has. A client's named statement is a *copy* there, under a
// name of ours, which all clients with the same text and settings share.

import type { ByteString } from '../base/bytes.js';
import { INTERNAL_PREFIX, type Statement } from './statement.js';

export class ServerStatement {
  /** The name and its terminator, ready for a Bind. */
  readonly nameBytes: Buffer;
  /** Undefined until the server has described the copy. */
  signature: string | undefined = undefined;
  private recentlyUsed = false;

  constructor(
    readonly name: ByteString,
    readonly key: string,
    /** The id of the statement that the copy was prepared for. */
    readonly origin: number,
    /** The copy's text, if that is not the client's. */
    readonly editedText: ByteString | undefined,
  ) {
    this.nameBytes = Buffer.alloc(name.length + 1);
    this.nameBytes.write(name, 'latin1');
  }

  describe(signature: string | undefined): void {
    this.signature = signature;
  }

  noteUse(): void {
    this.recentlyUsed = true;
  }

  /** Whether the copy has been used since the last call. */
  takeUse(): boolean {
    const { recentlyUsed } = this;
    this.recentlyUsed = false;
    return recentlyUsed;
  }
}

export class ServerStatements {
  /** The id of the server's unnamed statement. Undefined means unknown, not none. */
  unnamed: number | undefined = undefined;
  /**
   * Statements of the present client under their own names, for SQL's EXECUTE and DEALLOCATE to find.
   * The value is undefined for a placeholder, of which only the name has to exist.
   */
  readonly sqlVisible = new Map<ByteString, Statement | undefined>();

  private readonly copies = new Map<string, ServerStatement>();
  private garbage: ByteString[] = [];
  private lastName = 0;

  get size(): number {
    return this.copies.size + this.sqlVisible.size;
  }

  /** The copy that behaves as the client's statement does. */
  find(key: string, statement: Statement): ServerStatement | undefined {
    const copy = this.copies.get(key);
    if (copy === undefined) return undefined;
    const agrees = copy.signature !== undefined && copy.signature === statement.signature;
    return agrees || (copy.origin === statement.id && copy.signature === undefined)
      ? copy
      : undefined;
  }

  noteUnnamed(id: number | undefined): void {
    this.unnamed = id;
  }

  /** Names a new copy, and makes room for it. A limit of 0 is none. */
  add(key: string, origin: Statement, limit: number, editedText?: ByteString): ServerStatement {
    const replaced = this.copies.get(key);
    if (replaced) this.retire(replaced);
    while (limit > 0 && this.copies.size >= limit) this.evict();
    const name = `${INTERNAL_PREFIX}${++this.lastName}`;
    const copy = new ServerStatement(name, key, origin.id, editedText);
    this.copies.set(key, copy);
    return copy;
  }

  /** Takes a copy out of use. It is closed with the next garbage. */
  retire(copy: ServerStatement): void {
    if (this.copies.get(copy.key) !== copy) return;
    this.copies.delete(copy.key);
    this.garbage.push(copy.name);
  }

  retireAll(): void {
    for (const copy of this.copies.values()) this.retire(copy);
  }

  /** The names to close now. One whose Close is skipped goes back with `keepGarbage`. */
  takeGarbage(): ByteString[] {
    const { garbage } = this;
    this.garbage = [];
    return garbage;
  }

  keepGarbage(name: ByteString): void {
    this.garbage.push(name);
  }

  /** The server has dropped all its named statements. */
  clear(): void {
    this.copies.clear();
    this.sqlVisible.clear();
    this.garbage = [];
  }

  /** Second chance: unlike a true LRU, it costs a Bind only a flag. */
  private evict(): void {
    for (const [key, copy] of this.copies) {
      if (!copy.takeUse()) return this.retire(copy);
      this.copies.delete(key);
      this.copies.set(key, copy);
    }
  }
}
