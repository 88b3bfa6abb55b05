import { DurationHistogram } from '../base/histogram.js';

/** What the clients of one pool have done. The proxy's own statements are not counted. */
export class Traffic {
  assignments = 0;
  bytesReceived = 0;
  bytesSent = 0;
  clientParses = 0;
  serverParses = 0;
  binds = 0;
  multiplexedQueries = 0;
  readonly waits = new DurationHistogram();
  readonly queries = new DurationHistogram();
  readonly transactions = new DurationHistogram();
}
