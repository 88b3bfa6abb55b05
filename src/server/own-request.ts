import { Refusal } from '../base/refusal.js';
import { HEADER_SIZE, Reply } from '../protocol/codes.js';
import { sizeAt } from '../protocol/framer.js';
import { FieldReader } from '../protocol/message.js';
import type { Watcher } from '../session/replies.js';
import { Description } from '../session/signature.js';
import type { Row } from '../session/sql.js';

/** The most that the rows of one request of ours may hold. */
export const MAX_OWN_BYTES = 8 << 20;

/** Gathers the replies to some messages of the proxy's. The last message takes `ending` instead. */
export class OwnRequest implements Watcher {
  readonly own = true;
  readonly rows: Row[] = [];
  readonly description = new Description();
  readonly ending: Watcher;
  /** Settles when the last message has been answered or skipped. */
  readonly done: Promise<this>;
  private error: Refusal | undefined;
  private bytes = 0;

  /** `lastReply` is the type of the reply that ends the last message. */
  constructor(lastReply: number) {
    let finish!: () => void;
    this.done = new Promise((resolve, reject) => {
      finish = () => (this.error ? reject(this.error) : resolve(this));
    });
    this.ending = {
      own: true,
      onReply: (type, buffer, start, end) => {
        if (type === lastReply) finish();
        else this.onReply(type, buffer, start, end);
      },
      onError: (error) => this.onError(error),
      onSkipped: finish,
      onLost: (reason) => {
        this.error = reason;
        finish();
      },
    };
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (type === Reply.ParameterDescription || this.description.types !== '') {
      this.description.add(type, buffer, start, end);
    }
    if (type !== Reply.DataRow) return;
    this.bytes += sizeAt(buffer, start);
    if (this.bytes > MAX_OWN_BYTES) {
      this.error ??= new Refusal('54000', `the session's state is larger than scrampool can keep`);
      return;
    }
    const reader = new FieldReader(buffer, start + HEADER_SIZE, end);
    this.rows.push(
      Array.from({ length: reader.uint16() }, () => {
        const length = reader.int32();
        return length === -1 ? null : reader.bytes(length).toString('latin1');
      }),
    );
  }

  onError(error: Refusal): undefined {
    this.error ??= error;
  }
}
