// `startupSettings` reads the settings that a client asks for at login, from its startup parameters
// and from `options`, as PostgreSQL would.

import type { ByteString } from '../base/bytes.js';
import type { Startup } from './startup-packet.js';

/** The switches of `postgres` that take a value. `--name=value` is the switch `-`. */
const TAKES_VALUE = 'BCcDdfhkNprStvW-';
const WORD = /(?:\\.?|[^\\ \t\n\v\f\r])+/gs;

/** In a startup packet these names would mean something other than a setting. */
const NOT_A_SETTING = /^(user|database|options|replication|_pq_\..*|)$/s;

/**
 * The settings that a startup packet asks for, by lower-case name. A direct parameter wins over one
 * in `options`. Whatever is not a plain setting stays under `options`, for a server to judge.
 */
export function startupSettings({
  options,
  settings,
}: Pick<Startup, 'options' | 'settings'>): Map<ByteString, ByteString> {
  const result = new Map<ByteString, ByteString>();
  const leftOver: ByteString[] = [];
  const assign = (name: ByteString, value: ByteString): void => {
    const folded = name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
    if (NOT_A_SETTING.test(folded)) {
      leftOver.push('-c', `${name}=${value}`);
    } else {
      const earlier = folded === 'datestyle' ? result.get(folded) : undefined;
      result.delete(folded);
      result.set(folded, earlier === undefined ? value : combineDateStyles(earlier, value));
    }
  };

  const words = splitWords(options);
  for (let index = 0; index < words.length; index++) {
    const word = words[index]!;
    if (word === '--') {
      leftOver.push(...words.slice(index));
      break;
    }
    const at = valueSwitchIn(word);
    const detached = at === word.length - 1 && index + 1 < words.length;
    const value = detached ? words[++index]! : word.slice(at + 1);
    const equals = value.indexOf('=');
    if ((word[at] === 'c' || word[at] === '-') && equals >= 0) {
      if (at > 1) leftOver.push(word.slice(0, at));
      assign(value.slice(0, equals).replaceAll('-', '_'), value.slice(equals + 1));
    } else {
      leftOver.push(word);
      if (detached) leftOver.push(value);
    }
  }
  for (const [name, value] of settings) assign(name, value);

  if (leftOver.length > 0) result.set('options', leftOver.map(escapeWord).join(' '));
  return result;
}

/** Switches may share a word, as in `-ec`. The first that takes a value takes the rest. */
function valueSwitchIn(word: ByteString): number {
  if (!word.startsWith('-')) return word.length;
  let at = 1;
  while (at < word.length && !TAKES_VALUE.includes(word[at]!)) at++;
  return at;
}

function splitWords(options: ByteString): ByteString[] {
  return (options.match(WORD) ?? []).map((word) => word.replace(/\\(.?)/gs, '$1'));
}

function escapeWord(word: ByteString): ByteString {
  return word.replace(/[\\ \t\n\v\f\r]/g, '\\$&');
}

const STYLE = /^\s*"?(iso|sql|postgres|german|default)/i;
const ORDER = /^\s*"?(ymd|dmy|mdy|us|euro|noneuro|default)/i;
/** A style that also sets the order, unless the value names one. */
const GERMAN = /^\s*"?german/i;

/**
 * One DateStyle with the effect of two. Each sets the style, the order or both, and leaves the rest:
 * pgjdbc sends ISO, after whatever order the application has put in `options`.
 */
function combineDateStyles(earlier: ByteString, later: ByteString): ByteString {
  const [first, second] = [wordsOf(earlier), wordsOf(later)];
  const kept = [STYLE, ORDER].flatMap((part) =>
    second.some((word) => part.test(word)) ? [] : first.filter((word) => part.test(word)),
  );
  return [...kept, ...second].join(',');
}

function wordsOf(value: ByteString): ByteString[] {
  const words = value.trim() === '' ? [] : value.split(',');
  const impliesOrder =
    words.some((word) => GERMAN.test(word)) && !words.some((word) => ORDER.test(word));
  return impliesOrder ? [...words, 'DMY'] : words;
}
