// The SQL that reads from a backend what `lastval` and `currval` would return, and the editing of a
// client's text so that it returns those values on another backend.

import type { ByteString } from '../base/bytes.js';
import { charsetOf } from '../sql/encoding.js';
import type { Dialect, Effect } from '../sql/findings.js';
import { Lexer } from '../sql/lexer.js';
import { keep, Kind, nameOf, nesting, syntax, type Token } from '../sql/token.js';
import type { Edit } from './edited-text.js';
import { clientText, dollarTag, EQUALS } from './sql.js';

/** `currval` locks its sequence, so no more than this many are looked at without being named. */
export const MAX_SEQUENCES = 200;

/** The key of `lastval`. Every other key is the OID of a sequence. */
export const LAST = 'last';

/** The values as decimal text, by key. */
export type Values = ReadonlyMap<string, string>;

const RESULT = 'scrampool.last_values';

/** Which sequences to ask for. */
export interface Search {
  readonly oids: readonly string[];
  /** Expressions from `sequenceSql`. */
  readonly named: readonly string[];
  /** All of them too, unless the database has more than `MAX_SEQUENCES`. */
  readonly all: boolean;
  /** Has the server forget the values too, unless `needsWiderSearch` holds for them. */
  readonly discards: boolean;
}

/**
 * Statements for one transaction, of which the last gives the text for `readValues`. Only an
 * exception block can ask for a value that may be undefined without failing, or filling the log.
 */
export function lastValuesSql({ oids, named, all, discards }: Search): string[] {
  const attempt = (key: string, call: string): string =>
    `BEGIN r := pg_catalog.concat(r, ' ', ${key}, '=', pg_catalog.${call}); ` +
    'EXCEPTION WHEN object_not_in_prerequisite_state THEN NULL; ' +
    `WHEN OTHERS THEN r := pg_catalog.concat(r, ' ', ${key}, '='); END;`;
  const few = `NOT EXISTS (SELECT FROM pg_catalog.pg_sequence OFFSET ${MAX_SEQUENCES})`;
  const every = ` UNION SELECT seqrelid FROM pg_catalog.pg_sequence WHERE ${few}`;
  const complete = `r IS NULL OR NOT pg_catalog.textregexeq(r, ' ${LAST}=.') OR pg_catalog.textregexeq(r, E'=([^ ]+) (.* )?${LAST}=\\\\1$')`;
  const body = [
    `DECLARE r pg_catalog.text; s pg_catalog.oid; a pg_catalog.oid[] := '{${oids.join()}}'; BEGIN`,
    ...named.map(
      (sequence) =>
        `BEGIN a := pg_catalog.array_append(a, ${sequence}); EXCEPTION WHEN OTHERS THEN NULL; END;`,
    ),
    `FOR s IN SELECT pg_catalog.unnest(a)${all ? every : ''} LOOP`,
    attempt('s', 'currval(s::pg_catalog.regclass)'),
    'END LOOP;',
    attempt(`'${LAST}'`, 'lastval()'),
    discards ? `IF ${all || complete} THEN DISCARD SEQUENCES; END IF;` : '',
    `r := pg_catalog.set_config('${RESULT}', pg_catalog.concat(r), true); END`,
  ].join(' ');
  const tag = dollarTag('values', body);
  return [`DO ${tag}${body}${tag}`, `SELECT pg_catalog.current_setting('${RESULT}')`];
}

/** A value is empty if the server could not say whether it has one. */
export function readValues(text: ByteString): Values {
  const pairs = text.matchAll(/ (\w+)=(-?\d*)/g);
  return new Map([...pairs].map(([, key, value]) => [key!, value!]));
}

/** Whether `lastval` comes from a sequence that was not among those searched. */
export function needsWiderSearch(values: Values): boolean {
  return !!values.get(LAST) && sourcesOfLast(values).length === 0;
}

/** The sequences that `lastval` may come from. PostgreSQL does not say, so their values have to. */
function sourcesOfLast(values: Values): string[] {
  const last = values.get(LAST);
  return [...values.keys()].filter((key) => key !== LAST && values.get(key) === last);
}

/**
 * `lastval` is the `currval` of the sequence that was last drawn from, so it follows a `setval` or a DROP
 * of that sequence, even on a backend that has drawn nothing. It is given up if its source is in doubt.
 */
export function withLastValue(read: Values, saved: Values): Values {
  if (read.has(LAST)) return read;
  const outcomes = new Set(sourcesOfLast(saved).map((key) => read.get(key) ?? saved.get(key)!));
  if (outcomes.size === 0) return read;
  return new Map(read).set(LAST, outcomes.size === 1 ? [...outcomes][0]! : '');
}

/** An expression for the OID of the sequence that a call of `currval` names, if it is not computed. */
export function sequenceSql({
  operands,
}: Extract<Effect, { kind: 'currval' }>): string | undefined {
  const texts = operands.filter((operand) => typeof operand === 'string').map(clientText);
  if (texts.length === 0 || texts.length < operands.length) return undefined;
  const name =
    texts.length > 1 ? `pg_catalog.pg_get_serial_sequence(${texts.join(', ')})` : texts[0];
  return `${name}::pg_catalog.regclass::pg_catalog.oid`;
}

interface Placed extends Token {
  readonly end: number;
}

/**
 * Replaces each call of `lastval` and `currval` by a subquery that gives the saved
 * value, under the same column name. A sequence that has none is left to the server's `currval`.
 */
export function lastValueEdits(text: ByteString, dialect: Dialect, values: Values): Edit[] {
  const tokens = tokensOf(text, dialect);
  const edits: Edit[] = [];
  const replace = (from: number, to: number, sql: string): void => {
    edits.push({ start: tokens[from - 1]?.end ?? 0, end: tokens[to]!.end, text: ` ${sql} ` });
  };
  const open: { readonly depth: number; readonly ending: string }[] = [];
  let depth = 0;
  tokens.forEach((token, at) => {
    depth += nesting(token.kind);
    if (token.kind === Kind.Close && open.at(-1)?.depth === depth + 1)
      return replace(at, at, open.pop()!.ending);
    const name = token.kind === Kind.Open ? nameOf(tokens[at - 1]) : undefined;
    if (name !== 'lastval' && name !== 'currval') return;
    const qualified = tokens[at - 2]?.kind === Kind.Dot;
    if (qualified && nameOf(tokens[at - 3]) !== 'pg_catalog') return;
    const start = qualified ? at - 3 : at - 1;
    // As a table, a subquery needs the alias that a function does not: SELECT * FROM lastval().
    const before = syntax(tokens[start - 1]);
    const isTable = before === 'from' && syntax(tokens[start - 2]) !== 'distinct';
    const close = tokens.findIndex((each, place) => place > at && each.kind === Kind.Close);
    const alias = isTable && syntax(tokens[close + 1] ?? SEMICOLON) === ';' ? ` ${name}` : '';
    if (before === 'as' || (isTable && !alias)) return;
    if (name === 'currval') {
      replace(start, at, `(SELECT ${currvalSql(values)} AS currval FROM (VALUES (CAST((`);
      open.push({ depth, ending: `) AS pg_catalog.regclass))) v (s))${alias}` });
    } else if (values.has(LAST) && close === at + 1) {
      replace(start, at, `(SELECT ${lastvalSql(values)} AS lastval`);
      open.push({ depth, ending: `)${alias}` });
    }
  });
  return edits;
}

const SEMICOLON: Token = { kind: Kind.Semicolon, text: ';' };

/** NULL for a sequence that has been dropped. */
function mayAskSql(oid: string): string {
  return `pg_catalog.has_sequence_privilege(${oid}::pg_catalog.oid, 'SELECT, USAGE')`;
}

function lastvalSql(values: Values): string {
  const value = `'${values.get(LAST)}'::pg_catalog.int8`;
  const allowed = sourcesOfLast(values).map((key) => mayAskSql(`'${key}'`));
  if (allowed.length === 0) return value;
  return `CASE WHEN ${allowed.join(' OR ')} THEN ${value} ELSE pg_catalog.lastval() END`;
}

function currvalSql(values: Values): string {
  const oid = 's::pg_catalog.oid';
  const allowed = mayAskSql('s');
  const cases = [...values]
    .filter(([key]) => key !== LAST)
    .map(
      ([key, value]) =>
        `WHEN ${oid} ${EQUALS} '${key}' THEN CASE WHEN ${allowed} THEN '${value}'::pg_catalog.int8 END`,
    );
  const own = 'pg_catalog.currval(s)';
  return cases.length === 0 ? own : `COALESCE(CASE ${cases.join(' ')} END, ${own})`;
}

function tokensOf(text: ByteString, { encoding, standardStrings }: Dialect): Placed[] {
  const charset = charsetOf(encoding);
  const tokens: Placed[] = [];
  const lexer = new Lexer({
    wanted: 0,
    token: (lexeme) => void tokens.push({ ...keep(lexeme, charset), end: lexeme.end }),
  });
  lexer.begin(charset, standardStrings);
  lexer.feed(Buffer.from(text, 'latin1'), 0, text.length);
  lexer.finish();
  return lexer.lost ? [] : tokens;
}
