// `auth.file`. `parseUserlist` reads PgBouncer's userlist format, and `VerifierFile` keeps the
// result up to date while the file changes.

import { createHash } from 'node:crypto';
import { statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { boundedMap } from '../../base/bounded-map.js';
import { MAX_NAME_BYTES } from '../../base/bytes.js';
import { messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/log.js';
import { linesOf } from '../../base/text-file.js';
import { turns } from '../../base/turns.js';
import { ConfigError, formatProblem, MAX_BAD_LINES, type Problem } from '../../config/error.js';
import { readFileOf } from '../../config/load.js';
import { ShapeCounter, type ShapeCount } from '../mock.js';
import { readSecret, type RoleRecord } from './source.js';

const MAX_LINE_LENGTH = 65_535;
const MAX_DECODED_RECORDS = 10_000;
const NOT_TEXT = /[\0\ufffd]/;
const EXPECTED = 'expected "name" "secret", each in straight double quotes';

class BadLine extends Error {}

/** Keeps each secret as text until it is asked for: decoded, a verifier is several times as large. */
export class Userlist implements Iterable<[string, RoleRecord]> {
  private readonly decoded = boundedMap<RoleRecord>(MAX_DECODED_RECORDS);

  constructor(
    private readonly secrets: ReadonlyMap<string, string> = new Map(),
    readonly shapes: readonly ShapeCount[] = [],
    /** Lines that replace an earlier one. */
    readonly warnings: readonly Problem[] = [],
  ) {}

  get size(): number {
    return this.secrets.size;
  }

  has(role: string): boolean {
    return this.secrets.has(role);
  }

  get(role: string): RoleRecord | undefined {
    if (!this.has(role)) return undefined;
    let record = this.decoded.get(role);
    if (!record) this.decoded.set(role, (record = this.decode(role)));
    return record;
  }

  names(): Iterable<string> {
    return this.secrets.keys();
  }

  *[Symbol.iterator](): Iterator<[string, RoleRecord]> {
    for (const role of this.names()) yield [role, this.decode(role)];
  }

  private decode(role: string): RoleRecord {
    return { source: 'file', ...readSecret(this.secrets.get(role)) };
  }
}

/**
 * Reads PgBouncer's userlist format. Of a role's lines the last counts.
 * Throws with every bad line, and never quotes one.
 */
export function parseUserlist(text: string, file: string): Userlist {
  const steps = parseByLine(text, file);
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

export async function parseUserlistInTurns(text: string, file: string): Promise<Userlist> {
  const steps = parseByLine(text, file);
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
    if (turns.over) await turns.next();
  }
}

function* parseByLine(text: string, file: string): Generator<void, Userlist> {
  const secrets = new Map<string, string>();
  const lines = new Map<string, number>();
  const counter = new ShapeCounter();
  const problems: Problem[] = [];
  const warnings: Problem[] = [];
  let line = 0;

  for (const raw of linesOf(text)) {
    yield;
    line++;
    // This also drops the byte-order mark that joining two files leaves in the middle.
    const content = raw.trim();
    if (content === '' || content.startsWith(';') || content.startsWith('#')) continue;
    try {
      const [name, secret] = parseLine(content);
      const earlier = secrets.get(name);
      if (earlier === secret) continue;
      const reading = readSecret(secret);
      if (reading.damaged) throw new BadLine(reading.problem);
      if (earlier !== undefined) {
        counter.count(readSecret(earlier).secret, -1);
        const message = `line ${lines.get(name)} gives this role another secret; the last one counts`;
        if (warnings.length < MAX_BAD_LINES) warnings.push({ file, line, message });
      }
      secrets.set(name, secret);
      lines.set(name, line);
      counter.count(reading.secret);
    } catch (error) {
      if (!(error instanceof BadLine)) throw error;
      if (problems.push({ file, line, message: error.message }) === MAX_BAD_LINES) break;
    }
  }
  if (problems.length > 0) throw new ConfigError(problems);
  return new Userlist(secrets, counter.commonest(), warnings);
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
  if (NOT_TEXT.test(name) || NOT_TEXT.test(secret)) {
    throw new BadLine('this is not UTF-8; save the file as UTF-8');
  }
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

const MAX_FILE_BYTES = 32 << 20;
const POLL_MS = 250;

/** A start or a reload reads the file to check it and again to use it, and mostly finds no change. */
let latest: { readonly digest: string; readonly roles: WeakRef<Userlist> } | undefined;

export function loadUserlist(path: string): Userlist {
  const { text, digest, known } = read(path);
  return remember(digest, known ?? parseUserlist(text, path));
}

/** Clients are served meanwhile. A `loadUserlist` that follows at once finds the work done. */
export async function loadUserlistInTurns(path: string): Promise<Userlist> {
  const { text, digest, known } = read(path);
  return remember(digest, known ?? (await parseUserlistInTurns(text, path)));
}

function read(path: string): { text: string; digest: string; known: Userlist | undefined } {
  const text = readFileOf('auth.file', path, MAX_FILE_BYTES);
  const digest = createHash('sha256').update(text).digest('base64');
  return { text, digest, known: latest?.digest === digest ? latest.roles.deref() : undefined };
}

function remember(digest: string, roles: Userlist): Userlist {
  latest = { digest, roles: new WeakRef(roles) };
  return roles;
}

/** The system refused the read, as it does without descriptors, so the same file may yet load. */
function mayPass(error: unknown): boolean {
  return ((error as Error).cause as NodeJS.ErrnoException | undefined)?.errno !== undefined;
}

/** `auth.file`, kept up to date. A version that cannot be read leaves the last good one in force. */
export class VerifierFile {
  private roles: Userlist;
  private loadedVersion: string;
  private polledVersion: string;
  private reportedVersion: string | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly path: string) {
    this.loadedVersion = this.polledVersion = versionNow(path);
    this.roles = loadUserlist(path);
  }

  get shapes(): readonly ShapeCount[] {
    return this.roles.shapes;
  }

  find(role: string): RoleRecord | undefined {
    return this.roles.get(role);
  }

  /** Polls, because file events miss Kubernetes' symlink swaps and network file systems. */
  watch(log: Logger): void {
    this.timer = setTimeout(() => {
      void stat(this.path)
        .then(versionOf, () => '')
        .then(async (version) => {
          if (this.timer) await this.rereadIfSettled(version, log);
          this.timer?.refresh();
        });
    }, POLL_MS).unref();
  }

  close(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  /** Waits for two polls to agree, so as not to read a file that is being written in place. */
  private async rereadIfSettled(version: string, log: Logger): Promise<void> {
    const settled = version === this.polledVersion;
    this.polledVersion = version;
    if (!settled || version === this.loadedVersion) return;
    try {
      this.roles = await loadUserlistInTurns(this.path);
      this.loadedVersion = version;
      this.reportedVersion = undefined;
      log.info({ file: this.path, roles: this.roles.size }, 'read auth.file again');
      for (const warning of this.roles.warnings) {
        log.warn({ reason: formatProblem(warning) }, 'auth.file may not do what you meant');
      }
    } catch (error) {
      if (!mayPass(error)) this.loadedVersion = version;
      if (version === this.reportedVersion) return;
      this.reportedVersion = version;
      log.error({ cause: messageOf(error) }, 'auth.file is broken; its last good version stays');
    }
  }
}

function versionOf(status: { ino: number; size: number; ctimeMs: number }): string {
  return `${status.ino} ${status.size} ${status.ctimeMs}`;
}

function versionNow(path: string): string {
  try {
    return versionOf(statSync(path));
  } catch {
    return '';
  }
}
