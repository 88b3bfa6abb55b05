import { createRequire } from 'node:module';
import type * as re2js from 're2js';
import { toByteString, toText } from '../../base/bytes.js';
import { messageOf } from '../../base/refusal.js';
import { LineError } from './tokens.js';

const MAX_PATTERN_LENGTH = 4096;

/** Escapes whose meaning RE2 has, by PostgreSQL's letter. Other letters and digits are refused. */
const ESCAPES: Readonly<Record<string, string>> = {
  ...Object.fromEntries([...'dDsSwWtnrfvaA'].map((letter) => [letter, `\\${letter}`])),
  Z: '\\z',
  y: '\\b',
  Y: '\\B',
};

/**
 * One of PostgreSQL's regular expressions. Anyone can send the names that it runs on, so the engine is
 * RE2, which takes linear time. It sees bytes, as PostgreSQL's does before a database is chosen.
 */
export class Pattern {
  private readonly compiled: re2js.RE2JS;

  constructor(source: string) {
    // Loaded here because most deployments have no pattern, and the engine is large.
    const { RE2JS } = createRequire(import.meta.url)('re2js') as typeof re2js;
    try {
      this.compiled = RE2JS.compile(
        toByteString(translate(source)),
        RE2JS.DOTALL | RE2JS.LONGEST_MATCH,
      );
    } catch (error) {
      throw new LineError(`cannot use the regular expression "${source}": ${messageOf(error)}`);
    }
  }

  get hasGroup(): boolean {
    return this.compiled.groupCount() > 0;
  }

  matches(name: string): boolean {
    return this.compiled.matcher(toByteString(name)).find();
  }

  firstGroup(name: string): string | undefined {
    const matcher = this.compiled.matcher(toByteString(name));
    const group = matcher.find() ? matcher.group(1) : null;
    return group === null ? undefined : toText(group);
  }
}

function translate(source: string): string {
  if (source.length > MAX_PATTERN_LENGTH) {
    throw new Error(`it is longer than ${MAX_PATTERN_LENGTH} characters`);
  }
  return source.replace(/\\(.)|^\(\?i\)|\(\?.|\[\[[.=]|\[:[<>]:\]/gs, (found, escaped?: string) => {
    if (found === '(?i)' || found === '(?:') return found;
    if (escaped !== undefined && !/[a-z0-9]/i.test(escaped)) return found;
    const translated = ESCAPES[escaped ?? ''];
    if (translated === undefined) throw new Error(`${found} is not supported`);
    return translated;
  });
}
