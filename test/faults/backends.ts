import type { Cluster, Relay, RelayedLink } from '../support/index.js';
import type { Findings } from './findings.js';
import { DATABASE } from './ledger.js';

export const LOG_SETTINGS = {
  log_connections: 'on',
  log_disconnections: 'on',
  log_line_prefix: '%p|%r|%u|%d|',
  log_min_messages: 'log',
  log_min_error_statement: 'panic',
};

const LINE = new RegExp(`^(\\d+)\\|[\\d.]+\\((\\d+)\\)\\|(\\w+)\\|${DATABASE}\\|(.*)`, 'gm');

/** How long after it is announced a short-lived connection may still be seen in PostgreSQL's log. */
const SHORT_LIVED_MS = 3000;

interface Backend {
  readonly user: string;
  /** A shared listening connection, which is outside `pool.size`. */
  readonly listens: boolean;
  readonly link: RelayedLink | undefined;
}

export interface ServerLimits {
  readonly perRole: number;
  readonly inAll: number;
}

/**
 * Checks the limits on one host's server connections. PostgreSQL's log has every start and end of
 * a session in order, so no instant is missed, as it would be by sampling.
 */
export class BackendWatch {
  /** The proxy cannot see the end of a backend behind a broken link, so these do not count. */
  readonly harmed = new WeakSet<RelayedLink>();
  readonly alive = new Map<number, Backend>();
  peak = 0;
  private readonly linksByPort = new Map<number, RelayedLink>();
  /** By role, and then by the worker's process id. */
  private readonly shortLivedAt = new Map<string, Map<number, number>>();
  private offset = 0;

  constructor(
    readonly relay: Relay,
    private readonly limits: ServerLimits,
    private readonly findings: Findings,
  ) {}

  note(link: RelayedLink) {
    link.server.once('connect', () => this.linksByPort.set(link.server.localPort!, link));
  }

  /** For a login, each worker may take one connection beyond `pool.size`, and none beyond the total. */
  expectShortLived({ user, pid }: { user: string; pid: number }) {
    const byWorker = this.shortLivedAt.get(user) ?? new Map<number, number>();
    this.shortLivedAt.set(user, byWorker.set(pid, Date.now()));
  }

  /** For a server that has stopped, and whose log will start anew. */
  forget() {
    this.offset = 0;
    this.alive.clear();
  }

  read({ log }: Cluster) {
    const text = log.slice(this.offset, log.lastIndexOf('\n') + 1);
    this.offset += text.length;
    for (const [, pid, port, user, message] of text.matchAll(LINE)) {
      if (/^FATAL|^LOG: +disconnection/.test(message!)) this.alive.delete(Number(pid));
      // The superuser is the test itself.
      if (user === 'postgres') continue;
      // A link check, and a probe that has to borrow a pool's login, are outside the limits.
      if (!/^LOG: +connection authorized(?!.*scrampool (probe|link check))/.test(message!))
        continue;
      this.alive.set(Number(pid), {
        user: user!,
        listens: message!.includes('scrampool listener'),
        link: this.linksByPort.get(Number(port)),
      });
      this.count(user!);
    }
  }

  private count(user: string) {
    const counted = [...this.alive].filter(([, { link }]) => !link || !this.harmed.has(link));
    const ofRole = counted.filter(([, backend]) => backend.user === user && !backend.listens);
    const { perRole, inAll } = this.limits;
    this.peak = Math.max(this.peak, counted.length);
    const announced = [...(this.shortLivedAt.get(user)?.values() ?? [])];
    const extra = announced.filter((at) => Date.now() - at < SHORT_LIVED_MS).length;
    if (ofRole.length <= perRole + extra && counted.length <= inAll) return;
    const list = counted.map(([pid, backend]) => `${backend.user} ${pid}`).join(', ');
    this.findings.add('limit', `${perRole} servers a role and ${inAll} in all, but: ${list}`);
  }
}
