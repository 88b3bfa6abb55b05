// Prepared statements in session mode. The server keeps them under the client's own names, and we
// remember only which of them may do something that the relay has to follow.

import type { QueryShape } from '../../activity/query-shapes.js';
import { boundedMap } from '../../base/bounded-map.js';
import { Frontend } from '../../protocol/codes.js';
import type { ServerConnection } from '../../server/connection.js';
import { keep, STATELESS, type ScanResult } from '../../session/scan.js';
import { ScansByName } from '../../session/scans-by-name.js';
import { editParse, listsStatements } from '../editor.js';
import { drained, type Obstacle } from '../obstacle.js';
import type { Request } from '../request.js';
import type { ClientSession } from '../session.js';
import type { StatementRouting } from './routing.js';

/** The console knows this many of a client's statements, those that it used last. */
const MAX_SHAPES = 2000;

export class PassThroughStatements implements StatementRouting {
  private readonly scans = new ScansByName();
  private readonly shapes = boundedMap<QueryShape>(MAX_SHAPES);

  constructor(private readonly session: ClientSession) {}

  scanOf({ name }: Request): ScanResult {
    return this.scans.get(name) ?? STATELESS;
  }

  shapeOf({ name }: Request): QueryShape | undefined {
    return this.shapes.get(name);
  }

  copyOf(): undefined {}

  obstacle(server: ServerConnection, { type, found }: Request): Obstacle | undefined {
    return type === Frontend.Parse && listsStatements(found) ? drained(server) : undefined;
  }

  send(server: ServerConnection, request: Request): void {
    const { type, buffer, start, end } = request;
    if (type !== Frontend.Parse) return server.send(buffer, start, end);
    // The copy leaves out the text.
    this.scans.set(request.name, keep(request.found));
    this.shapes.set(request.name, request.shape);
    this.session.client.meter.traffic.serverParses++;
    const edited = editParse(this.session, server, request);
    if (!edited) return server.send(buffer, start, end);
    server.sendMessage(edited.message, {
      internal: false,
      onError: (error) => edited.text.relocate(error),
    });
  }
}
