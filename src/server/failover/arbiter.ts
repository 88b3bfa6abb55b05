/**
 * How workers agree on the present primary. Each probes for itself, but only proposes what follows
 * from that. Their parent takes the first proposal for each term, and all follow its ruling.
 */
import type { Config } from '../../config/model.js';
import { hostsIdOf, resolveEntries } from '../../config/resolve.js';
import type { Leadership } from './choice.js';

export interface Ruling {
  readonly hostsId: string;
  /** From 1. A proposal has the term after the last ruling that its maker knows. */
  readonly term: number;
  readonly leadership: Leadership;
}

export type Propose = (proposal: Ruling) => void;

export class Arbiter {
  private readonly rulings = new Map<string, Ruling>();

  /** Returns the ruling in force, which is the proposal unless another came first. */
  rule(proposal: Ruling): Ruling {
    const standing = this.rulings.get(proposal.hostsId);
    if (standing && standing.term >= proposal.term) return standing;
    this.rulings.set(proposal.hostsId, proposal);
    return proposal;
  }

  /** Nobody watches hosts that are not configured, so a ruling on them goes out of date. */
  forgetAllBut(config: Config): void {
    const configured = new Set(resolveEntries(config).map(hostsIdOf));
    for (const id of this.rulings.keys()) if (!configured.has(id)) this.rulings.delete(id);
  }
}
