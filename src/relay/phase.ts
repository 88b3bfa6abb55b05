/*
 * The states of a client, and the moves between them. `ConnectedClient.enter` makes every move.
 *
 *   Starting ─► Idle ◄────────────────────────────► Active ◄─► Restoring
 *                │ ▲ ▲                                ▲    ◄─► Preparing
 *                │ │ └─ Sharing ◄─ Joining ◄─┐        │    ◄─► Capturing
 *                │ └──► Waiting ─────────────┴────────┘
 *                └◄───► AwaitingListener                  any state ─► Ended
 */

/** Each is one bit, so that a set of phases is a mask. */
export const Phase = {
  /** The client has proven who it is, and a server is checking its startup parameters. */
  Starting: 1 << 0,
  /** Between transactions, with no server. */
  Idle: 1 << 1,
  /** A request is at hand, and the client is queued for a server. */
  Waiting: 1 << 2,
  /** A LISTEN is at hand, and the pool's listening connection is being opened. */
  AwaitingListener: 1 << 3,
  /** The client has a server to itself. A pinned or session-mode client stays here between transactions. */
  Active: 1 << 4,
  /** Our statements are giving a new server the client's session. */
  Restoring: 1 << 5,
  /** Our statements are doing what the request at hand needs first. */
  Preparing: 1 << 6,
  /** Our statements are reading what a finished transaction did to the session. */
  Capturing: 1 << 7,
  /** The messages of a harmless read are being written to a shared server. */
  Joining: 1 << 8,
  /** That read has been sent, and is not answered yet. */
  Sharing: 1 << 9,
  Ended: 1 << 10,
} as const;

/** One of `Phase`. */
export type ClientPhase = number;

export const TAKES_INPUT: number = Phase.Idle | Phase.Active | Phase.Joining;
export const WAITS: number = Phase.Waiting | Phase.AwaitingListener;
/** The client's input waits while our own statements run on its server. */
export const RUNS_TASK: number = Phase.Restoring | Phase.Preparing | Phase.Capturing;

function successorsOf(phase: ClientPhase): number {
  switch (phase) {
    case Phase.Idle:
      return Phase.Active | WAITS;
    case Phase.Active:
      return Phase.Idle | RUNS_TASK;
    case Phase.Waiting:
      return Phase.Active | Phase.Joining | Phase.Idle;
    case Phase.Joining:
      return Phase.Sharing;
    default:
      return phase & RUNS_TASK ? Phase.Active : Phase.Idle;
  }
}

/** Returns the phase that follows. Nothing follows `Ended`, and a move that is not drawn above throws. */
export function transition(from: ClientPhase, to: ClientPhase): ClientPhase {
  if (from === Phase.Ended) return from;
  if ((successorsOf(from) | Phase.Ended) & to) return to;
  const nameOf = (phase: ClientPhase): string | undefined =>
    Object.entries(Phase).find(([, bit]) => bit === phase)?.[0];
  throw new Error(`a client cannot go from ${nameOf(from)} to ${nameOf(to)}`);
}
