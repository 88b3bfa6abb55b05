// Reads the numbers in the values of settings, with their units: `'64MB'`, `'1.5s'`.

import type { ByteString } from '../base/bytes.js';

const QUANTITY = /^\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([a-zA-Z]{0,3})\s*$/;
/** A longer value is no number that anyone means. */
const MAX_QUANTITY_BYTES = 64;
/** How many digits of a fractional setting the server shows. */
const SHOWN_DIGITS = 6;

const FAMILIES: readonly ReadonlyMap<string, number>[] = [
  { B: 1, kB: 2 ** 10, '8kB': 2 ** 13, MB: 2 ** 20, GB: 2 ** 30, TB: 2 ** 40 },
  { us: 1e-3, ms: 1, s: 1e3, min: 6e4, h: 36e5, d: 864e5 },
].map((sizes) => new Map(Object.entries(sizes)));

function parse(text: ByteString): { amount: number; unit: string } | undefined {
  const [, amount, unit = ''] = (text.length <= MAX_QUANTITY_BYTES && QUANTITY.exec(text)) || [];
  return amount === undefined ? undefined : { amount: Number(amount), unit };
}

export function isQuantity(text: ByteString): boolean {
  return parse(text) !== undefined;
}

/** The amount in each unit of its kind. Empty for what has no unit. */
export function inEachUnit(text: ByteString): Map<string, number> {
  const { amount = 0, unit = '' } = parse(text) ?? {};
  const sizes = FAMILIES.find((family) => family.has(unit)) ?? [];
  const total = amount * (new Map(sizes).get(unit) ?? 0);
  return new Map([...sizes].map(([name, size]) => [name, total / size]));
}

/** For a duration whose plain number counts milliseconds. */
export function milliseconds(text: ByteString): number {
  if (text === '0') return 0;
  return inEachUnit(text).get('ms') ?? parse(text)?.amount ?? 0;
}

const rounded = (amount: number): number => Number(amount.toPrecision(SHOWN_DIGITS));

/** Whether a fractional setting would be shown with fewer digits than this has. */
export function outrunsShow(text: ByteString): boolean {
  const amount = parse(text)?.amount ?? 0;
  return rounded(amount) !== amount;
}

/**
 * The value of a fractional setting with all its digits: the first of `given` that the server would
 * show as `shown`. The server itself cannot be asked for them.
 */
export function withAllDigits(shown: ByteString, ...given: (ByteString | undefined)[]): ByteString {
  const seen = parse(shown);
  const match = given.find((text = '') => {
    const exact = parse(text);
    if (!seen || !exact) return false;
    // The only fractional settings that have a unit count milliseconds.
    const sized = seen.unit !== '' && exact.unit === '' ? `${exact.amount}ms` : text;
    const amount = seen.unit === '' ? exact.amount : (inEachUnit(sized).get(seen.unit) ?? NaN);
    // Not by rounding: C and JavaScript break a tie differently.
    const lastDigit = 10 ** (Math.floor(Math.log10(Math.abs(amount))) + 1 - SHOWN_DIGITS);
    return Math.abs(amount - seen.amount) <= lastDigit * 0.500001;
  });
  return match !== undefined && outrunsShow(match) && !outrunsShow(shown) ? match : shown;
}
