import type { RE2JS } from 're2js';
import { fromUnits, sourceOf, toUnits, type Atom } from './pattern-syntax.js';
import { compile, type Pattern } from './pattern.js';
import { LineError } from './reader.js';

/*
 * Where a match can be divided in several ways, RE2 divides it as Perl does, and PostgreSQL does not:
 * (admin|admin_ro).* captures "admin" in one and "admin_ro" in the other. In PostgreSQL the whole
 * match, then what precedes the group, and then the group is each as long as it can be, or as short if
 * its first quantifier is lazy. So RE2 is asked only whether a part matches a span.
 */

/** The work grows with the square of this. */
const MAX_NAME_BYTES = 1024;

type Preference = 'longest' | 'shortest';

/** What `\1` stands for in an ident file. */
export class FirstGroup {
  private readonly whole: Part;
  private readonly before: Part;
  private readonly fromGroup: Part;
  private readonly group: Part;
  private readonly after: Part;

  constructor(private readonly pattern: Pattern) {
    const { atoms, ignoresCase } = pattern.syntax;
    const at = groupAmong(atoms);
    const part = (start: number, end?: number): Part =>
      new Part(atoms.slice(start, end), ignoresCase);
    this.whole = part(0);
    this.before = part(0, at);
    this.fromGroup = part(at);
    this.group = part(at, at + 1);
    this.after = part(at + 1);
  }

  of(name: string): string | undefined {
    const units = toUnits(name);
    const match = units.length <= MAX_NAME_BYTES ? this.pattern.find(units) : undefined;
    if (!match) return undefined;
    const end = this.whole.endWithin(units, match.start, match.end, () => true);
    const isRest = (rest: Part) => (at: number) => rest.spans(units, at, end);
    const from = this.before.endWithin(units, match.start, end, isRest(this.fromGroup));
    const to = this.group.endWithin(units, from, end, isRest(this.after));
    return fromUnits(units.slice(from, to));
  }
}

class Part {
  private readonly source: string;
  private readonly preference: Preference | undefined;
  private readonly compiled = new Map<string, RE2JS>();

  constructor(
    atoms: readonly Atom[],
    private readonly ignoresCase: boolean,
  ) {
    this.source = sourceOf(atoms);
    this.preference = preferenceOf(atoms);
  }

  /** The preferred end among those that `fits` accepts. The caller knows that there is one. */
  endWithin(units: string, start: number, limit: number, fits: (end: number) => boolean): number {
    const ends = Array.from({ length: limit - start + 1 }, (_, length) => start + length);
    if (this.preference === 'longest') ends.reverse();
    return ends.find((end) => this.spans(units, start, end) && fits(end))!;
  }

  /** The neighbour on each side is included, for the anchors to see. */
  spans(units: string, start: number, end: number): boolean {
    const [left, right] = [start > 0 ? '.' : '', end < units.length ? '.' : ''];
    const source = `${left}(?:${this.source})${right}`;
    if (!this.compiled.has(source)) this.compiled.set(source, compile(source, this.ignoresCase));
    return this.compiled.get(source)!.matches(units.slice(start - left.length, end + right.length));
  }
}

function groupAmong(atoms: readonly Atom[]): number {
  const at = atoms.findIndex((atom) => flatten([atom]).some(({ head }) => head === '('));
  const group = atoms[at];
  if (!group) throw new LineError('\\1 needs a group in the regular expression');
  if (group.head !== '(' || group.quantifier || atoms.some(isBar)) {
    throw new LineError('the group for \\1 must not be nested, repeated, optional or beside a |');
  }
  const preferences = new Set(flatten(atoms.slice(0, at)).map(ownPreference));
  if (preferences.has('longest') && preferences.has('shortest')) {
    throw new LineError(
      'before the group for \\1, a lazy quantifier cannot go with a greedy one or a |',
    );
  }
  return at;
}

function preferenceOf(atoms: readonly Atom[]): Preference | undefined {
  if (atoms.some(isBar)) return 'longest';
  return atoms.map((atom) => ownPreference(atom) ?? preferenceOf(atom.inner ?? [])).find(Boolean);
}

function ownPreference(atom: Atom): Preference | undefined {
  if (isBar(atom)) return 'longest';
  if (/^(\{\d+\}\??)?$/.test(atom.quantifier)) return undefined;
  return /.\?$/.test(atom.quantifier) ? 'shortest' : 'longest';
}

function isBar({ head }: Atom): boolean {
  return head === '|';
}

function flatten(atoms: readonly Atom[]): Atom[] {
  return atoms.flatMap((atom) => [atom, ...flatten(atom.inner ?? [])]);
}
