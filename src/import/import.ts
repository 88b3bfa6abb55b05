// `scrampool import`. `importIni` reads a pgbouncer.ini (ini.ts), converts it (convert.ts), checks
// the result as `check` would, and returns YAML with remarks on what did not carry over.

import { serverPasswordsIn, checkFiles, fileWarnings } from '../app/files.js';
import { readEntries } from '../auth/hba/reader.js';
import { parseRule } from '../auth/hba/rule.js';
import { ConfigError, formatProblem, type Problem } from '../config/error.js';
import { inspectObject } from '../config/load.js';
import { convertIni, toYaml } from './convert.js';
import type { Referred } from './draft.js';
import { locate, readIni, type Ini } from './ini.js';

export interface Imported {
  readonly yaml: string;
  /** One line for each thing that did not carry over, the most serious last. */
  readonly remarks: readonly string[];
}

export function importIni(file: string): Imported {
  const ini = readIni(file);
  const { keys, notes } = convertIni(ini, readReferred(ini));
  const yaml = toYaml(keys);
  const label = (word: string) => (problem: Problem) => `${word}: ${formatProblem(problem)}`;
  // What `check` would say. The YAML is still worth having: its files may be on another machine.
  const { config, problems } = inspectObject(keys, checkFiles);
  const remarks = [
    ...notes.filter((note) => !note.security).map(label('note')),
    ...notes.filter((note) => note.security).map(label('security')),
    ...(/^ +password: /m.test(yaml)
      ? [
          'security: the YAML holds passwords from the ini; let no more users read it than can read the ini',
        ]
      : []),
    ...(config ? fileWarnings(config) : []).map(label('warning')),
    ...problems.map(label('error')),
  ];
  return { yaml, remarks };
}

/** What is wrong with these files is told later, with all else that `check` finds. */
function readReferred(ini: Ini): Referred {
  const [users, hba] = ['auth_file', 'auth_hba_file'].map((name) => {
    const path = ini.pgbouncer.get(name)?.value;
    return path && locate(path, ini.file);
  });
  const hbaMethods = new Set<string>();
  if (hba) readEntries(hba, (fields) => hbaMethods.add(parseRule(fields).method));
  try {
    return { userlist: users ? serverPasswordsIn(users) : new Map(), hbaMethods };
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    return { userlist: new Map(), hbaMethods };
  }
}
