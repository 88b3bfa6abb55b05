import type { ByteString } from '../base/bytes.js';
import { OWN_PREFIX, type Statement } from './statement.js';
import type { Unnamed } from './unnamed.js';

/** A statement as one server has it, under a name of ours. */
export interface Copy {
  readonly name: ByteString;
  /** The name and its terminator, ready for a Bind. */
  readonly nameBytes: Buffer;
  readonly key: string;
  /** The id of the statement that it was prepared for. */
  readonly origin: number;
  signature: string | undefined;
  recentlyUsed: boolean;
}

/** The prepared statements that one server has. */
export class ServerStatements {
  /** Undefined means unknown, not none. */
  unnamed: Unnamed | undefined;
  /**
   * Statements of the present client under their own names, for SQL to find. No statement is held
   * where only the name had to exist.
   */
  readonly literals = new Map<ByteString, Statement | undefined>();

  private readonly copies = new Map<string, Copy>();
  private garbage: ByteString[] = [];
  private lastName = 0;

  get size(): number {
    return this.copies.size + this.literals.size;
  }

  /** The copy that behaves as the client's statement does. */
  find(key: string, statement: Statement): Copy | undefined {
    const copy = this.copies.get(key);
    if (copy === undefined) return undefined;
    const agrees = copy.signature !== undefined && copy.signature === statement.signature;
    if (!agrees && (copy.origin !== statement.id || copy.signature !== undefined)) return undefined;
    copy.recentlyUsed = true;
    return copy;
  }

  /** Names a new copy, and makes room for it. A limit of 0 is none. */
  add(key: string, origin: Statement, limit: number): Copy {
    const replaced = this.copies.get(key);
    if (replaced) this.retire(replaced);
    while (limit > 0 && this.copies.size >= limit) this.evict();
    const name = `${OWN_PREFIX}${++this.lastName}`;
    const nameBytes = Buffer.alloc(name.length + 1);
    nameBytes.write(name, 'latin1');
    const copy = {
      name,
      nameBytes,
      key,
      origin: origin.id,
      signature: undefined,
      recentlyUsed: false,
    };
    this.copies.set(key, copy);
    return copy;
  }

  /** Takes a copy out of use. It is closed with the next garbage. */
  retire(copy: Copy): void {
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
    this.literals.clear();
    this.garbage = [];
  }

  /** Second chance: unlike a true LRU, it costs a Bind only a flag. */
  private evict(): void {
    for (const [key, copy] of this.copies) {
      if (!copy.recentlyUsed) return this.retire(copy);
      copy.recentlyUsed = false;
      this.copies.delete(key);
      this.copies.set(key, copy);
    }
  }
}
