// To a pooled server a client's startup values are only SETs, so RESET loses them. They are put back
// with SET, which unlike `set_config` takes no snapshot: LOCK or SET TRANSACTION may still follow.

import { MAX_NAME_BYTES, type ByteString } from '../base/bytes.js';
import { Reply } from '../protocol/codes.js';
import { int16, int32, message } from '../protocol/message.js';
import type { Effect } from '../sql/findings.js';
import { IDENTITY_SETTINGS } from './apply.js';
import type { Settings } from './settings.js';
import { EQUALS, serverText, setConfig } from './sql.js';

/** A default that has given way to the server's. A body may not have reached its RESET: `perhaps`. */
export interface Loss {
  readonly name: ByteString;
  readonly value: ByteString;
  readonly scope: 'session' | 'local' | 'perhaps';
}

/** What these effects, in their order, cost a client with these defaults. */
export function lossesOf(effects: readonly Effect[], defaults: Settings): Loss[] {
  const lost = new Map<ByteString, Loss['scope']>();
  for (const effect of effects) {
    if (effect.kind === 'set' && typeof effect.name === 'string' && !effect.nested) {
      lost.delete(effect.name);
    } else if (effect.kind === 'reset-local' && !effect.nested && !lost.has(effect.name)) {
      lost.set(effect.name, 'local');
    } else if (effect.kind === 'reset') {
      // RESET ALL leaves the role alone.
      const all = [...defaults.values.keys()].filter((name) => !IDENTITY_SETTINGS.includes(name));
      for (const name of effect.name === undefined ? all : [effect.name]) {
        if (lost.get(name) !== 'session') lost.set(name, effect.nested ? 'perhaps' : 'session');
      }
    }
  }
  return [...defaults.values].flatMap(([name, value]) => {
    const scope = lost.get(name);
    return scope ? [{ name, value, scope }] : [];
  });
}

/** SET takes these an element at a time, and writes the list in its own way. */
const QUOTED_LISTS = /^(search_path|temp_tablespaces|\w+_preload_libraries)$/;
const SET_NAME = new RegExp(`^[\\w$]{1,${MAX_NAME_BYTES}}(\\.[\\w$]{1,${MAX_NAME_BYTES}})*$`);

/** One statement, in ASCII, that makes up for a loss. */
export function restoringSql({ name, value, scope }: Loss): string {
  if (scope === 'perhaps') return `SELECT ${setConfig(name, value)} ${ifAtServerDefault(name)}`;
  if (!SET_NAME.test(name)) return `SELECT ${setConfig(name, value, scope === 'local')}`;
  const values = QUOTED_LISTS.test(name) ? elementsOf(value) : [value];
  const quoted = `"${name.replaceAll('.', '"."')}"`;
  return `SET ${scope} ${quoted} TO ${values.map(escaped).join(', ')}`;
}

/** pg_settings does not list a custom setting, which a reset leaves empty. */
function ifAtServerDefault(name: ByteString): string {
  const listed = `FROM pg_catalog.pg_settings WHERE pg_catalog.lower(name COLLATE pg_catalog."C") ${EQUALS} ${serverText(name)}`;
  const empty = `pg_catalog.current_setting(${serverText(name)}, true) ${EQUALS} ''`;
  return `WHERE coalesce((SELECT NOT source ${EQUALS} 'session' ${listed}), ${empty})`;
}

/** A string constant whose bytes are in the server's encoding. */
function escaped(bytes: ByteString): string {
  const hex = (byte: string): string => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return `E'${bytes.replace(/[^\x20-\x26\x28-\x5b\x5d-\x7e]/g, hex)}'`;
}

function elementsOf(list: ByteString): ByteString[] {
  const elements = list.match(/"(?:[^"]|"")*"|[^,\t-\r ]+/g) ?? [''];
  return elements.map((element) =>
    element.startsWith('"')
      ? element.slice(1, -1).replaceAll('""', '"')
      : element.replace(/[A-Z]/g, (upper) => upper.toLowerCase()),
  );
}

function asSetWritesIt(list: ByteString): ByteString {
  const quote = (element: ByteString): ByteString =>
    /^[a-z_][a-z\d_]*$/.test(element) ? element : `"${element.replaceAll('"', '""')}"`;
  return elementsOf(list).map(quote).join(', ');
}

/**
 * The lists that SET has put back as `a, b` where the client gave `a,b`. They mean the same. The
 * server gets the client's spelling ahead of a statement that takes a snapshot anyway, or once the
 * transaction is over. Until then, what it shows is corrected on the way to the client.
 */
export class Misspellings {
  /** The server has not been sent `statements` since the last one was added. */
  due = true;
  private readonly byName = new Map<ByteString, Loss & { readonly written: ByteString }>();

  /** Returns `known` with those of the losses that `restoringSql` misspells, if there are any. */
  static after(losses: readonly Loss[], known: Misspellings | undefined): Misspellings | undefined {
    for (const loss of losses) {
      if (loss.scope === 'perhaps' || !QUOTED_LISTS.test(loss.name)) continue;
      const written = asSetWritesIt(loss.value);
      if (written === loss.value) continue;
      known ??= new Misspellings();
      const scope = known.byName.get(loss.name)?.scope === 'session' ? 'session' : loss.scope;
      known.byName.set(loss.name, { ...loss, scope, written });
      known.due = true;
    }
    return known;
  }

  /** Statements that correct the server's spelling, except of a value that a SET or a rollback has replaced since. */
  takeStatements(): string[] {
    this.due = false;
    return [...this.byName.values()].map(
      ({ name, value, scope, written }) =>
        `SELECT ${setConfig(name, value, scope === 'local')} ` +
        `WHERE pg_catalog.current_setting('${name}') ${EQUALS} ${serverText(written)}`,
    );
  }

  has(name: ByteString): boolean {
    return this.byName.has(name);
  }

  inParameters(parameters: Settings): Settings {
    const wrong = [...this.byName.values()].filter((it) => parameters.get(it.name) === it.written);
    return parameters.with(wrong.map(({ name, value }) => [name, value]));
  }

  /** The right DataRow, if this is what SHOW gives for one of them. */
  inRow(row: Buffer): Buffer | undefined {
    const wrong = [...this.byName.values()].find(({ written }) => dataRow(written).equals(row));
    return wrong && dataRow(wrong.value);
  }
}

function dataRow(value: ByteString): Buffer {
  return message(Reply.DataRow, int16(1), int32(value.length), Buffer.from(value, 'latin1'));
}
