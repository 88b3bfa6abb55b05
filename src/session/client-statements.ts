import type { ByteString } from '../base/bytes.js';
import { PgError } from '../base/errors.js';
import { memory, outOfMemory } from '../base/memory.js';
import { SOURCE_BYTES, type Statement } from './statement.js';

export const MAX_STATEMENTS = 20_000;
const MAX_STATEMENT_BYTES = 64 << 20;
/** What a client's statement takes besides its source, which others may share. */
const STATEMENT_BYTES = 320;

/** One client's named statements. */
export class ClientStatements {
  private byName: Map<ByteString, Statement> | undefined;
  private bytes = 0;
  private closed = false;

  get size(): number {
    return this.byName?.size ?? 0;
  }

  get(name: ByteString): Statement | undefined {
    return this.byName?.get(name);
  }

  all(): Statement[] {
    return [...(this.byName?.values() ?? [])];
  }

  /** Why that many more statements, of that size in all, cannot be kept. */
  refusalFor(count: number, bytes: number): PgError | undefined {
    if (this.size + count <= MAX_STATEMENTS && this.bytes + bytes <= MAX_STATEMENT_BYTES) {
      const own = this.bytes + this.size * STATEMENT_BYTES;
      const fits = memory.mayKeep(own, bytes + count * (STATEMENT_BYTES + SOURCE_BYTES));
      return fits ? undefined : outOfMemory('this prepared statement');
    }
    return new PgError('54000', 'too many prepared statements in this session', {
      detail: `scrampool keeps at most ${MAX_STATEMENTS} statements, of ${MAX_STATEMENT_BYTES >> 20} MiB in all, for one client.`,
      hint: 'Close or DEALLOCATE those that are no longer needed.',
    });
  }

  add(statement: Statement): void {
    if (this.closed) return;
    const replaced = this.get(statement.name);
    if (replaced) this.remove(replaced);
    (this.byName ??= new Map()).set(statement.name, statement);
    this.bytes += statement.bytes;
    memory.hold('statements', statement.source);
    memory.count('statements', STATEMENT_BYTES);
  }

  remove(statement: Statement): void {
    if (this.get(statement.name) !== statement) return;
    this.byName?.delete(statement.name);
    this.bytes -= statement.bytes;
    memory.drop('statements', statement.source);
    memory.count('statements', -STATEMENT_BYTES);
  }

  clear(): void {
    for (const { source } of this.byName?.values() ?? []) memory.drop('statements', source);
    memory.count('statements', -this.size * STATEMENT_BYTES);
    this.byName = undefined;
    this.bytes = 0;
  }

  /** The client is gone, though replies to it may still be taken in. */
  close(): void {
    this.clear();
    this.closed = true;
  }
}
