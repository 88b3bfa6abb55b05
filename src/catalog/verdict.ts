// Decides whether a text may be sent twice, and whether a standby may answer it. `Catalog.isHarmless`
// and `Catalog.standbyObstacle` are the entry points, and add the test that the map is current.

import type { ScanResult } from '../session/scan.js';
import { Hazard, StateFlag, type TransactionCommand } from '../sql/findings.js';
import type { Mention } from '../sql/mentions.js';
import { ScanMemo, type NameMap } from './name-map.js';

/** Why a text stays on the primary. These are the values of a metric's label. */
export const STANDBY_OBSTACLES = [
  /** The catalog is unread or stale, or does not know a routine that is called. */
  'catalog',
  /** It is not a single read. */
  'statement',
  /** It writes, or locks rows. */
  'writes',
  'session_state',
  /** It reaches a function that is not known to be pure. */
  'function',
  'foreign_table',
  'unlogged_table',
  'sequence',
  /** It asks about the host or the backend, so a standby would answer differently. */
  'server_state',
  'serializable',
  'read_write',
] as const;

export type StandbyObstacle = (typeof STANDBY_OBSTACLES)[number];

/** What one map says of one text. */
export interface Verdict {
  readonly harmless: boolean;
  /** For the text as a transaction of its own. */
  readonly obstacle: StandbyObstacle | undefined;
  /** For the text in a READ ONLY transaction. */
  readonly obstacleInTransaction: StandbyObstacle | undefined;
  /** Calls of what may be routines that are newer than the map. The verdict holds if they are not. */
  readonly unknownCalls: readonly Mention[];
}

/** Reading a custom setting changes nothing, though not every server will do for it. */
const FLAGS_OF_READ = StateFlag.CustomSetting;
/** A transaction keeps its server, and its settings are captured there as on a primary. */
const FLAGS_IN_TRANSACTION =
  FLAGS_OF_READ |
  StateFlag.Setting |
  StateFlag.LocalSetting |
  StateFlag.Reset |
  StateFlag.Emulated |
  StateFlag.NamedStatement;

/** With only these hazards, a read can be repeated on the primary. */
const PRIMARY_ONLY = Hazard.UnloggedTable | Hazard.Sequence | Hazard.HostState;

const verdicts = new ScanMemo<Verdict>();

/** For a result that ordinary queries share, this is one lookup. */
export function verdictOf(scan: ScanResult, map: NameMap): Verdict {
  return verdicts.get(scan, map) ?? verdicts.set(scan, map, judge(scan, map));
}

function judge(found: ScanResult, map: NameMap): Verdict {
  const reached = map.resolve(found);
  const hazards = found.hazards | map.hazardsOf(found.mentions);
  const isRead = found.statements === 1 && found.lead !== 'utility';
  // What a prepared statement does is not among the mentions of its EXECUTE.
  const executes = reached.effects.some(({ kind }) => kind === 'execute' || kind === 'prepare');

  const obstacleWith = (allowedFlags: number): StandbyObstacle | undefined => {
    if (found.writes) return 'writes';
    if (executes || found.endsBlock || found.hazards & Hazard.Command) return 'statement';
    if (hazards & Hazard.SystemView) return 'server_state';
    if (found.flags & ~allowedFlags) return 'session_state';
    if (hazards & Hazard.ForeignTable) return 'foreign_table';
    if (hazards & (Hazard.Function | Hazard.Command) || reached.flags & StateFlag.Opaque)
      return 'function';
    if (reached.writes) return 'writes';
    if (reached.flags & ~allowedFlags) return 'session_state';
    if (hazards & Hazard.UnloggedTable) return 'unlogged_table';
    if (hazards & Hazard.Sequence) return 'sequence';
    return hazards & Hazard.HostState ? 'server_state' : undefined;
  };
  const hasEffect =
    reached.writes ||
    (reached.flags & ~FLAGS_OF_READ) !== 0 ||
    (hazards & ~(PRIMARY_ONLY | Hazard.StartTime)) !== 0;
  return {
    harmless: isRead && !hasEffect,
    obstacle: isRead ? obstacleWith(FLAGS_OF_READ) : 'statement',
    obstacleInTransaction: obstacleWith(FLAGS_IN_TRANSACTION),
    unknownCalls: found.mentions.filter((mention) => !map.knows(mention)),
  };
}

/** A standby refuses these two modes. The session's defaults are for the caller to test. */
export function obstacleOfCommand(command: TransactionCommand): StandbyObstacle | undefined {
  if (command.isolation === 'serializable') return 'serializable';
  return command.readOnly === false ? 'read_write' : undefined;
}
