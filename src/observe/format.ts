// Names and numbers as people read them, for the log, the status page and `scrampool top`.

/** Controls, line separators, and the marks that reverse the direction of what follows. */
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Spells out each character that a terminal or a browser would obey, as in `\x1b`. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => {
    const digits = character.charCodeAt(0).toString(16);
    return digits.length > 2 ? `\\u${digits.padStart(4, '0')}` : `\\x${digits.padStart(2, '0')}`;
  });
}

/** JSON leaves these as they are, but a terminal obeys them, or a reader such as Node's ends a line. */
const UNESCAPED_CONTROLS = /[\x7f-\x9f\u2028\u2029]/g;

/** The same JSON, safe to show on a terminal. */
export function printableJson(json: string): string {
  return json.replace(
    UNESCAPED_CONTROLS,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** At most six characters: `0.25ms`, `340ms`, `12.5s`, `3m20s`, `2h05m`, `12d`. */
export function shortDuration(ms: number): string {
  if (ms < 0.005) return '0';
  if (ms < 999.5) return `${ms < 1 ? Number(ms.toFixed(2)) : threeDigits(ms)}ms`;
  if (ms < 59_950) return `${threeDigits(ms / 1000)}s`;
  const seconds = Math.round(ms / 1000);
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (hours === 0) return `${minutes}m${twoDigits(seconds % 60)}s`;
  return hours < 48 ? `${hours}h${twoDigits(minutes % 60)}m` : `${Math.floor(hours / 24)}d`;
}

const COMPACT = { notation: 'compact', maximumSignificantDigits: 3 } as const;

/** At most five characters: `7`, `0.5`, `950`, `12.3K`, `4M`. */
export function shortCount(count: number): string {
  return (Math.round(count * 10) / 10).toLocaleString('en', COMPACT);
}

/** `1 client`, `1,200 clients`. */
export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}

function threeDigits(value: number): number {
  return Number(value.toPrecision(3));
}

function twoDigits(value: number): string {
  return String(value).padStart(2, '0');
}
