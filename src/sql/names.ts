// Follows the names in a statement. `Trail` remembers the tokens before the present one, `MentionReader`
// lists each name with its use, and `isStateful` tests a call against the operator's list.

import { MAX_NAME_BYTES, toByteString } from '../base/bytes.js';
import { clipName, foldCase, UTF8 } from './encoding.js';
import { hashOf, roll, type Keyword } from './keywords.js';
import { anyNonAscii, mentionOfHash, Use } from './mentions.js';
import type { ScanContext } from './report.js';
import { keep, Kind, type Lexeme } from './token.js';

/** In place of the hash of a schema, for a name that has none. */
export const UNQUALIFIED = -1;

/** The little that is remembered of the tokens before the current one. */
export class Trail {
  kind: number = Kind.None;
  end = 0;
  keyword: Keyword = '';
  earlierKeyword: Keyword = '';
  /** Of the last name: the keyword it spells, its hash, and its qualifier's hash. */
  name: Keyword = '';
  nameHash = 0;
  schemaHash = UNQUALIFIED;
  /** The keyword before that name and its qualifiers. ONLY does not count. */
  beforeName: Keyword = '';
  /** Where the token before that name and its qualifiers ends. */
  endBeforeName = 0;
  private earlierKind: number = Kind.None;

  get atName(): boolean {
    return this.kind === Kind.Word || this.kind === Kind.QuotedName;
  }

  /** At a dot, whether something other than a name stands before it. */
  get behindExpression(): boolean {
    return this.earlierKind !== Kind.Word && this.earlierKind !== Kind.QuotedName;
  }

  /** At a dot, whether `pg_catalog` stands before it. */
  get behindCatalog(): boolean {
    return this.name === 'pg_catalog' && !this.behindExpression;
  }

  clear(): void {
    this.kind = this.earlierKind = Kind.None;
    this.keyword = this.earlierKeyword = '';
  }

  push(lexeme: Lexeme, keyword: Keyword): void {
    const { kind } = lexeme;
    if (kind === Kind.Word || kind === Kind.QuotedName) {
      const qualified = this.kind === Kind.Dot;
      if (!qualified && this.keyword !== 'only') this.beforeName = this.keyword;
      if (!qualified) this.endBeforeName = this.end;
      this.schemaHash = qualified ? this.nameHash : UNQUALIFIED;
      this.name = lexeme.spelling;
      this.nameHash = lexeme.hash;
    }
    this.earlierKind = this.kind;
    this.kind = kind;
    this.end = lexeme.end;
    this.earlierKeyword = this.keyword;
    this.keyword = keyword;
  }
}

const OPERATOR_CHARACTERS = Uint8Array.from({ length: 128 }, (_, code) =>
  Number('+-*/<>=~!@#%^&|`?'.includes(String.fromCharCode(code))),
);

const enum Target {
  None,
  Expected,
  /** The last name was a target, or the schema of one. */
  Seen,
}

/** Lists the mentions of a text's tokens. */
export class MentionReader {
  private target = Target.None;
  private operatorHash = 0;
  private operatorEnd = -1;
  private lastIsAscii = true;
  private lastHash = 0;

  constructor(
    private readonly context: ScanContext,
    private readonly trail: Trail,
  ) {}

  clear(): void {
    this.target = Target.None;
    this.operatorEnd = -1;
  }

  /** Takes a word or a quoted name, before the trail does. */
  name(lexeme: Lexeme, keyword: Keyword, allAreTargets: boolean): void {
    const qualified = this.trail.kind === Kind.Dot;
    this.lastIsAscii = lexeme.ascii;
    this.lastHash =
      lexeme.length > MAX_NAME_BYTES
        ? hashOf(keep(lexeme, this.context.charset).text!)
        : lexeme.hash;
    this.add(Use.Name);
    if (qualified) this.add(Use.Field);

    const isTarget = this.target === Target.Expected || (qualified && this.target === Target.Seen);
    if (isTarget || allAreTargets) {
      this.add(Use.Write);
      this.context.report.noteWrite();
    }
    if (this.introducesTarget(keyword, isTarget)) this.target = Target.Expected;
    else this.target = isTarget ? Target.Seen : Target.None;
  }

  /** Whether a parenthesis behind the last name opens a list of columns: `COPY t (a, b)`. */
  get atTarget(): boolean {
    return this.target === Target.Seen && this.trail.beforeName === 'copy';
  }

  /** The last name is that of a routine which is called. */
  call(): void {
    this.add(Use.Call);
  }

  /** Operators come a character at a time, and PostgreSQL cuts `a*-b` behind the star. */
  symbol({ kind, end }: Lexeme): void {
    if (kind !== Kind.Dot && this.target === Target.Seen) this.target = Target.None;
    if (OPERATOR_CHARACTERS[kind] !== 1) return;
    const { report } = this.context;
    this.operatorHash = roll(end === this.operatorEnd + 1 ? this.operatorHash : 0, kind);
    this.operatorEnd = end;
    report.mention(mentionOfHash(this.operatorHash, Use.Name));
    if (kind === Kind.Plus || kind === Kind.Minus)
      report.mention(mentionOfHash(roll(0, kind), Use.Name));
  }

  private introducesTarget(keyword: Keyword, isTarget: boolean): boolean {
    switch (keyword) {
      case 'update':
      case 'delete':
      case 'copy':
        return true;
      case 'into':
        return this.trail.keyword === 'insert' || this.trail.keyword === 'merge';
      case 'from':
      case 'only':
      case 'binary':
        return isTarget;
      default:
        return false;
    }
  }

  private add(use: number): void {
    const { report, charset } = this.context;
    report.mention(mentionOfHash(this.lastHash, use));
    if (!this.lastIsAscii) report.mention(anyNonAscii(charset.utf8, use));
  }
}

/** By the hash of each function's name, the hashes of its schemas. A collision is a false mark. */
type FunctionIndex = ReadonlyMap<number, readonly number[]>;
const indexes = new WeakMap<readonly string[], FunctionIndex>();

function indexOf(functions: readonly string[]): FunctionIndex {
  const index = new Map<number, number[]>();
  for (const entry of functions) {
    const parts = toByteString(entry).match(/"(?:[^"]|"")+"|[^." ]+/g) ?? [];
    // An unquoted entry matches both as SQL would fold it and as the catalog spells it.
    const [names = [], schemas = [UNQUALIFIED]] = parts.reverse().map((part) => {
      const quoted = part.startsWith('"');
      const spellings = quoted
        ? [part.slice(1, -1).replaceAll('""', '"')]
        : [part, foldCase(part, UTF8)];
      return spellings.map((spelling) => hashOf(clipName(spelling, UTF8)));
    });
    for (const name of names) index.set(name, [...(index.get(name) ?? []), ...schemas]);
  }
  indexes.set(functions, index);
  return index;
}

/** Tests a call against `pool.stateful_functions`. A call without a schema matches an entry with one, since the search path is not known. */
export function isStateful(functions: readonly string[], schema: number, name: number): boolean {
  if (functions.length === 0) return false;
  const schemas = (indexes.get(functions) ?? indexOf(functions)).get(name);
  if (schemas === undefined) return false;
  return schema === UNQUALIFIED || schemas.includes(UNQUALIFIED) || schemas.includes(schema);
}
