import { z } from 'zod';
import { MAX_NAME_BYTES } from '../../base/bytes.js';
import { isHost, isNetwork, MAX_PORT, splitAddress } from '../address.js';

// The file's scalars arrive as the text that was written, so that each key decides what it means:
// `007` is a number as a size and three characters as a password. Messages never repeat a value.

export type Value<T> = z.ZodType<T, unknown>;
type JsonSchema = z.core.JSONSchema.JSONSchema;

const MAX_COUNT = 2 ** 31 - 1;
const UNIT_MS = { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000 } as const;
/** Node's timers fire at once when given more than 2^31 ms. */
export const MAX_DURATION_MS = 24 * UNIT_MS.d;

const TEXT: JsonSchema = { type: ['string', 'number'] };
const VARIABLE: JsonSchema = { type: 'string', pattern: '\\$\\{' };

function scalar<T>(
  title: string,
  expected: string,
  json: JsonSchema,
  read: (text: string) => T | undefined,
): Value<T> {
  return z
    .unknown()
    .transform((input, context) => {
      const written = ['string', 'number', 'boolean'].includes(typeof input);
      const value = written && !String(input).includes('\0') ? read(String(input)) : undefined;
      if (value !== undefined) return value;
      const message = `${input === undefined ? 'missing; ' : ''}expected ${expected}`;
      context.addIssue({ code: 'custom', message });
      return z.NEVER;
    })
    .meta({ title, ...json });
}

function textWhere(
  title: string,
  expected: string,
  test: (text: string) => boolean,
): Value<string> {
  return scalar(title, expected, TEXT, (text) => (test(text) ? text : undefined));
}

function readInteger(text: string, minimum: number, maximum: number): number | undefined {
  const value = /^\+?\d+(_\d+)*$/.test(text.trim()) ? Number(text.replaceAll('_', '')) : NaN;
  return value >= minimum && value <= maximum ? value : undefined;
}

function integerSchema(minimum: number, maximum: number): JsonSchema[] {
  return [{ type: 'integer', minimum, maximum }, { type: 'string', pattern: '^\\d+$' }, VARIABLE];
}

export function integer(minimum: number, maximum: number): Value<number> {
  return scalar(
    'number',
    `a whole number from ${minimum} to ${maximum}`,
    { anyOf: integerSchema(minimum, maximum) },
    (text) => readInteger(text, minimum, maximum),
  );
}

export function integerOrAuto(maximum: number): Value<number | 'auto'> {
  return scalar<number | 'auto'>(
    'number, auto',
    `auto or a whole number from 1 to ${maximum}`,
    { anyOf: [{ const: 'auto' }, ...integerSchema(1, maximum)] },
    (text) => (text.toLowerCase() === 'auto' ? 'auto' : readInteger(text, 1, maximum)),
  );
}

export function choice<const T extends string>(...options: T[]): Value<T> {
  return scalar(
    options.join(', '),
    `one of ${options.join(', ')}`,
    { anyOf: [{ enum: options }, VARIABLE] },
    (text) => options.find((option) => option.toLowerCase() === text.trim().toLowerCase()),
  );
}

function readBoolean(text: string): boolean | undefined {
  if (/^(true|yes|on|1)$/i.test(text.trim())) return true;
  return /^(false|no|off|0)$/i.test(text.trim()) ? false : undefined;
}

function readDuration(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?|\.\d+) ?(ms|s|min|m|h|d)?$/.exec(text.trim().toLowerCase());
  if (!match) return undefined;
  const exact = Number(match[1]) * UNIT_MS[(match[2] ?? 's') as keyof typeof UNIT_MS];
  // A tiny duration must not round to 0, which means none.
  return exact > MAX_DURATION_MS ? undefined : Math.max(Math.round(exact), Math.sign(exact));
}

export function formatDuration(ms: number): string {
  if (ms === 0) return '0';
  const unit = (['d', 'h', 'm', 's'] as const).find((each) => ms % UNIT_MS[each] === 0) ?? 'ms';
  return `${ms / UNIT_MS[unit]}${unit}`;
}

/** Flags, the console and PgBouncer write a list with commas. */
export function splitList(text: string): string[] {
  return text
    .split(',')
    .map((item) => item.trim())
    .filter(Boolean);
}

/** A single item stands for a list of one. */
export function listOf<T>(item: Value<T>): Value<T[]> {
  const { title, ...json } = item.meta() as JsonSchema;
  return z
    .unknown()
    .transform((input, context): unknown => {
      if (Array.isArray(input)) return input;
      const several = typeof input === 'string' && input.includes(',');
      if (!several || item.safeParse(input).success) return [input];
      context.addIssue({ code: 'custom', message: 'expected a list in brackets, as in [a, b]' });
      return z.NEVER;
    })
    .pipe(z.array(item))
    .meta({ title: `list of ${title}`, anyOf: [json, { type: 'array', items: json }] });
}

export const count = integer(0, MAX_COUNT);
export const port = integer(1, MAX_PORT);

export const flag = scalar(
  'boolean',
  'true or false',
  { anyOf: [{ type: 'boolean' }, { enum: ['yes', 'no', 'on', 'off'] }, VARIABLE] },
  readBoolean,
);

export const flagOrQueued = scalar<boolean | 'queued'>(
  'boolean or queued',
  'queued, true or false',
  { anyOf: [{ type: 'boolean' }, { enum: ['queued', 'yes', 'no', 'on', 'off'] }, VARIABLE] },
  (text) => (text.toLowerCase() === 'queued' ? 'queued' : readBoolean(text)),
);

export const switchedOff = scalar<false>(
  'false',
  'false',
  { enum: [false, 'no', 'off'] },
  (text) => (readBoolean(text) === false ? false : undefined),
);

export const duration = scalar(
  'duration',
  `a duration such as 500ms, 30s, 5m or 1h, at most ${formatDuration(MAX_DURATION_MS)}`,
  {
    anyOf: [
      { type: 'number', minimum: 0 },
      { type: 'string', pattern: '^[\\d.]+ ?(ms|s|min|m|h|d)?$' },
      VARIABLE,
    ],
  },
  readDuration,
);

const UNIT_BYTES = { kb: 2 ** 10, mb: 2 ** 20, gb: 2 ** 30 } as const;

export function formatSize(bytes: number): string {
  const unit = (['GB', 'MB'] as const).find((each) => bytes % unitBytes(each) === 0) ?? 'kB';
  return `${bytes / unitBytes(unit)}${unit}`;
}

function unitBytes(unit: string): number {
  return UNIT_BYTES[unit.toLowerCase().replace(/i?b?$/, 'b') as keyof typeof UNIT_BYTES];
}

/** PostgreSQL's units and Kubernetes' both count in 1,024s. A bare number could mean any of them. */
export function sizeOrAuto(minimum: number): Value<number | 'auto'> {
  const pattern = '^\\d+ ?[kKmMgG]([bB]|i[bB]?)$';
  return scalar<number | 'auto'>(
    'size, auto',
    `auto or a size such as 256MB or 2GB, at least ${formatSize(minimum)}`,
    { anyOf: [{ const: 'auto' }, { type: 'string', pattern }, VARIABLE] },
    (text) => {
      if (text.trim().toLowerCase() === 'auto') return 'auto';
      const match = /^(\d{1,9}) ?([kmg](?:b|ib?))$/i.exec(text.trim());
      const bytes = match ? Number(match[1]) * unitBytes(match[2]!) : 0;
      return bytes >= minimum ? bytes : undefined;
    },
  );
}

export const fileMode = scalar('octal mode', 'an octal mode such as 0770', TEXT, (text) => {
  const digits = /^(?:0o?)?([0-7]{3})$/.exec(text)?.[1];
  return digits === undefined ? undefined : parseInt(digits, 8);
});

export const text = textWhere('text', 'text that is not empty', (value) => value !== '');
export const sql = textWhere('SQL', 'SQL text', () => true);
export const path = textWhere('path', 'a path', (value) => value !== '');

export const name = textWhere(
  'name',
  `a name of 1 to ${MAX_NAME_BYTES} bytes`,
  (value) => value !== '' && Buffer.byteLength(value) <= MAX_NAME_BYTES,
);

export const host = textWhere(
  'host',
  'one host name, IP address or socket directory, without a port',
  isHost,
);

export const listenHost = textWhere(
  'address',
  'an IP address or host name without a port, or "*"',
  (value) => value === '*' || (isHost(value) && !value.includes('/')),
);

export const network = textWhere(
  'network',
  'an address or a network such as 10.0.0.0/8',
  isNetwork,
);

export const address = scalar('host:port', 'a host with an optional :port', TEXT, splitAddress);

export const httpUrl = textWhere(
  'URL',
  'an http:// or https:// URL without a user or password; a secret goes in token_file',
  (value) => {
    if (!/^https?:\/\//i.test(value) || !URL.canParse(value)) return false;
    const { username, password } = new URL(value);
    return username + password === '';
  },
);

export const tlsVersion = choice('TLSv1.2', 'TLSv1.3');

type Shape = Record<string, z.ZodPrefault<z.ZodType>>;
type Overrides<S extends Shape> = { [K in keyof S]: z.ZodOptional<ReturnType<S[K]['unwrap']>> };

/** The same keys without their defaults, so that only what is written overrides. */
export function overridesOf<S extends Shape>(shape: S): Overrides<S> {
  const entries = Object.entries(shape).map(([key, field]) => [
    key,
    field
      .unwrap()
      .optional()
      .describe(field.description ?? ''),
  ]);
  return Object.fromEntries(entries) as Overrides<S>;
}
