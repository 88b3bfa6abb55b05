// `readKeys` turns a file's YAML into plain keys, each with its line, for validate.ts.
//
// The library parses, but its `toJS` is not used. Each scalar is needed as it was written, since
// `007` is three characters in a password; a merged key needs its own line; and the library
// searches the document for each alias, which took 10.2 s against 1.1 s for 10,000 databases that
// share a template.

import {
  Composer,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  Parser,
  visit,
  type Alias,
  type CST,
  type ErrorCode,
  type Node,
  type Scalar,
  type YAMLMap,
} from 'yaml';
import { ConfigError, formatKey, type KeyPath, type Problem } from './error.js';
import { childOf, OUTLINE, type Outline } from './outline.js';
import { substitute, type Environment } from './variables.js';

interface YamlFile {
  readonly root: unknown;
  readonly targets: ReadonlyMap<Alias, Node>;
  lineOf(node: Node): number;
}

/** The composer recurses, and V8 can abort the process when the stack runs out there. */
const MAX_NESTING = 100;

const QUOTE_IT = 'put the value in quotes';
const INDENTATION =
  'check the indentation, and put a *, a ${NAME} or a value that holds ": " in quotes';

// The parser's own messages quote the text around the fault, which may be a password.
const SYNTAX_MESSAGES: Partial<Record<ErrorCode, string>> = {
  BAD_ALIAS: 'a key or value that starts with * or & needs quotes, as in "*"',
  BAD_DQ_ESCAPE: 'unknown escape in double quotes; single quotes keep a backslash as it is',
  BAD_INDENT: 'wrong indentation, or a { or [ that is not closed',
  BAD_SCALAR_START: `a value cannot start with this character; ${QUOTE_IT}`,
  BLOCK_AS_IMPLICIT_KEY: INDENTATION,
  MISSING_CHAR: 'a closing quote or bracket, a comma or a ": " is missing',
  MULTILINE_IMPLICIT_KEY: 'expected "key: value", with a space after the colon',
  TAB_AS_INDENT: 'indent with spaces, not tabs',
  TAG_RESOLVE_FAILED: `a value that starts with ! is a YAML tag; ${QUOTE_IT}`,
};

function parseYaml(text: string, file: string): YamlFile {
  const lineCounter = new LineCounter();
  const source = text.replace(/\r\n?/g, '\n');
  // Duplicate keys are found later: the parser's own search is quadratic.
  const composer = new Composer({ uniqueKeys: false });
  const [first, second] = composer.compose(
    tokensOf(source, file, lineCounter),
    true,
    source.length,
  );
  const document = first!;
  const lineAt = (offset: number): number => lineCounter.linePos(offset).line;
  const problems = new Map<number, Problem>();
  const report = (offset: number, reason: string): void => {
    const line = lineAt(offset);
    const message = `not valid YAML: ${reason}`;
    if (!problems.has(line)) problems.set(line, { file, line, message });
  };
  for (const { code, pos } of [...document.errors, ...document.warnings]) {
    report(pos[0], SYNTAX_MESSAGES[code] ?? INDENTATION);
  }
  if (second) report(second.range[0], 'the file must hold one document; remove the second ---');
  if (problems.size > 0) throw new ConfigError([...problems.values()]);

  // One pass finds the target of every alias.
  const anchors = new Map<string, Node>();
  const targets = new Map<Alias, Node>();
  visit(document, {
    Node(_, node) {
      if (!isAlias(node)) {
        if (node.anchor) anchors.set(node.anchor, node);
      } else if (anchors.has(node.source)) {
        targets.set(node, anchors.get(node.source)!);
      } else {
        report(node.range![0], 'no such anchor; a key or value that starts with * needs quotes');
      }
    },
  });
  if (problems.size > 0) throw new ConfigError([...problems.values()]);
  return { root: document.contents, targets, lineOf: (node) => lineAt(node.range?.[0] ?? 0) };
}

function* tokensOf(source: string, file: string, lineCounter: LineCounter): Generator<CST.Token> {
  lineCounter.addNewLine(0);
  const parser = new Parser(lineCounter.addNewLine);
  for (const lexeme of new Lexer().lex(source)) {
    yield* parser.next(lexeme);
    if (parser.stack.length > MAX_NESTING) {
      const line = lineCounter.lineStarts.length;
      throw new ConfigError([
        { file, line, message: `it nests deeper than ${MAX_NESTING} levels` },
      ]);
    }
  }
  yield* parser.end();
}

/** Aliases let a small file stand for a huge one. */
const MAX_EXPANDED_KEYS = 1_000_000;
const MAX_MERGE_DEPTH = 32;

export interface FileKeys {
  /** Sections as objects and scalars as the text that was written, with variables replaced. */
  readonly keys: unknown;
  readonly problems: readonly Problem[];
  /** The line of a key, or else of the nearest section around it. */
  lineOf(key: KeyPath): number;
  /** The text of a value before its variables were replaced, if it had any. */
  templateOf(key: KeyPath): string | undefined;
}

interface Entry {
  readonly line: number;
  readonly value: unknown;
}

export function readKeys(text: string, file: string, environment: Environment): FileKeys {
  return new KeyReader(parseYaml(text, file), file, environment);
}

/** Follows the schema's outline, so it never goes deeper than a configuration can. */
class KeyReader implements FileKeys {
  readonly keys: unknown;
  readonly problems: Problem[] = [];
  private readonly lines = new Map<string, number>();
  private readonly templates = new Map<string, string>();
  private readonly aliased: ReadonlySet<Node>;
  private expanded = 0;

  constructor(
    private readonly yaml: YamlFile,
    private readonly file: string,
    private readonly environment: Environment,
  ) {
    this.aliased = new Set(yaml.targets.values());
    this.keys = this.read(yaml.root, OUTLINE, []) ?? {};
  }

  lineOf(key: KeyPath): number {
    return key.length === 0 ? 1 : (this.lines.get(formatKey(key)) ?? this.lineOf(key.slice(0, -1)));
  }

  templateOf(key: KeyPath): string | undefined {
    return this.templates.get(formatKey(key));
  }

  private read(written: unknown, outline: Outline, key: KeyPath): unknown {
    const node = this.follow(written);
    if (isScalar(node)) return this.readScalar(node, outline, key);
    if (isMap(node)) return outline.kind === 'value' ? {} : this.readMap(node, outline, key);
    if (!isSeq(node)) return undefined;
    if (outline.kind !== 'value' || typeof key.at(-1) === 'number') return [];
    return node.items.map((item, index) => {
      if (isNode(item)) this.lines.set(formatKey([...key, index]), this.yaml.lineOf(item));
      return this.read(item, outline, [...key, index]);
    });
  }

  private readScalar(node: Scalar, outline: Outline, key: KeyPath): unknown {
    const written = node.source ?? '';
    if (node.value === null) {
      // A bare `hba_file:` is more likely a template's accident than a wish to have none.
      if (written !== '') return undefined;
      if (outline.kind !== 'value') return outline.required ? {} : undefined;
      return outline.type.startsWith('list') ? undefined : '';
    }
    if (written.includes('\ufffd')) {
      this.problems.push({ key, message: 'expected UTF-8; save the file in that encoding' });
    }
    const text = substitute(written, this.environment, (message) =>
      this.problems.push({ key, message }),
    );
    if (text !== written) this.templates.set(formatKey(key), written);
    return text === '' && /^\$\{\w+:-\}$/.test(written) ? undefined : text;
  }

  private readMap(map: YAMLMap, outline: Outline, key: KeyPath): Record<string, unknown> {
    const result: Record<string, unknown> = {};
    for (const [name, { line, value }] of this.entriesOf(map, key, 0)) {
      const child = childOf(outline, name);
      if (!child && key.length === 0 && this.holdsTemplate(name, value)) continue;
      this.lines.set(formatKey([...key, name]), line);
      const read = child ? this.read(value, child, [...key, name]) : '';
      if (read !== undefined) result[name] = read;
    }
    return result;
  }

  /** A top-level key that exists only to carry an anchor. */
  private holdsTemplate(name: string, value: unknown): boolean {
    return name.startsWith('x-') || this.aliased.has(value as Node);
  }

  /** A map's own keys, then those that its merge keys bring. */
  private entriesOf(map: YAMLMap, key: KeyPath, depth: number): Map<string, Entry> {
    const entries = new Map<string, Entry>();
    const merges: Entry[] = [];
    for (const pair of map.items) {
      const node = this.follow(pair.key);
      const line = this.yaml.lineOf(isNode(pair.key) ? pair.key : map);
      const name = isScalar(node) ? (node.source ?? '') : '';
      if (/^$|^__proto__$|[\0\ufffd]/.test(name)) {
        this.problems.push({ line, key, message: 'expected a name in UTF-8 as the key' });
      } else if (pair.value === null) {
        // Not named: in `{ password: a,b }` it is half of a password.
        const message =
          'expected "key: value"; put a space after a colon, and quote a value with a comma';
        this.problems.push({ line, key, message });
      } else if (name === '<<') {
        merges.push({ line, value: this.follow(pair.value) });
      } else if (entries.has(name)) {
        const message = `given twice; the first is on line ${entries.get(name)!.line}`;
        this.problems.push({ line, key: [...key, name], message });
      } else {
        entries.set(name, { line, value: pair.value });
      }
    }
    for (const { line, value } of merges) {
      if (depth >= MAX_MERGE_DEPTH)
        this.giveUp(`merge keys nest deeper than ${MAX_MERGE_DEPTH}`, line);
      for (const item of isSeq(value) ? value.items : [value]) {
        const source = this.follow(item);
        if (!isMap(source)) {
          this.problems.push({
            line,
            key,
            message: 'expected << to name a section, as in <<: *name',
          });
          continue;
        }
        for (const [name, entry] of this.entriesOf(source, key, depth + 1)) {
          if (!entries.has(name)) entries.set(name, entry);
        }
      }
    }
    return entries;
  }

  private follow(node: unknown): unknown {
    if (++this.expanded > 2 * MAX_EXPANDED_KEYS) {
      this.giveUp(`its aliases expand to more than ${MAX_EXPANDED_KEYS} keys`);
    }
    return isAlias(node) ? this.yaml.targets.get(node) : node;
  }

  private giveUp(message: string, line?: number): never {
    throw new ConfigError([{ file: this.file, line, message }]);
  }
}
