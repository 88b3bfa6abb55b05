import { keep } from '../../src/session/scan.js';
import { StateFlag, type Dialect, type Effect } from '../../src/sql/findings.js';
import { Scanner } from '../../src/sql/scanner.js';

export const DIALECT: Dialect = {
  standardStrings: true,
  encoding: 'UTF8',
  statefulFunctions: ['log_in', 'app.enter', '"Mixed"'],
};

// One scanner for all, so that anything left over from a text shows in the next.
const scanner = new Scanner();

export function scanPieces(pieces: Iterable<Buffer>, dialect: Partial<Dialect> = {}) {
  scanner.begin({ ...DIALECT, ...dialect });
  for (const piece of pieces) {
    const padded = Buffer.concat([Buffer.from("';"), piece, Buffer.from("'$")]);
    scanner.feed(padded, 2, 2 + piece.length);
    padded.fill(0x27);
  }
  return keep(scanner.finish());
}

export function scan(sql: string | Buffer, dialect?: Partial<Dialect>) {
  return scanPieces([Buffer.from(sql)], dialect);
}

export function* bytesOf(sql: string | Buffer) {
  for (const byte of Buffer.from(sql)) yield Buffer.of(byte);
}

/** The flags that effects imply, and Creation, which has a test of its own. */
const UNLISTED =
  /^(Setting|Reset|Listen|NamedStatement|SequenceValue|NeedsDatabase|CustomSetting|Load|Emulated|Creation)$/;

function describeEffect(effect: Effect) {
  const show = (operand?: string | number) =>
    typeof operand === 'number' ? `$${operand}` : Buffer.from(operand ?? '*', 'latin1').toString();
  const words: string[] = [effect.kind];
  if ('name' in effect) words.push(show(effect.name));
  if ('channel' in effect) words.push(show(effect.channel));
  if ('operands' in effect) words.push(...effect.operands.map(show));
  if ('localIf' in effect) words.push(`unless ${show(effect.localIf)}`);
  return effect.nested ? `(${words.join(' ')})` : words.join(' ');
}

/** The effects, nested ones in parentheses, and then the flags that no effect implies. */
export function summary({ flags, effects }: ReturnType<typeof scan>) {
  const names = Object.entries(StateFlag).flatMap(([name, bit]) =>
    flags & bit && !UNLISTED.test(name) ? [name] : [],
  );
  return [...effects.map(describeEffect), ...names].join(', ');
}
