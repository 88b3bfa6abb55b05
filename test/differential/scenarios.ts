import fc from 'fast-check';
import { OWN_NUMBER, type Request } from './requests.js';
import { CALLS, define, routines } from './routines.js';
import * as sql from './sql.js';

export const POOL_SIZES = [1, 2];
const CLIENTS = 3;

type Move =
  /** Round trips of one client. Others get their turns between the first and the rest. */
  | Request[][]
  /** Every idle client sends the same at once. */
  | { crowd: Request[] }
  | 'vanish'
  | 'terminate'
  | 'migrate';

export interface Scenario {
  readonly poolSize: number;
  readonly superuser: boolean;
  /** Makes the routines, triggers and views that its steps reach. */
  readonly ddl?: string;
  readonly startups: Record<string, string>[];
  readonly steps: { client: number; move: Move }[];
}

type Weighted<T> = [weight: number, arbitrary: fc.Arbitrary<T>];

function mix<T>(...choices: Weighted<T>[]) {
  return fc.oneof(...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })));
}

const pick = <const T>(values: readonly T[]) => fc.constantFrom(...values);
const some = <T>(item: fc.Arbitrary<T>, maxLength: number) =>
  fc.array(item, { minLength: 1, maxLength });

const unnamed = (text: string, values: (string | null)[] = []): Request[] => [
  ['parse', '', text],
  ['bind', '', values],
  ['describe', 'P', ''],
  ['execute'],
];

/** Simple queries, batches that end in Sync or Flush, and pipelines of both. */
function roundTrips(text: fc.Arbitrary<string>, extended: fc.Arbitrary<Request[]>) {
  const query = mix([3, text], [1, some(text, 4).map((all) => all.join('; '))]).map(
    (it): Request[] => [['query', it]],
  );
  const batch = (end: 'sync' | 'flush') =>
    some(extended, 3).map((parts): Request[] => [...parts.flat(), [end]]);
  const piece = mix([6, query], [5, batch('sync')], [1, batch('flush')]);
  return mix([3, piece], [1, some(piece, 4).map((all) => all.flat())]).map((it): Move => [it]);
}

/**
 * A name and a text for a Parse. SQL's EXECUTE reaches only some names, and these get no text that
 * is about statements or savepoints: it would pin, and PostgreSQL itself may end the session.
 */
function definitions(text: fc.Arbitrary<string>) {
  const executable = text.filter(
    (it) => !/^(SAVEPOINT|RELEASE|ROLLBACK TO|PREPARE|EXECUTE|DEALLOCATE|DISCARD)/.test(it),
  );
  return fc.oneof(
    fc.tuple(pick(sql.STATEMENT_NAMES), executable),
    fc.tuple(pick(['', 'other']), text),
  );
}

function statementRequests(text: fc.Arbitrary<string>) {
  const name = pick(['', 'other', ...sql.STATEMENT_NAMES]);
  const portal = pick(['', '', 'p']);
  const values = pick([[], [], [], ['1']]).map((it) => [...it]);
  const one = (request: fc.Arbitrary<Request>) => request.map((it) => [it]);
  const is = fc.constant;
  return mix<Request[]>(
    [6, definitions(text).map((it) => [['parse', ...it]])],
    [1, one(fc.tuple(is('parse'), name, is('SELECT $1'), fc.constantFrom([23], [25], [])))],
    [8, fc.tuple(name, values).map(([it, given]) => [['bind', it, given], ['execute']])],
    [1, one(fc.tuple(is('bind'), name, values, portal))],
    [1, one(fc.tuple(is('execute'), portal, pick([0, 1])))],
    [2, one(fc.tuple(is('describe'), is('S'), name))],
    [1, one(fc.tuple(is('close'), is('S'), name))],
    [1, one(fc.tuple(pick(['describe', 'close']), is('P'), portal))],
  );
}

/** Prepares in one round trip and runs in the next, as many drivers do. */
function preparesFirst(text: fc.Arbitrary<string>) {
  const statement = mix<[string, [string, (string | null)[]]]>(
    [3, definitions(text).map(([name, it]) => [name, [it, []]])],
    [1, fc.tuple(pick(['', 'other']), pick(sql.PARAMETERIZED))],
  );
  return fc
    .tuple(statement, pick(['sync', 'sync', 'flush']))
    .map(([[name, [it, values]], end]): Move => [
      [['parse', name, it], ['describe', 'S', name], [end]],
      [['bind', name, values], ['execute'], ['sync']],
    ]);
}

const aroundMigrations = fc
  .subarray<Request>([
    ['close', 'S', 'evolving'],
    ['parse', 'evolving', 'SELECT * FROM evolving'],
    ['describe', 'S', 'evolving'],
  ])
  .map((start): Move => [[...start, ['bind', 'evolving'], ['execute'], ['sync']]]);

const copyIn = fc
  .record({
    target: pick(['public.ledger', 'public.ledger', 'missing']),
    rows: fc.array(pick(['0\t1\n', '0\t', '2\n', '0\t-1\n', 'junk\n']), { maxLength: 3 }),
    end: pick(['copyDone', 'copyDone', 'copyFail']),
    protocol: pick(['simple', 'extended', 'extended with an early Sync']),
    waits: fc.boolean(),
  })
  .map(({ target, rows, end, protocol, waits }): Move => {
    const text = `COPY ${target} FROM STDIN`;
    const data: Request[] = [...rows.map((row): Request => ['copyData', row]), [end]];
    const start: Request[] =
      protocol === 'simple'
        ? [['query', text]]
        : [...unnamed(text), [protocol === 'extended' ? 'flush' : 'sync']];
    if (protocol !== 'simple') data.push(['sync']);
    // Otherwise a later Bind could start the COPY again, with no data to follow.
    const forget: Request[] = [['close', 'S', ''], ['sync']];
    return waits ? [start, data, forget] : [[...start, ...data], forget];
  });

const COPY_OUT = [
  `COPY (SELECT ${OWN_NUMBER}, generate_series(1, 3)) TO STDOUT`,
  'COPY (SELECT 1 / (2 - n) FROM generate_series(1, 3) n) TO STDOUT',
];

const atOnce = (texts: string[]): Move[] => [
  { crowd: texts.map((text) => ['query', text]) },
  { crowd: texts.flatMap((text): Request[] => [...unnamed(text), ['sync']]) },
];

const crowd = some(pick(sql.READS), 3).chain((texts) => pick(atOnce(texts)));

/** Clients with equal settings queue for one server, again and again. */
export const SIMULTANEOUS_READS: Scenario = {
  poolSize: 1,
  superuser: false,
  startups: Array.from({ length: CLIENTS }, () => ({})),
  steps: [
    ...Array.from({ length: CLIENTS }, (_, client) => ({ client, move: [[['sync']]] as Move })),
    ...[...sql.READS, ...sql.READS]
      .flatMap((text) => atOnce([text, text]))
      .map((move) => ({ client: 0, move })),
  ],
};

interface Theme {
  readonly texts: string[];
  readonly statements?: boolean;
  readonly copy?: boolean;
  readonly routines?: boolean;
}

export function themes(reader: string) {
  const parts = {
    settings: { texts: sql.settings(reader) },
    'prepared statements': { texts: [...sql.PREPARED, ...sql.PARSE_SETTINGS], statements: true },
    'locks, temporary tables and cursors': { texts: sql.PINS },
    notifications: { texts: sql.NOTIFICATIONS },
    COPY: { texts: [...COPY_OUT, "SET app.tenant = 'a'"], copy: true },
  };
  const texts = Object.values(parts).flatMap((theme) => theme.texts);
  return {
    ...parts,
    everything: { texts, statements: true, copy: true },
    'routines, triggers and views': {
      texts: [...CALLS, ...CALLS, ...CALLS, ...sql.AROUND_ROUTINES],
      routines: true,
    },
  };
}

export function scenarios(theme: Theme, reader: string): fc.Arbitrary<Scenario> {
  const text = mix([3, pick(sql.BASICS)], [2, pick(sql.TRANSACTIONS)], [6, pick(theme.texts)]);
  const statements = theme.statements ? 1 : 0;
  const extended = mix(
    [5, text.map((it) => unnamed(it))],
    [1, pick(sql.PARAMETERIZED).map(([it, values]) => unnamed(it, values))],
    [20 * statements, statementRequests(text)],
  );
  const move = mix<Move>(
    [24, roundTrips(text, extended)],
    [4, fc.constant([[['query', sql.OBSERVE]]])],
    [3, fc.constant([[['sync'], ['query', 'COMMIT']]])],
    [3, crowd],
    [1, pick(['vanish', 'terminate'])],
    [1 + 5 * statements, preparesFirst(text)],
    [3 * statements, fc.constant('migrate')],
    [5 * statements, aroundMigrations],
    [theme.copy ? 6 : 0, copyIn],
  );
  const scenario = fc.record({
    poolSize: pick(POOL_SIZES),
    superuser: fc.boolean(),
    startups: fc.array(pick(sql.startups(reader)), { minLength: CLIENTS, maxLength: CLIENTS }),
    steps: fc.array(fc.record({ client: fc.nat(CLIENTS - 1), move }), {
      maxLength: 80,
      size: 'max',
    }),
  });
  if (!theme.routines) return scenario;
  return fc.tuple(scenario, routines(reader)).map(([{ steps, ...rest }, generated]) => {
    const { ddl, calls } = define(generated);
    const filled = JSON.stringify(steps).replace(/:call\d/g, (it) => calls[CALLS.indexOf(it)]!);
    return { ...rest, ddl, steps: JSON.parse(filled) as Scenario['steps'] };
  });
}
