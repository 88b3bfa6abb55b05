import type { ByteString } from '../base/bytes.js';
import { Refusal } from '../base/refusal.js';
import type { Statement } from './statement.js';

export const MAX_STATEMENTS = 20_000;
const MAX_STATEMENT_BYTES = 64 << 20;

/** One client's named statements. */
export class ClientStatements {
  private byName: Map<ByteString, Statement> | undefined;
  private bytes = 0;

  get size(): number {
    return this.byName?.size ?? 0;
  }

  get(name: ByteString): Statement | undefined {
    return this.byName?.get(name);
  }

  /** Why that many more statements, of that size in all, cannot be kept. */
  refusalFor(count: number, bytes: number): Refusal | undefined {
    if (this.size + count <= MAX_STATEMENTS && this.bytes + bytes <= MAX_STATEMENT_BYTES)
      return undefined;
    return new Refusal('54000', 'too many prepared statements in this session', {
      detail: `scrampool keeps at most ${MAX_STATEMENTS} statements, of ${MAX_STATEMENT_BYTES >> 20} MiB in all, for one client.`,
      hint: 'Close or DEALLOCATE those that are no longer needed.',
    });
  }

  add(statement: Statement): void {
    const replaced = this.get(statement.name);
    if (replaced) this.remove(replaced);
    (this.byName ??= new Map()).set(statement.name, statement);
    this.bytes += statement.bytes;
  }

  remove(statement: Statement): void {
    if (this.get(statement.name) !== statement) return;
    this.byName?.delete(statement.name);
    this.bytes -= statement.bytes;
  }

  clear(): void {
    this.byName = undefined;
    this.bytes = 0;
  }
}
