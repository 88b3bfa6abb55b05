import { MAX_NAME_BYTES } from '../../base/names.js';
import { Pattern } from './pattern.js';
import { type Field, isKeyword, LineError, type Token } from './tokens.js';

const DATABASE_KEYWORDS = ['all', 'sameuser', 'replication', 'samerole', 'samegroup'];

/** Names, regular expressions and `all`. */
export class NameList {
  private readonly names = new Set<string>();
  private readonly patterns: Pattern[] = [];
  private all = false;

  add(token: Token): void {
    if (isKeyword(token, 'all')) this.all = true;
    else if (token.text.startsWith('/')) this.patterns.push(new Pattern(token.text.slice(1)));
    else if (Buffer.byteLength(token.text) <= MAX_NAME_BYTES) this.names.add(token.text);
    else throw new LineError(`"${token.text}" can never match: names end at 63 bytes`);
  }

  has(name: string): boolean {
    return this.all || this.names.has(name) || this.patterns.some((each) => each.matches(name));
  }
}

export interface DatabaseList {
  readonly names: NameList;
  readonly sameUser: boolean;
  /** Physical replication, which nothing else matches. */
  readonly replication: boolean;
}

export function parseUsers(field: Field): NameList {
  const users = new NameList();
  for (const token of field) {
    refuseMiswritten(token, ['all']);
    if (!token.quoted && token.text.startsWith('+')) throw needsMembership(token);
    users.add(token);
  }
  return users;
}

export function parseDatabases(field: Field): DatabaseList {
  const list = { names: new NameList(), sameUser: false, replication: false };
  for (const token of field) {
    refuseMiswritten(token, DATABASE_KEYWORDS);
    if (isKeyword(token, 'samerole') || isKeyword(token, 'samegroup')) throw needsMembership(token);
    if (isKeyword(token, 'sameuser')) list.sameUser = true;
    else if (isKeyword(token, 'replication')) list.replication = true;
    else list.names.add(token);
  }
  return list;
}

/** PostgreSQL takes `ALL` for a name, so a `reject` rule written that way would stop nobody. */
function refuseMiswritten({ text, quoted }: Token, keywords: readonly string[]): void {
  const lower = text.toLowerCase();
  if (!quoted && lower !== text && keywords.includes(lower)) {
    throw new LineError(
      `${text} is ambiguous: write ${lower} for the keyword, "${text}" for a name`,
    );
  }
}

function needsMembership({ text }: Token): LineError {
  return new LineError(
    `${text} needs role memberships, which scrampool does not look up; list the names, or use @file`,
  );
}
