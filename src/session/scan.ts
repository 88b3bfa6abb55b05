// The scanner's results as the relay uses them. `scanText` scans a Query or Parse, by its template if it
// can. `withValues` completes a result for a Bind, and `withExecuted` for an EXECUTE.

import { MAX_NAME_BYTES, type ByteString } from '../base/bytes.js';
import type { BoundValue } from '../protocol/requests.js';
import {
  isCustom,
  leavesMark,
  StateFlag,
  type Dialect,
  type Effect,
  type Findings,
  type Operand,
} from '../sql/findings.js';
import { TRUE } from '../sql/operands.js';
import { isQuantity } from '../sql/quantities.js';
import { Scanner } from '../sql/scanner.js';
import { boundTarget } from '../sql/signals.js';
import { TemplateBuilder, TemplateCache } from '../sql/templates.js';
import { withSignalColumns } from './signal-columns.js';

/** What the proxy does in PostgreSQL's place for an effect that concerns other clients. */
export interface Act {
  /** Never rejects. */
  readonly run: () => Promise<unknown>;
  /** A statement that must run just ahead of the effect's own, and fails if the caller lacks the right. */
  readonly guard?: string;
}

/** By `actKey`. */
export type Acts = ReadonlyMap<string, Act>;

/** The scanner's findings for one text, in a form that may be kept. */
export interface ScanResult extends Findings {
  /** Held only where an effect points into it. */
  readonly text?: ByteString;
  /** For a statement that is about to run: what its effects do to other clients. */
  readonly acts?: Acts;
  /** The catalog could not vouch for the text. If the text is Opaque, that is the only reason. */
  readonly presumed?: boolean;
  /** The text of a plain SET, from which `KnownSets` may learn. */
  readonly setText?: ByteString;
  /** Stands for a long text, which was hashed in turns as it was scanned. */
  readonly textDigest?: string;
}

export const STATELESS: ScanResult = {
  flags: 0,
  effects: [],
  statements: 1,
  lead: 'utility',
  fingerprint: 0,
  transaction: undefined,
  hazards: 0,
  endsBlock: false,
  writes: false,
  mentions: [],
};

const MAX_SHARED_EFFECTS = 16;

const builder = new TemplateBuilder();
const scanner = new Scanner('client', builder);
const templates = new TemplateCache<ScanResult>();

/** Texts that differ only in their values may get the very same result, so nobody may change one. */
export function scanText(dialect: Dialect, buffer: Buffer, start: number, end: number): ScanResult {
  return templates.find(dialect, buffer, start, end) ?? scanInFull(dialect, buffer, start, end);
}

function scanInFull(dialect: Dialect, buffer: Buffer, start: number, end: number): ScanResult {
  builder.begin(dialect, buffer, start);
  scanner.begin(dialect);
  scanner.feed(buffer, start, end);
  const scan = conclude(scanner, dialect, buffer, start, end);
  const template = builder.finish(end);
  if (template && mayShare(scan))
    templates.add(template, dialect, scan, scan.mentions.length + footprintOf(scan) / 8);
  return scan;
}

/** For the text that `builder` has just finished. */
function mayShare({ flags, lead, effects }: ScanResult): boolean {
  // These results point into their own text.
  if (flags & (StateFlag.NamedStatement | StateFlag.Signal)) return false;
  if (effects.length > MAX_SHARED_EFFECTS) return false;
  if (!builder.hasFixedLiteral || builder.hasParameter) return true;
  // `SET app.user_id = '42'` would fill the cache with a template for each value.
  return lead !== 'utility' && (flags & ~StateFlag.CustomSetting) === 0;
}

/** Ends the scan of a text that has been fed, and is wholly at hand. */
export function conclude(
  scanner: Scanner,
  dialect: Dialect,
  buffer: Buffer,
  start: number,
  end: number,
): ScanResult {
  const findings = scanner.finish();
  let scan = keep(findings);
  if (findings.flags & StateFlag.Signal) {
    const effects = withSignalColumns(scan.effects, dialect, buffer.subarray(start, end));
    scan = { ...scan, effects };
  }
  if ((findings.flags & StateFlag.NamedStatement) === 0) return scan;
  return { ...scan, text: buffer.toString('latin1', start, end) };
}

const EFFECT_BYTES = 256;

/** Roughly, the memory that a result's effects and text take. */
export function footprintOf({ effects, text }: ScanResult): number {
  return effects.length * EFFECT_BYTES + (text?.length ?? 0);
}

/** Copies findings out of the scanner, which reuses them. */
export function keep(findings: Findings): ScanResult {
  return {
    flags: findings.flags,
    effects: findings.effects,
    statements: findings.statements,
    lead: findings.lead,
    fingerprint: findings.fingerprint,
    transaction: findings.transaction,
    hazards: findings.hazards,
    endsBlock: findings.endsBlock,
    writes: findings.writes,
    mentions: findings.mentions,
  };
}

/** Puts a Bind's values in place of parameter numbers. A name that stays unknown is untraceable. */
export function withValues(scan: ScanResult, values: readonly BoundValue[]): ScanResult {
  let flags = scan.flags & ~StateFlag.Setting;
  const effects: Effect[] = [];
  for (const effect of scan.effects) {
    if (effect.kind === 'set') {
      if (effect.localIf !== undefined && isTrue(values[effect.localIf - 1])) {
        flags |=
          StateFlag.LocalSetting | bindName({ ...effect, kind: 'set-local' }, values, effects);
        continue;
      }
      const name = typeof effect.name === 'string' ? effect.name : values[effect.name - 1]?.bytes;
      flags |= StateFlag.Setting;
      if (typeof name !== 'string') flags |= StateFlag.Untraceable;
      else if (/^seed$/i.test(name)) flags |= StateFlag.RandomSeed;
      else flags |= bindValue(effect, lowerCase(name), values, effects);
    } else if (effect.kind === 'signal' && typeof effect.target === 'number') {
      const target = boundTarget(values[effect.target - 1]);
      if (target !== undefined) effects.push({ ...effect, target });
    } else if (effect.kind === 'set-local' || effect.kind === 'read-setting') {
      flags |= bindName(effect, values, effects);
    } else if (effect.kind === 'currval') {
      effects.push({ ...effect, operands: textOperands(effect.operands, values) });
    } else {
      effects.push(effect);
    }
  }
  if (!scan.effects.some((effect) => effect.kind === 'set')) flags |= scan.flags;
  return { ...scan, flags, effects };
}

/** Adds the effect with its setting's name filled in, if that name matters. Returns the flags. */
function bindName(
  effect: Extract<Effect, { kind: 'set-local' | 'read-setting' }>,
  values: readonly BoundValue[],
  effects: Effect[],
): number {
  const given = typeof effect.name === 'number' ? values[effect.name - 1]?.bytes : effect.name;
  const name = typeof given === 'string' ? lowerCase(given) : undefined;
  const sets = effect.kind === 'set-local';
  if (sets && name === 'seed') return StateFlag.RandomSeed;
  if (name !== undefined && !(sets ? leavesMark(name) : isCustom(name))) return 0;
  effects.push({ ...effect, name });
  return StateFlag.CustomSetting;
}

/** Adds the effect with its value filled in, if that matters: NULL is a reset. Returns the flags. */
function bindValue(
  { value, statement, nested }: Extract<Effect, { kind: 'set' }>,
  name: ByteString,
  values: readonly BoundValue[],
  effects: Effect[],
): number {
  const bytes = typeof value === 'number' ? values[value - 1]?.bytes : value;
  if (bytes === null) effects.push({ kind: 'reset', name, statement, nested });
  else
    effects.push({
      kind: 'set',
      name,
      statement,
      nested,
      ...(bytes && isQuantity(bytes) && { value: bytes }),
    });
  return bytes === null ? StateFlag.Reset : 0;
}

function lowerCase(name: ByteString): ByteString {
  return name.replace(/[A-Z]/g, (upper) => upper.toLowerCase());
}

function isTrue(value: BoundValue | undefined): boolean {
  if (!value?.bytes) return false;
  // The parameter's type is not known: it may be text or an integer that is cast.
  return (value.binary && value.bytes === '\x01') || TRUE.test(value.bytes);
}

function textOperands(operands: readonly Operand[], values: readonly BoundValue[]): ByteString[] {
  const texts: ByteString[] = [];
  for (const operand of operands) {
    if (typeof operand === 'string') {
      texts.push(operand);
      continue;
    }
    const value = values[operand - 1];
    if (!value?.bytes) return [];
    // A regclass is four bytes, whose first is not a letter for any OID that a server reaches soon.
    const isOid = value.binary && value.bytes.length === 4 && value.bytes < ' ';
    texts.push(isOid ? String(Buffer.from(value.bytes, 'latin1').readUInt32BE()) : value.bytes);
  }
  return texts;
}

/** Adds what the prepared statements that the text executes are suspected of. */
export function withExecuted(
  scan: ScanResult,
  prepared: (name: ByteString) => ScanResult | undefined,
): ScanResult {
  let { flags, hazards, writes, mentions } = scan;
  const effects: Effect[] = [];
  for (const effect of scan.effects) {
    effects.push(effect);
    const body = effect.kind === 'execute' ? prepared(effect.name) : undefined;
    if (!body) continue;
    const bound = withValues(body, []);
    flags |= bound.flags;
    hazards |= body.hazards;
    writes ||= body.writes;
    mentions = [...new Set([...mentions, ...body.mentions])];
    for (const inner of bound.effects) {
      if (inner.kind !== 'prepare')
        effects.push({ ...inner, statement: effect.statement, nested: true });
      else if (effect.kind === 'execute' && inner.name !== effect.name) flags |= StateFlag.Opaque;
    }
  }
  return { ...scan, flags, effects, hazards, writes, mentions };
}

/** A statement's or portal's name, as far as PostgreSQL tells names apart. */
export function nameAt(buffer: Buffer, start: number, end: number): ByteString {
  return start === end
    ? ''
    : buffer.toString('latin1', start, Math.min(end, start + MAX_NAME_BYTES));
}
