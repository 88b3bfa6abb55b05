// What a FunctionCall message may do. It has no text to scan, so `scanCall` goes by the function's OID.

import { FIRST_USER_OID } from '../protocol/codes.js';
import { Hazard, StateFlag, type Action } from '../sql/findings.js';
import { STATELESS, type ScanResult } from './scan.js';

function marked(flags: number, ...actions: Action[]): ScanResult {
  const effects = actions.map((action) => ({ ...action, statement: 0, nested: false }));
  return { ...STATELESS, flags, effects };
}

/** No function is known by its OID to be pure. */
const OTHER_BUILTIN: ScanResult = { ...STATELESS, hazards: Hazard.Function };

const DRAWS: ScanResult = { ...STATELESS, writes: true };
/** The catalog knows routines by name only. */
const USER_FUNCTION: ScanResult = { ...STATELESS, flags: StateFlag.Opaque, writes: true };
const ADVISORY = marked(StateFlag.AdvisoryLock | StateFlag.AdvisoryUnlock);
const BACKEND_STATE = marked(StateFlag.BackendState);

/** The OIDs of built-in functions are the same in every version. */
const BY_OID: ReadonlyMap<number, ScanResult> = new Map([
  [1574, DRAWS], // nextval
  [1575, marked(StateFlag.SequenceValue, { kind: 'currval', operands: [] })],
  [1576, DRAWS], // setval
  [1599, marked(StateFlag.RandomSeed)], // setseed
  [1765, DRAWS], // setval
  [2078, marked(StateFlag.Untraceable)], // set_config
  [2172, BACKEND_STATE], // pg_backup_start
  [2559, marked(StateFlag.SequenceValue, { kind: 'lastval' })],
  // These create or copy a replication slot, which may be temporary.
  ...[3779, 3786, 4220, 4221, 4222, 4223, 4224].map((oid) => [oid, BACKEND_STATE] as const),
  [6006, BACKEND_STATE], // pg_replication_origin_session_setup
]);
const FIRST_ADVISORY_OID = 2880;
const LAST_ADVISORY_OID = 2892;

/** For a FunctionCall message, which names its function by OID. */
export function scanCall(oid: number): ScanResult {
  if (oid >= FIRST_USER_OID) return USER_FUNCTION;
  if (oid >= FIRST_ADVISORY_OID && oid <= LAST_ADVISORY_OID) return ADVISORY;
  return BY_OID.get(oid) ?? OTHER_BUILTIN;
}
