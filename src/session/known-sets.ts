// Recognises a SET that changes nothing, which frameworks send all the time: django-tenants repeats
// `SET search_path = 'tenant1','public'` before every query. Such a SET still runs, and needs no probe.
//
// We never work out what a SET's text means. A probe after it has said what value it gives.

import type { ByteString } from '../base/bytes.js';
import { StateFlag } from '../sql/findings.js';
import { STATELESS, type ScanResult } from './scan.js';
import type { Settings } from './settings.js';

const MAX_SETS = 8;
/** Short, and read alike in every encoding and string syntax. */
const PLAIN_SET = /^\s*set\s[\t\n\x20-\x5b\x5d-\x7e]{1,500}$/i;
/** The value of `SET work_mem FROM CURRENT` is whatever a SET LOCAL has made it. */
const FROM_CURRENT = /\bfrom\b/i;

/** Like a SET LOCAL, it explains its command tag and leaves nothing behind. */
const UNCHANGING_SET: ScanResult = { ...STATELESS, flags: StateFlag.LocalSetting };

/** The setting that the statement assigns, if it is a lone SET. */
export function nameSetBy({
  flags,
  statements,
  lead,
  effects,
}: ScanResult): ByteString | undefined {
  if ((flags & ~StateFlag.CustomSetting) !== StateFlag.Setting) return undefined;
  const [effect] = effects;
  if (statements > 1 || lead !== 'utility' || effects.length > 1) return undefined;
  if (effect?.kind !== 'set' || effect.nested || typeof effect.name !== 'string') return undefined;
  // SET SESSION AUTHORIZATION also resets the role.
  return effect.name === 'session_authorization' ? undefined : effect.name;
}

/** One client's latest SET statements, each with the value that it gave. */
export class KnownSets {
  private readonly values = new Map<ByteString, ByteString>();

  /** Takes a lone SET of `name`, and returns what it has to be suspected of under these settings. */
  judge(scan: ScanResult, text: ByteString, name: ByteString, settings: Settings): ScanResult {
    const value = this.values.get(text);
    if (value !== undefined && value === settings.get(name)) return UNCHANGING_SET;
    return PLAIN_SET.test(text) && !FROM_CURRENT.test(text) ? { ...scan, setText: text } : scan;
  }

  learn(text: ByteString, value: ByteString): void {
    this.values.delete(text);
    if (this.values.size === MAX_SETS) this.values.delete(this.values.keys().next().value!);
    this.values.set(text, value);
  }
}
