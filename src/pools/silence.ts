// Finds the servers whose replies will never come, so that they do not keep their slots until TCP gives
// up. A slow query and a dead link look the same from here, so silence only starts a check: the `Host`
// checks whether its name has moved, and for an overdue server a `LinkCheck` asks PostgreSQL.

import { setTimeout as sleep } from 'node:timers/promises';
import { now } from '../base/clock.js';
import { causeOf, PgError } from '../base/errors.js';
import type { ServerConnection } from '../server/connection.js';
import { SUSPECT_AFTER_MS } from '../server/endpoint.js';
import { ServerFailure } from '../server/failure.js';
import { LinkCheck } from './link-check.js';
import type { Connector, PoolContext } from './connect.js';
import type { PoolEntry } from './generic/pool.js';

/** How long after `timeouts.query` the answer to our cancel request may take before we ask why. */
const CANCEL_ANSWER_MS = 250;
/** Without `timeouts.query`, only a server whose client has gone can be overdue. */
const UNATTENDED_MS = 10_000;
/** A backend that has just answered waits for us too, so its reply gets this long to arrive. */
const IN_TRANSIT_MS = 150;
/** Between checks of a backend that is at work. */
const RECHECK_MS = { first: 2000, longest: 30_000 };

const DEAD_LINK = new PgError('57014', 'terminating connection due to query timeout', {
  detail: "scrampool's timeouts.query has passed, and no reply from the server is on its way.",
  operatorNote: 'no reply is on its way: the link is half open, or the host is silent',
});

type Entries = Iterable<PoolEntry<ServerConnection>>;

/** A stretch of time in which a server owed us bytes and sent none. */
interface Silence {
  readonly server: ServerConnection;
  readonly since: number;
  readonly bytesRead: number;
  checkAt: number;
  recheckMs: number;
}

export class SilenceWatch {
  private readonly silences = new WeakMap<ServerConnection, Silence>();
  private suspectedAt = 0;
  /** One check at a time, since each check takes a connection outside the limits. */
  private checking = false;

  constructor(
    private readonly context: PoolContext,
    private readonly connector: Connector,
    private readonly entries: () => Entries,
  ) {}

  tick(): void {
    const instant = now();
    const suspects = instant - this.suspectedAt >= SUSPECT_AFTER_MS / 2;
    let overdue: Silence[] | undefined;
    for (const { resource: server } of this.entries()) {
      const silence = this.observe(server, instant);
      if (!silence) continue;
      if (suspects && instant - silence.since >= SUSPECT_AFTER_MS) {
        this.suspectedAt = instant;
        this.connector.endpointOf(server.backend).suspect?.();
      }
      if (this.isDue(silence, instant)) (overdue ??= []).push(silence);
    }
    if (overdue && !this.checking) void this.check(overdue);
  }

  private observe(server: ServerConnection, instant: number): Silence | undefined {
    const { link } = server.backend;
    // A closing server owes us its close. A paused server waits for a client that is slow to read.
    if (!server.closing && (server.replies.empty || link.paused)) {
      this.silences.delete(server);
      return undefined;
    }
    const { bytesRead } = link;
    let silence = this.silences.get(server);
    if (silence?.bytesRead !== bytesRead) {
      silence = { server, since: instant, bytesRead, checkAt: 0, recheckMs: RECHECK_MS.first };
      this.silences.set(server, silence);
    }
    return silence;
  }

  private isDue({ server, since, checkAt }: Silence, instant: number): boolean {
    const { query } = this.context.target.settings.timeouts;
    const limitMs = query > 0 ? query + CANCEL_ANSWER_MS : server.holder ? Infinity : UNATTENDED_MS;
    return instant - since >= limitMs && instant >= checkAt;
  }

  /** Checks the servers at the first server's address. The others are due at a later tick. */
  private async check(overdue: readonly Silence[]): Promise<void> {
    const { context, connector } = this;
    const { backend } = overdue[0]!.server;
    const silences = overdue.filter(({ server }) => sameAddress(server, overdue[0]!.server));
    const servers = silences.map(({ server }) => server);
    let check: LinkCheck | undefined;
    this.checking = true;
    try {
      const { resolved, user } = context.target;
      const login = { user, database: resolved.dbname, secret: await connector.secret() };
      check = await LinkCheck.open(backend, {
        ...login,
        endpoint: connector.endpointOf(backend),
        tls: resolved.tls,
      });
      const working = await check.working(servers);
      await sleep(IN_TRANSIT_MS);
      await check.terminate(this.drop(silences.filter(({ server }) => !working.has(server))));
    } catch (error) {
      if (error instanceof ServerFailure && error.kind === 'unreachable' && !check) {
        // A server that is shutting down refuses logins, and may still finish what it runs.
        if (error.code === '08006') this.drop(silences);
      } else {
        context.log.warn({ reason: causeOf(error) }, 'could not check a silent server connection');
      }
    } finally {
      check?.close();
      this.checking = false;
      for (const silence of silences) {
        silence.checkAt = now() + silence.recheckMs;
        silence.recheckMs = Math.min(2 * silence.recheckMs, RECHECK_MS.longest);
      }
    }
  }

  /** Whatever cut one link has probably cut the idle links too, and each would cost a client its query. */
  private drop(silences: readonly Silence[]): ServerConnection[] {
    const dead = silences
      .filter((silence) => this.observe(silence.server, now()) === silence)
      .map(({ server }) => server);
    const [first] = dead;
    if (!first) return dead;
    const endpoint = this.connector.endpointOf(first.backend);
    const idle = [...this.entries()]
      .filter(({ state, resource }) => state === 'idle' && sameAddress(resource, first))
      .map(({ resource }) => resource);
    for (const server of idle) server.close();
    for (const server of idle) server.backend.link.destroy();
    for (const server of dead) {
      // A reset, so that a COMMIT that the kernel still holds is not delivered once the link heals.
      server.backend.link.reset(0);
      server.fail(DEAD_LINK);
    }
    endpoint.reportDeadLink?.();
    return [...dead, ...idle];
  }
}

function sameAddress(one: ServerConnection, other: ServerConnection): boolean {
  const [a, b] = [one.backend.addresses, other.backend.addresses];
  return a.address === b.address && a.port === b.port;
}
