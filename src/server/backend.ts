import type { ByteString } from '../base/bytes.js';
import type { Link, LinkAddresses } from '../net/link.js';

/** A PostgreSQL session that has logged in and sent its first ReadyForQuery. */
export interface Backend {
  /** Paused. Its new owner sets a handler, deals with `unread`, and resumes it. */
  readonly link: Link;
  /** What arrived behind ReadyForQuery. */
  readonly unread: Buffer;
  /** `host:port`, as SHOW HOSTS has it. */
  readonly host: string;
  readonly addresses: LinkAddresses;
  readonly processId: number;
  /** The secret of its BackendKeyData. Empty if the server sent none. */
  readonly cancelKey: Buffer;
  /** The ParameterStatus values, in the server's order and spelling. */
  readonly parameters: ReadonlyMap<ByteString, ByteString>;
  /** Whole NoticeResponse messages from the login. */
  readonly notices: readonly Buffer[];
  /** Resolves once the server has closed the cancel connection; rejects if that is unsure. */
  cancel(signal: AbortSignal): Promise<void>;
}
