// Generates code that lives in the database and touches the session: an action in a routine's body,
// reached through a chain of other routines, views, triggers and the like.

import fc from 'fast-check';

export interface Routine {
  /** A statement that PL/pgSQL can run. */
  readonly action: string;
  readonly body: keyof typeof BODIES;
  /** From the inside out. */
  readonly carriers: readonly (keyof typeof CARRIERS)[];
}

/** Stand in a scenario's SQL for the statements that reach its routines. */
export const CALLS = [':call0', ':call1', ':call2', ':call3'];

const actions = (reader: string) => [
  "SELECT set_config('app.tenant', 'a', false)",
  "SELECT set_config('app.tenant', 'b', true)",
  "SELECT coalesce(current_setting('app.tenant', true), 'unset')",
  "SELECT current_setting('work_mem') || current_user",
  ...["SET app.other = 'from a body'", 'RESET app.tenant', "SET work_mem = '11MB'"],
  ...['RESET work_mem', 'SET search_path = two, public', "SET TIME ZONE 'America/Lima'"],
  ...[`SET ROLE ${reader}`, 'RESET ROLE'],
  ...['SELECT pg_advisory_lock_shared(0, 9)::text', 'SELECT pg_advisory_unlock_all()::text'],
  ...['CREATE TEMP TABLE scratch (n int)', 'DROP TABLE pg_temp.scratch'],
  ...['LISTEN x', 'UNLISTEN x', "SELECT pg_notify('x', 'from a body')::text"],
];

const literal = (text: string) => `'${text.replaceAll("'", "''")}'`;
const routine = (name: string, language: string, body: string, more = '') =>
  `CREATE FUNCTION ${name}() RETURNS text LANGUAGE ${language} ${more} AS ${literal(body)}`;
const into = (action: string) => (action.startsWith('SELECT') ? ' INTO result' : '');
const block = (statements: string, variables = '') =>
  `DECLARE result text; ${variables} BEGIN ${statements}; RETURN result; END`;

const BODIES = {
  sql: (name: string, action: string) =>
    routine(name, 'sql', into(action) ? action : `${action}; SELECT 'done'::text`),
  plpgsql: (name: string, action: string) => routine(name, 'plpgsql', block(action + into(action))),
  'literal EXECUTE': (name: string, action: string) =>
    routine(name, 'plpgsql', block(`EXECUTE ${literal(action)}${into(action)}`)),
  unreadable: (name: string, action: string) => {
    const backwards = literal([...action].reverse().join(''));
    const body = block(`EXECUTE q${into(action)}`, `q text := reverse(${backwards});`);
    return routine(name, 'plpgsql', body);
  },
  undone: (name: string, action: string) => {
    const attempt = `BEGIN ${action}${into(action)}; RAISE 'no'; EXCEPTION WHEN raise_exception THEN END`;
    return routine(name, 'plpgsql', block(attempt));
  },
  'with a SET clause': (name: string, action: string) =>
    routine(name, 'plpgsql', block(action + into(action)), 'SET extra_float_digits = 1'),
};

/** Each makes objects under `name` that evaluate `inner`, and gives a statement with one text column. */
type Carrier = (name: string, inner: string) => [ddl: string, statement: string];

const taking = (name: string, types: string, inner: string) =>
  `CREATE FUNCTION ${name}_f(${types}) RETURNS text LANGUAGE sql AS ${literal(`SELECT ${inner}`)}`;
const trigger = (name: string, table: string, event: string, inner: string) => `
  CREATE FUNCTION ${name}_f() RETURNS trigger LANGUAGE plpgsql
    AS ${literal(`BEGIN PERFORM ${inner}; RETURN NULL; END`)};
  CREATE TRIGGER t AFTER ${event} ON ${table} FOR EACH ROW EXECUTE PROCEDURE ${name}_f()`;
const insert = (name: string) => `INSERT INTO ${name} DEFAULT VALUES RETURNING v`;

const CARRIERS = {
  function: (name, inner) => [routine(name, 'sql', `SELECT ${inner}`), `SELECT ${name}()`],
  view: (name, inner) => [`CREATE VIEW ${name} AS SELECT ${inner} AS v`, `TABLE ${name}`],
  default: (name, inner) => [`CREATE TABLE ${name} (v text DEFAULT ${inner})`, insert(name)],
  check: (name, inner) => [
    `CREATE TABLE ${name} (v text CHECK (${inner} <> 'refused'))`,
    insert(name),
  ],
  trigger: (name, inner) => [
    `CREATE TABLE ${name} (v text); ${trigger(name, name, 'INSERT', inner)}`,
    insert(name),
  ],
  'deferred trigger': (name, inner) => [
    `CREATE TABLE ${name} (v text); ${trigger(name, name, 'INSERT', inner)}`
      .replace('CREATE TRIGGER', 'CREATE CONSTRAINT TRIGGER')
      .replace('FOR EACH', 'INITIALLY DEFERRED FOR EACH'),
    insert(name),
  ],
  partition: (name, inner) => [
    `CREATE TABLE ${name} (v text) PARTITION BY LIST (v);
     CREATE TABLE ${name}_p PARTITION OF ${name} FOR VALUES IN (NULL);
     ${trigger(name, `${name}_p`, 'INSERT', inner)}`,
    insert(name),
  ],
  rule: (name, inner) => [
    `CREATE TABLE ${name} (v text); CREATE TABLE ${name}_log (v text);
     CREATE RULE r AS ON INSERT TO ${name} DO ALSO INSERT INTO ${name}_log VALUES (${inner})`,
    insert(name),
  ],
  policy: (name, inner) => [
    `CREATE TABLE ${name} AS SELECT 'row'::text AS v;
     ALTER TABLE ${name} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
     CREATE POLICY p ON ${name} USING (${inner} IS DISTINCT FROM 'a')`,
    `SELECT v FROM ${name}`,
  ],
  domain: (name, inner) => [
    `CREATE DOMAIN ${name} AS text CHECK (${inner} <> 'refused')`,
    `SELECT 'value'::${name}::text`,
  ],
  operator: (name, inner) => {
    const symbol = `code.${'#'.repeat(Number(name.at(-3)) + 1)}${'@'.repeat(Number(name.at(-1)) + 1)}`;
    return [
      `${taking(name, 'int, int', inner)};
       CREATE OPERATOR ${symbol} (PROCEDURE = ${name}_f, LEFTARG = int, RIGHTARG = int)`,
      `SELECT 1 OPERATOR(${symbol}) 2`,
    ];
  },
  aggregate: (name, inner) => [
    `${taking(name, 'text, int', inner)}; CREATE AGGREGATE ${name}(int) (SFUNC = ${name}_f, STYPE = text)`,
    `SELECT ${name}(1)`,
  ],
} satisfies Record<string, Carrier>;

const keyOf = <Key extends string>(table: Record<Key, unknown>) =>
  fc.constantFrom(...(Object.keys(table) as Key[]));

export function routines(reader: string): fc.Arbitrary<Routine[]> {
  const carriers = fc.array(keyOf(CARRIERS), { maxLength: 2 });
  const one = fc.oneof(
    {
      weight: 9,
      arbitrary: fc.record({
        action: fc.constantFrom(...actions(reader)),
        body: keyOf(BODIES),
        carriers,
      }),
    },
    fc.record({
      action: fc.constant('EXECUTE mine'),
      body: fc.constantFrom('literal EXECUTE', 'unreadable'),
      carriers,
    }),
  );
  return fc.array(one, { minLength: CALLS.length, maxLength: CALLS.length });
}

/** The DDL that replaces the last scenario's routines, and for each the statement that reaches it. */
export function define(all: readonly Routine[]) {
  const ddl = [
    'SET LOCAL check_function_bodies = off; DROP SCHEMA IF EXISTS code CASCADE; CREATE SCHEMA code',
  ];
  const calls = all.map(({ action, body, carriers }, number) => {
    let inner = `code.r${number}()`;
    let statement = `SELECT ${inner}`;
    ddl.push(BODIES[body](`code.r${number}`, action));
    carriers.forEach((carrier, level) => {
      const name = `code.r${number}_${level}`;
      const [made, reaching] = CARRIERS[carrier](name, inner);
      ddl.push(made, routine(`${name}_run`, 'sql', reaching));
      [inner, statement] = [`${name}_run()`, reaching];
    });
    // The comment tells the test, which cannot look into the body, what to expect of the statement.
    return `/* ${action.split(' ')[0]} */ ${statement}`;
  });
  ddl.push(
    'GRANT USAGE ON SCHEMA code TO PUBLIC; GRANT ALL ON ALL TABLES IN SCHEMA code TO PUBLIC',
  );
  return { ddl: ddl.join(';\n'), calls };
}
