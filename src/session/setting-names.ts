import type { ByteString } from '../base/bytes.js';
import { isCustom, type Effect } from '../sql/findings.js';

/** The most names kept for one database's code, and again for one pool's clients. The oldest make room. */
export const MAX_SETTING_NAMES = 500;
/** Only the start of a longer text is searched. */
export const MAX_SEARCHED_BYTES = 256 << 10;

/** Finds a name inside a literal too, or in another language: `sql := 'SET app.tenant = 1'`. */
const MENTION =
  /(?:\b(?:set_config|current_setting)\s{0,9}\(\s{0,9}\\?'{1,4}|\b(?:set|show)\s{1,9}(?:(?:session|local)\s{1,9})?"?)([a-z_][\w$]{0,62}(?:\.[a-z_][\w$]{0,62}){1,4})/gi;

/** PostgreSQL lists no custom setting, so after unreadable code the probe asks for these by name. */
export class SettingNames implements Iterable<ByteString> {
  private readonly names = new Set<ByteString>();

  [Symbol.iterator](): Iterator<ByteString> {
    return this.names.values();
  }

  addNamedIn(effects: readonly Effect[]): void {
    for (const effect of effects) {
      if (!/^(set|reset|set-local|read-setting)$/.test(effect.kind) || !('name' in effect))
        continue;
      if (typeof effect.name === 'string' && isCustom(effect.name)) this.add(effect.name);
    }
  }

  findIn(text: ByteString): void {
    for (const [, name] of text.slice(0, MAX_SEARCHED_BYTES).matchAll(MENTION))
      // A slice would keep its whole text alive.
      this.add(Buffer.from(name!.toLowerCase(), 'latin1').toString('latin1'));
  }

  private add(name: ByteString): void {
    const { names } = this;
    names.delete(name);
    if (names.add(name).size > MAX_SETTING_NAMES) names.delete(names.values().next().value!);
  }
}
