import { MAX_NAME_BYTES } from '../../base/names.js';
import { ConfigError, MAX_BAD_LINES, type Problem } from '../../config/error.js';
import type { RoleRecord } from './source.js';
import { readSecret } from './stored-secret.js';

const MAX_LINE_LENGTH = 65_535;
const EXPECTED = 'expected "name" "secret", each in straight double quotes';

class BadLine extends Error {}

/** Reads PgBouncer's userlist format. Throws with every bad line, and never quotes one. */
export function parseUserlist(text: string, file: string): Map<string, RoleRecord> {
  const roles = new Map<string, RoleRecord>();
  const firstSeen = new Map<string, { line: number; secret: string }>();
  const problems: Problem[] = [];
  let line = 0;

  for (const [raw] of text.matchAll(/[^\r\n]*(?:\r\n?|\n|$)/g)) {
    line++;
    // This also drops the byte-order mark that joining two files leaves in the middle.
    const content = raw.trim();
    if (content === '' || content.startsWith(';') || content.startsWith('#')) continue;
    try {
      const [name, secret] = parseLine(content);
      const earlier = firstSeen.get(name);
      if (earlier && earlier.secret !== secret) {
        throw new BadLine(`line ${earlier.line} gives this role another secret; remove one`);
      }
      const reading = readSecret(secret);
      if (reading.damaged) throw new BadLine(reading.problem);
      firstSeen.set(name, earlier ?? { line, secret });
      roles.set(name, { source: 'file', ...reading });
    } catch (error) {
      if (!(error instanceof BadLine)) throw error;
      if (problems.push({ file, line, message: error.message }) === MAX_BAD_LINES) break;
    }
  }
  if (problems.length > 0) throw new ConfigError(problems);
  return roles;
}

function parseLine(content: string): [name: string, secret: string] {
  if (content.length > MAX_LINE_LENGTH) {
    throw new BadLine(`the line is longer than ${MAX_LINE_LENGTH} characters`);
  }
  const [name, afterName] = takeQuoted(content);
  const [secret, rest] = takeQuoted(afterName.trimStart());
  if (/^[^\s;#,].*"/.test(rest)) {
    throw new BadLine('a quote inside the secret must be written twice');
  }
  if (name === '') throw new BadLine('the name is empty');
  if (/[\0\ufffd]/.test(name + secret))
    throw new BadLine('this is not UTF-8; save the file as UTF-8');
  return [truncateName(name), secret];
}

function takeQuoted(text: string): [value: string, rest: string] {
  if (!text.startsWith('"')) throw new BadLine(EXPECTED);
  let end = text.indexOf('"', 1);
  while (end > 0 && text[end + 1] === '"') end = text.indexOf('"', end + 2);
  if (end < 0) throw new BadLine(`a closing quote is missing; ${EXPECTED}`);
  return [text.slice(1, end).replaceAll('""', '"'), text.slice(end + 1)];
}

/** As CREATE ROLE does: at a character's boundary. */
function truncateName(name: string): string {
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  const { read } = new TextEncoder().encodeInto(name, new Uint8Array(MAX_NAME_BYTES));
  return name.slice(0, read);
}
