/** What is measured, and the goals. A workload is a set of contenders that take turns. */
import { copy } from './copy.js';
import { type Load, times, together } from './load.js';
import { idleClients, logins } from './logins.js';
import { pgbench } from './pgbench.js';
import { bareRelay, direct, distant, pgbouncer, type Pooler, scrampool } from './poolers.js';
import { splitWorkloads } from './split.js';
import { PGBENCH_SCALE, TENANTS } from './stage.js';

export type Measure =
  | 'throughput'
  | 'medianMs'
  | 'p99Ms'
  | 'cpuUs'
  | 'cpuPercent'
  | 'residentMb'
  | 'primaryCpuUs'
  | 'primaryPercent'
  | 'addedTrips';

/** A bound on the ratio to the baseline, or with `under` on the figure itself. With none it is only shown. */
export interface Goal {
  readonly measure: Measure;
  readonly atLeast?: number;
  readonly atMost?: number;
  readonly under?: number;
}

export type Contender = readonly [Pooler, Load];

export interface Comparison {
  readonly title: string;
  /** Keys of the workload's `contenders`. */
  readonly subject: string;
  readonly baseline: string;
  readonly goals: readonly Goal[];
  /** Repeated in the README. */
  readonly headline?: boolean;
}

export interface Workload {
  readonly name: string;
  /** `bare` and `direct` have columns of their own in the table against `pgbouncer`. */
  readonly contenders: Readonly<Record<string, Contender>>;
  readonly comparisons: readonly Comparison[];
  /** Fewer and longer turns, for slow operations and for goals with a wide margin. */
  readonly coarse?: boolean;
  /** One contender after the other, for a load too large to exist twice. */
  readonly apart?: boolean;
  /** Adds the figures that take several contenders' turns to work out. */
  readonly derive?: (rounds: Record<string, Partial<Record<Measure, number>>[]>) => void;
}

const throughput = (atLeast?: number): Goal => ({ measure: 'throughput', atLeast });
const cpu = (atMost?: number): Goal => ({ measure: 'cpuUs', atMost });

const SELECT = `\\set aid random(1, ${PGBENCH_SCALE * 100_000})
  SELECT abalance FROM pgbench_accounts WHERE aid = :aid`;

interface RowOptions {
  readonly headline?: boolean;
  readonly coarse?: boolean;
  /** Further contenders, by their keys. */
  readonly also?: Readonly<Record<string, Pooler>>;
}

function versusPgBouncer(
  name: string,
  title: string,
  load: Load,
  goals: readonly Goal[],
  { headline = false, coarse = false, also = {} }: RowOptions = {},
): Workload {
  const poolers = Object.entries({ pgbouncer, scrampool: scrampool(), ...also });
  return {
    name,
    contenders: Object.fromEntries(poolers.map(([key, pooler]) => [key, [pooler, load]])),
    comparisons: [{ title, subject: 'scrampool', baseline: 'pgbouncer', goals, headline }],
    coarse,
  };
}

function selects(mode: 'simple' | 'extended' | 'prepared', theirMode = mode): Workload {
  const title = `Selects, ${mode}${theirMode === mode ? '' : ` (PgBouncer: ${theirMode})`}`;
  const load = pgbench({ mode });
  const row = (subject: string, suffix: string, goals: Goal[], headline = false): Comparison => ({
    title: title + suffix,
    subject,
    baseline: 'pgbouncer',
    goals,
    headline,
  });
  return {
    name: mode,
    contenders: {
      scrampool: [scrampool(), load],
      pgbouncer: [pgbouncer, pgbench({ mode: theirMode })],
      unshared: [scrampool({ multiplexing: false }), load],
      eager: [scrampool({ multiplexing: true }), load],
    },
    comparisons: [
      row('scrampool', '', [throughput(1.1), cpu(1)], mode !== 'extended'),
      row('unshared', ', multiplexing: false', [throughput(0.95), cpu(1.2)]),
      row('eager', ', multiplexing: true', [throughput(1.6), cpu(0.75)], mode === 'simple'),
    ],
  };
}

/** The simple selects also have the floor, and a second PgBouncer as a control. */
function simpleSelects(): Workload {
  const { name, contenders, comparisons } = selects('simple');
  return {
    name,
    contenders: {
      ...contenders,
      bare: [bareRelay, pgbench()],
      twin: [pgbouncer, pgbench()],
      direct: [direct, pgbench()],
    },
    comparisons: [
      ...comparisons,
      // Its true ratio is 1, so it shows any error that the noise column leaves out.
      {
        title: 'Control: a second PgBouncer against the first',
        subject: 'twin',
        baseline: 'pgbouncer',
        goals: [throughput(), cpu()],
      },
    ],
  };
}

function tenants(): Workload {
  const asTenant = `\\if :fresh
    SET search_path = tenant_:client_id, public;
    SET app.tenant = :client_id;
    \\set fresh 0
    \\endif
    ${SELECT}`;
  return {
    name: 'tenants',
    contenders: {
      scrampool: [scrampool(), pgbench({ clients: TENANTS, scripts: [asTenant] })],
      baseline: [scrampool(), pgbench({ clients: TENANTS })],
    },
    comparisons: [
      {
        title: 'Selects, a search_path and tenant for each client against none',
        subject: 'scrampool',
        baseline: 'baseline',
        goals: [throughput(0.7), cpu()],
      },
    ],
  };
}

function overNetwork(name: string, ms: number, options: RowOptions): Workload {
  const title = `Selects, ${ms} ms round trip to PostgreSQL`;
  const near = versusPgBouncer(name, title, pgbench(), [throughput(2)], {
    ...options,
    also: { bare: bareRelay },
  });
  const contenders = Object.entries(near.contenders).map(
    ([key, [pooler, load]]): [string, Contender] => [key, [distant(pooler, ms), load]],
  );
  return { ...near, contenders: Object.fromEntries(contenders) };
}

function idle(): Workload {
  const goals: Goal[] = [
    { measure: 'residentMb', under: 150 },
    { measure: 'cpuPercent', under: 1 },
  ];
  const load = idleClients(10_000);
  const options = { headline: true, coarse: true };
  return { ...versusPgBouncer('idle', '10,000 idle clients', load, goals, options), apart: true };
}

function versusOurselves(
  name: string,
  title: string,
  baseline: Contender,
  variant: Contender,
  goals: readonly Goal[] = [cpu(1.2)],
): Workload {
  return {
    name,
    contenders: { baseline, variant },
    comparisons: [{ title, subject: 'variant', baseline: 'baseline', goals }],
    coarse: true,
  };
}

/** Ten pgbench processes and twenty server connections, however many pools they are spread over. */
function pools(count: number): Contender {
  const loads = times(10, (index) => pgbench({ clients: 6, database: `alias${index % count}` }));
  return [scrampool({ size: 20 / count }), together(loads)];
}

/** Few clients, so that the warm-up is enough to prepare every statement. */
function statements(count: number): Contender {
  const scripts = times(count, (index) => SELECT.replace('abalance', `abalance, ${index}`));
  return [scrampool({ size: 4 }), pgbench({ clients: 8, mode: 'prepared', scripts })];
}

export function workloads(pgbouncerPrepares: boolean): Workload[] {
  const megabyte = "SELECT repeat('x', 1000) FROM generate_series(1, 1000)";
  const large = pgbench({ clients: 8, scripts: [megabyte] });
  const tlsLogins = logins({ useTls: true });
  const coarse = true;
  const headline = true;
  return [
    simpleSelects(),
    selects('extended'),
    selects('prepared', pgbouncerPrepares ? 'prepared' : 'extended'),
    tenants(),
    versusPgBouncer('tls', 'Selects over TLS', pgbench({ tls: true }), [throughput(1)]),
    overNetwork('network', 1, { headline }),
    overNetwork('network-2ms', 2, { coarse }),
    versusPgBouncer(
      'latency',
      'One client',
      pgbench({ clients: 1 }),
      [throughput(0.95), { measure: 'medianMs' }, { measure: 'p99Ms' }],
      { headline, also: { bare: bareRelay, direct } },
    ),
    versusPgBouncer('logins', 'Logins', logins(), [throughput(1.2), cpu()], { headline }),
    versusPgBouncer('large', 'Results of 1 MB', large, [throughput(1.5)], { headline, coarse }),
    versusPgBouncer('copy-in', 'COPY in, 5 MB', copy('in'), [throughput(1)], { coarse }),
    versusPgBouncer('copy-out', 'COPY out, 5 MB', copy('out'), [throughput(1)], { coarse }),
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
    ...splitWorkloads(),
    // Last, since its copies of the database push the original out of PostgreSQL's buffers.
    versusPgBouncer(
      'read-write',
      'Read-write',
      pgbench({ builtin: 'tpcb-like' }),
      [throughput(0.95)],
      {
        headline,
        also: { bare: bareRelay },
      },
    ),
  ];
}

/** Puts another build in place of every contender but scrampool with its defaults. */
export function againstBuild(workload: Workload, main: string): Workload | undefined {
  const ours = workload.contenders.scrampool;
  const row = workload.comparisons.find(({ subject }) => subject === 'scrampool');
  if (!ours || !row) return undefined;
  const [pooler, load] = ours;
  const other: Pooler = (stage, name) => pooler({ ...stage, main }, name);
  const measures = workload.apart
    ? row.goals
    : [throughput(), cpu(), { measure: 'residentMb' } as const];
  return {
    ...workload,
    contenders: { scrampool: ours, other: [other, load] },
    comparisons: [
      { ...row, baseline: 'other', goals: measures.map(({ measure }) => ({ measure })) },
    ],
  };
}

/** Leaves out the other contenders, and the rows that need them. */
export function among(workload: Workload, keys: readonly string[]): Workload | undefined {
  const contenders = Object.entries(workload.contenders).filter(([key]) => keys.includes(key));
  const comparisons = workload.comparisons.filter(
    ({ subject, baseline }) => keys.includes(subject) && keys.includes(baseline),
  );
  if (comparisons.length === 0) return undefined;
  return { ...workload, contenders: Object.fromEntries(contenders), comparisons };
}
