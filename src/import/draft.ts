import type { Place, Problem } from '../config/error.js';
import { outlineAt, type ValueOutline } from '../config/outline.js';
import { flag, formatDuration, MAX_DURATION_MS } from '../config/schema/values.js';
import { setAt, type Tree } from '../config/tree.js';
import { locate, type Assignment, type Assignments, type Ini } from './ini.js';

/** Something that does not carry over as it was. */
export interface Note extends Problem {
  /** The note bears on who gets in, or on what is encrypted. */
  readonly security: boolean;
}

/** What the files that the ini names hold. */
export interface Referred {
  /** Each role's password or MD5 hash; undefined where it has a SCRAM verifier. */
  readonly userlist: ReadonlyMap<string, string | undefined>;
  readonly hbaMethods: ReadonlySet<string>;
}

/** The keys converted so far, and which of the ini's assignments they account for. */
export class Draft {
  readonly keys: Tree = {};
  readonly notes: Note[] = [];
  readonly problems: Problem[] = [];
  private readonly taken = new Set<Assignment>();

  constructor(
    readonly ini: Ini,
    readonly referred: Referred,
  ) {}

  /** Marks an assignment as dealt with. An empty one counts as not set. */
  take(name: string, from: Assignments = this.ini.pgbouncer): Assignment | undefined {
    const assignment = from.get(name);
    if (assignment) this.taken.add(assignment);
    return assignment?.value ? assignment : undefined;
  }

  /** A global setting that is on or off, and has no key of ours to check it. */
  takeSwitch(name: string): boolean | undefined {
    const assignment = this.take(name);
    if (!assignment) return undefined;
    const number = Number(assignment.value);
    const on = Number.isNaN(number) ? flag.safeParse(assignment.value).data : number !== 0;
    if (on === undefined) this.note(assignment, 'left out: expected 0 or 1');
    return on;
  }

  leftOf(assignments: Assignments): Assignment[] {
    return [...assignments.values()].filter((each) => !this.taken.has(each));
  }

  set(key: readonly string[], value: unknown): void {
    setAt(this.keys, key, value);
  }

  /** Converts an assignment's value to the form of our key, and checks it against that key. */
  copy(assignment: Assignment | undefined, key: readonly string[]): void {
    if (!assignment) return;
    const { schema, type } = outlineAt(key) as ValueOutline;
    const value = this.convert(assignment, type);
    const issue = schema.safeParse(value).error?.issues[0];
    if (issue) this.reject(assignment, issue.message);
    else this.set(key, value);
  }

  /** Lets a role use the password that PgBouncer would take from its auth_file. */
  lendPassword(role: string, key: readonly string[], place: Assignment): void {
    if (this.referred.userlist.get(role) !== undefined) {
      this.set(['auth', 'server_passwords_from_file'], true);
    } else if (this.referred.userlist.has(role)) {
      const advice = `add password_file or scram_keys under ${key.join('.')}`;
      this.note(
        place,
        `the verifier of "${role}" in auth_file cannot log in to a server; ${advice}`,
      );
    }
  }

  note(
    { file, line, name }: Partial<Place> & { name: string },
    message: string,
    security = false,
  ): void {
    this.notes.push({ file, line, key: [name], message, security });
  }

  warn(about: Partial<Place> & { name: string }, message: string): void {
    this.note(about, message, true);
  }

  reject({ file, line, name }: Assignment, message: string): void {
    this.problems.push({ file, line, key: [name], message });
  }

  /** PgBouncer finds a name in a list between commas or spaces, so `ann bob` is two. */
  wordsOf(assignment: Assignment): string[] {
    const [list = '', comment] = assignment.value.split(/(?:^|\s)[;#]/);
    if (comment !== undefined) {
      this.note(
        assignment,
        'PgBouncer takes the words of this comment for items; they are left out',
      );
    }
    return list.split(/[\s,]+/).filter(Boolean);
  }

  private convert(assignment: Assignment, type: string): unknown {
    const { name, value } = assignment;
    const number = /^(\d+(\.\d*)?|\.\d+)$/.test(value) ? Number(value) : undefined;
    if (type === 'path') return locate(value, this.ini.file);
    if (type.startsWith('list')) return this.wordsOf(assignment);
    if (number === undefined) return value;
    if (type === 'number') return number;
    if (type === 'boolean') return number !== 0;
    if (type === 'octal mode') {
      const mode = value.startsWith('0') ? parseInt(value, 8) : number;
      return `0${(mode & 0o777).toString(8).padStart(3, '0')}`;
    }
    if (type !== 'duration') return value;
    // In PgBouncer, 0 closes a connection after its first use. Here it would keep it for ever.
    if (name === 'server_lifetime' && number === 0) return '1ms';
    if (number === 0) return 0;
    if (number * 1000 > MAX_DURATION_MS) {
      this.note(
        assignment,
        `shortened to ${formatDuration(MAX_DURATION_MS)}, the longest duration`,
      );
    }
    return formatDuration(Math.min(Math.max(Math.round(number * 1000), 1), MAX_DURATION_MS));
  }
}
