// Every table that SHOW knows, by `tableNamed`, with those about the proxy itself.

import { VERSION } from '../../base/version.js';
import { listSettings } from '../../config/settings.js';
import { didYouMean } from '../../config/suggest.js';
import { syntaxError, USAGE } from '../command.js';
import { ACTIVITY_TABLES } from './activity.js';
import { CONNECTION_TABLES } from './connections.js';
import { POOL_TABLES } from './pools.js';
import { STATS_TABLES } from './stats.js';
import { HOST_TABLES } from './hosts.js';
import { pairs, table, yesNo, type Table } from './table.js';

const help = table(
  'this list',
  (): (readonly [string, string])[] => [
    ...[...TABLES].map(([name, { summary }]) => [`SHOW ${name.toUpperCase()}`, summary] as const),
    ...Object.values(USAGE).filter((usage) => usage !== USAGE.SHOW),
  ],
  [
    ['command', 'text', ([command]) => command],
    ['meaning', 'text', ([, meaning]) => meaning],
  ],
);

const version = table('the version', () => [VERSION], [
  ['version', 'text', (number) => `scrampool ${number}`],
]);

const state = pairs('whether all is paused or draining', ['key', 'value', 'text'], async (view) => {
  const { holds } = await view.snapshot();
  const paused = holds.some(({ database, hold }) => database === undefined && hold === 'paused');
  return {
    active: yesNo(!paused),
    paused: yesNo(paused),
    suspended: yesNo(false),
    draining: yesNo(view.phase === 'draining'),
  };
});

const config = table(
  "settings, by our names and PgBouncer's",
  (view) => listSettings(view.config),
  [
    ['key', 'text', (setting) => setting.name],
    ['value', 'text', (setting) => setting.value],
    ['default', 'text', (setting) => setting.default],
    ['changeable', 'text', (setting) => yesNo(setting.settable)],
  ],
);

const mem = table(
  'the memory of each process, in bytes',
  async (view) =>
    (await view.snapshot()).processes.flatMap(({ worker, ...memory }) => [
      { worker, name: 'resident', used: memory.residentBytes, total: memory.residentBytes },
      { worker, name: 'heap', used: memory.heapUsedBytes, total: memory.heapBytes },
      { worker, name: 'buffers', used: memory.bufferBytes, total: memory.bufferBytes },
    ]),
  [
    ['name', 'text', ({ name }) => name],
    // PgBouncer counts objects of a size. Ours are bytes.
    ['size', 'int4', () => 1],
    ['used', 'int8', ({ used }) => used],
    ['free', 'int8', ({ used, total }) => total - used],
    ['memtotal', 'int8', ({ total }) => total],
    ['worker', 'int4', ({ worker }) => worker],
  ],
);

const TABLES: ReadonlyMap<string, Table> = new Map(
  Object.entries({
    help,
    version,
    state,
    config,
    ...POOL_TABLES,
    ...ACTIVITY_TABLES,
    ...CONNECTION_TABLES,
    ...STATS_TABLES,
    ...HOST_TABLES,
    mem,
  }),
);

export function tableNamed(name: string): Table {
  const found = TABLES.get(name);
  if (!found)
    throw syntaxError(`the console has no table "${name}"${didYouMean(name, TABLES.keys())}`);
  return found;
}
