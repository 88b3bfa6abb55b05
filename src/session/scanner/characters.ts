export const Char = {
  Quote: 0x27,
  DoubleQuote: 0x22,
  Dollar: 0x24,
  Ampersand: 0x26,
  Star: 0x2a,
  Dash: 0x2d,
  Slash: 0x2f,
  Backslash: 0x5c,
  E: 0x65,
  U: 0x75,
  Space: 0x20,
} as const;

/** For each byte that can be part of a word, its lower case; else 0. */
export const WORD_BYTES = Uint8Array.from({ length: 256 }, (_, byte) => {
  if (byte >= 0x80) return byte;
  const character = String.fromCharCode(byte);
  return /[\w$]/.test(character) ? character.toLowerCase().charCodeAt(0) : 0;
});

export const isDigit = (byte: number): boolean => byte >= 0x30 && byte <= 0x39;
export const isSpace = (byte: number): boolean => byte === Char.Space || (byte >= 9 && byte <= 13);
export const isNewline = (byte: number): boolean => byte === 10 || byte === 13;
