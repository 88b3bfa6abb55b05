import { Applications } from './applications.js';
import { BlockList } from './block-list.js';
import { QueryShapes } from './query-shapes.js';
import { QueryStats } from './query-stats.js';

/** What all clients of one process share in order to be seen, and stopped, from the console. */
export class ActivityLedger {
  readonly shapes = new QueryShapes();
  readonly queries = new QueryStats();
  readonly applications = new Applications();
  readonly blocked = new BlockList();
}
