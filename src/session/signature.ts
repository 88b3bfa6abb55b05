import { createHash } from 'node:crypto';
import type { ByteString } from '../base/bytes.js';
import { HEADER_SIZE, Reply } from '../protocol/codes.js';
import { FieldReader } from '../protocol/message.js';

/** Gathers the two replies to a Describe of a statement. */
export class Description {
  /** As in Parse: a count and that many OIDs. */
  types: ByteString = '';
  /**
   * Equal for descriptions between which PostgreSQL lets a statement carry on: which table a column
   * comes from does not count. Undefined until both replies are in.
   */
  signature: string | undefined;
  /** The OIDs of the columns' types, joined by commas. Undefined if it returns no rows. */
  resultTypes: string | undefined;

  add(type: number, buffer: Buffer, start: number, end: number): void {
    if (type === Reply.ParameterDescription) {
      this.types = buffer.toString('latin1', start + HEADER_SIZE, end);
    } else if (type === Reply.RowDescription || type === Reply.NoData) {
      const hash = createHash('sha256').update(this.types, 'latin1');
      const reader = new FieldReader(buffer, start + HEADER_SIZE, end);
      const oids: number[] = [];
      for (let columns = type === Reply.NoData ? 0 : reader.uint16(); columns > 0; columns--) {
        hash.update(`${reader.string()}\0`, 'latin1');
        const column = reader.bytes(COLUMN_BYTES).subarray(ORIGIN_BYTES);
        hash.update(column);
        oids.push(column.readUInt32BE());
      }
      if (type === Reply.RowDescription) this.resultTypes = oids.join();
      this.signature = hash.digest().toString('latin1', 0, SIGNATURE_BYTES);
    }
  }
}

const COLUMN_BYTES = 18;
const ORIGIN_BYTES = 6;
const SIGNATURE_BYTES = 12;
