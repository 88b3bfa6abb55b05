import { copy } from './copy.js';
import { type Load, times } from './load.js';
import { idleClients, logins } from './logins.js';
import { pgbench, together } from './pgbench.js';
import { direct, pgbouncer, type Pooler, scrampool } from './poolers.js';
import { PGBENCH_SCALE } from './stage.js';

export type Measure =
  'throughput' | 'meanMs' | 'medianMs' | 'p99Ms' | 'cpuUs' | 'cpuPercent' | 'residentMb';

/** Bounds on the ratio to the baseline, or with `under` on the figure itself. With none it is only shown. */
export interface Goal {
  readonly measure: Measure;
  readonly atLeast?: number;
  readonly atMost?: number;
  readonly under?: number;
}

/** `twin` is a second process like `pgbouncer`: how far the two differ is the noise. */
export type Contender = 'direct' | 'pgbouncer' | 'twin' | 'scrampool' | 'variant';

export interface Comparison {
  readonly title: string;
  readonly subject: Contender;
  readonly baseline: Contender;
  readonly goals: readonly Goal[];
  /** Repeated in the README. */
  readonly headline?: boolean;
}

export interface Workload {
  readonly name: string;
  readonly contenders: Partial<Record<Contender, readonly [Pooler, Load]>>;
  readonly comparisons: readonly Comparison[];
  /** One round with no warm-up, for a load that does not compete for CPU. */
  readonly once?: boolean;
}

const throughput = (atLeast?: number): Goal => ({ measure: 'throughput', atLeast });
const cpu = (atMost?: number): Goal => ({ measure: 'cpuUs', atMost });

function versusPgBouncer(
  name: string,
  title: string,
  load: Load,
  goals: readonly Goal[],
  { theirLoad = load, headline = false } = {},
): Workload {
  return {
    name,
    contenders: {
      pgbouncer: [pgbouncer, theirLoad],
      scrampool: [scrampool(), load],
      twin: [pgbouncer, theirLoad],
      direct: [direct, load],
    },
    comparisons: [{ title, subject: 'scrampool', baseline: 'pgbouncer', goals, headline }],
  };
}

function selects(mode: 'simple' | 'extended' | 'prepared', theirMode = mode): Workload {
  const title = `Selects, ${mode}${theirMode === mode ? '' : ` (PgBouncer: ${theirMode})`}`;
  const load = pgbench({ mode });
  const headline = mode === 'simple';
  const plain = versusPgBouncer(mode, title, load, [throughput(1), cpu(1)], {
    theirLoad: pgbench({ mode: theirMode }),
    headline,
  });
  const multiplexed: Comparison = {
    title: `Multiplexed ${title.replace('S', 's')}`,
    subject: 'variant',
    baseline: 'pgbouncer',
    goals: [throughput(1.5), cpu(0.6)],
    headline,
  };
  return {
    name: mode,
    contenders: { ...plain.contenders, variant: [scrampool({ multiplexing: true }), load] },
    comparisons: [...plain.comparisons, multiplexed],
  };
}

function idle(): Workload {
  const load = idleClients(10_000);
  const goals: Goal[] = [
    { measure: 'residentMb', under: 150 },
    { measure: 'cpuPercent', under: 1 },
  ];
  return {
    ...versusPgBouncer('idle', '10,000 idle clients', load, goals, { headline: true }),
    contenders: { pgbouncer: [pgbouncer, load], scrampool: [scrampool(), load] },
    once: true,
  };
}

function versusOurselves(
  name: string,
  title: string,
  baseline: readonly [Pooler, Load],
  variant: readonly [Pooler, Load],
  goals: readonly Goal[] = [cpu(1.2)],
): Workload {
  return {
    name,
    contenders: { scrampool: baseline, variant },
    comparisons: [{ title, subject: 'variant', baseline: 'scrampool', goals }],
  };
}

/** Ten pgbench processes and twenty servers in all, however many pools they are spread over. */
function pools(count: number): [Pooler, Load] {
  const loads = times(10, (index) => pgbench({ clients: 6, database: `pool${index % count}` }));
  return [scrampool({ size: 20 / count }), together(loads)];
}

/** Few clients, so that preparing is a small part of even a short round. */
function statements(count: number): [Pooler, Load] {
  const scripts = times(
    count,
    (index) =>
      `\\set aid random(1, ${PGBENCH_SCALE * 100_000})
       SELECT abalance, ${index} FROM pgbench_accounts WHERE aid = :aid`,
  );
  return [scrampool({ size: 4 }), pgbench({ clients: 8, mode: 'prepared', scripts })];
}

export function workloads(pgbouncerPrepares: boolean): Workload[] {
  const megabyte = "SELECT repeat('x', 1000) FROM generate_series(1, 1000)";
  const tlsLogins = logins({ useTls: true });
  return [
    selects('simple'),
    selects('extended'),
    selects('prepared', pgbouncerPrepares ? 'prepared' : 'extended'),
    versusPgBouncer('read-write', 'Read-write', pgbench({ builtin: 'tpcb-like' }), [throughput(1)]),
    versusPgBouncer('tls', 'Selects over TLS', pgbench({ tls: true }), [throughput(0.9)]),
    versusPgBouncer(
      'large',
      'Results of 1 MB',
      pgbench({ clients: 8, scripts: [megabyte] }),
      [throughput(1.5)],
      { headline: true },
    ),
    versusPgBouncer('copy-in', 'COPY in, 5 MB', copy('in'), [throughput(1)]),
    versusPgBouncer('copy-out', 'COPY out, 5 MB', copy('out'), [throughput(1)]),
    versusPgBouncer('latency', 'One client', pgbench({ clients: 1, percentiles: true }), [
      { measure: 'medianMs', atMost: 1.1 },
      { measure: 'p99Ms', atMost: 1.1 },
    ]),
    versusPgBouncer('logins', 'Logins', logins(), [throughput(1.2)], { headline: true }),
    idle(),
    versusOurselves(
      'clients',
      '640 clients against 64',
      [scrampool(), pgbench()],
      [scrampool(), pgbench({ clients: 640 })],
    ),
    versusOurselves('pools', '10 pools against 1', pools(1), pools(10)),
    versusOurselves(
      'statements',
      '100 prepared statements against 10',
      statements(10),
      statements(100),
    ),
    versusOurselves(
      'workers',
      'TLS logins, 2 workers against 1',
      [scrampool(), tlsLogins],
      [scrampool({ workers: 2 }), tlsLogins],
      [throughput(), cpu()],
    ),
  ];
}
