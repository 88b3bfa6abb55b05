// How a client's prepared statements reach a server. The choice is made once, at login: session mode
// passes them through (pass-through.ts), and the other modes keep them here (pooled.ts).

import type { QueryShape, QueryShapes } from '../../activity/query-shapes.js';
import type { ServerConnection } from '../../server/connection.js';
import type { ScanResult } from '../../session/scan.js';
import type { ServerStatement } from '../../session/server-statements.js';
import type { Obstacle } from '../obstacle.js';
import type { Request } from '../request.js';

/** Each method takes a request that names a statement. Only `send` changes anything. */
export interface StatementRouting {
  /** What the statement may do when it runs. */
  scanOf(request: Request): ScanResult;
  /** What stands for the statement on the console. `request.found` has been filled in. */
  shapeOf(request: Request, shapes: QueryShapes): QueryShape | undefined;
  /** The server's copy of `request.statement`, if it has one that will do. */
  copyOf(server: ServerConnection, request: Request): ServerStatement | undefined;
  /** This is the last part of `precondition`. */
  obstacle(server: ServerConnection, request: Request): Obstacle | undefined;
  send(server: ServerConnection, request: Request): void;
}
