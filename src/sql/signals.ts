// Reads calls of `pg_cancel_backend` and `pg_terminate_backend` that may name a client of the proxy.

import type { ByteString } from '../base/bytes.js';
import type { BoundValue } from '../protocol/requests.js';
import type { Operand } from './findings.js';
import { integerOperand } from './operands.js';
import type { ScanContext } from './report.js';
import { inOrder, type Token } from './token.js';

/** No system gives a process a higher id than Linux can. */
const MAX_REAL_PROCESS_ID = 1 << 22;
const MAX_INT4 = 0x7fff_ffff;

/** The id in decimal, or the parameter that holds it. Undefined if it is computed, or may be a real one. */
export function signalTarget(
  given: readonly (readonly Token[])[],
  context: Pick<ScanContext, 'bindsParameters'>,
): Operand | undefined {
  const operand = integerOperand(inOrder(given, ['pid', 'timeout'])[0] ?? [], context);
  return typeof operand === 'string' ? clientId(Number(operand.replaceAll('_', ''))) : operand;
}

export function readSignal(
  terminates: boolean,
  given: readonly (readonly Token[])[],
  context: ScanContext,
): void {
  const target = signalTarget(given, context);
  if (target !== undefined) context.report.add({ kind: 'signal', terminates, target });
}

/** Like `signalTarget`, for the value of a parameter. */
export function boundTarget(value: BoundValue | undefined): ByteString | undefined {
  if (!value?.bytes) return undefined;
  const bytes = Buffer.from(value.bytes, 'latin1');
  if (value.binary && bytes.length === 4) return clientId(bytes.readInt32BE());
  // Eight digits of text do not start with a zero byte, as a bigint of this size does.
  if (value.binary && bytes.length === 8 && bytes[0] === 0)
    return clientId(Number(bytes.readBigInt64BE()));
  return clientId(Number(value.bytes));
}

function clientId(id: number): ByteString | undefined {
  return Number.isInteger(id) && id > MAX_REAL_PROCESS_ID && id <= MAX_INT4
    ? String(id)
    : undefined;
}
