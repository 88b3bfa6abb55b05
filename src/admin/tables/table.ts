// How a console table is declared, by `table` or `pairs`, and how its cells are formatted.

import type { Config } from '../../config/model.js';
import type { ServicePhase } from '../../observe/http.js';
import type { DatabaseStats } from '../averages.js';
import type { Column, ColumnType, Row, Cell } from '../result.js';
import type { Service } from '../service.js';

/** What the tables are made from. */
export interface View extends Pick<Service, 'snapshot' | 'list'> {
  readonly config: Config;
  readonly phase: ServicePhase;
  stats(): Promise<DatabaseStats[]>;
}

export interface Table {
  readonly summary: string;
  readonly columns: readonly Column[];
  rows(view: View): Promise<Row[]>;
}

export type Field<Entry> = readonly [
  name: string,
  type: ColumnType,
  read: (entry: Entry) => Cell | undefined,
];

export function table<Entry>(
  summary: string,
  entries: (view: View) => readonly Entry[] | Promise<readonly Entry[]>,
  fields: readonly Field<NoInfer<Entry>>[],
): Table {
  return {
    summary,
    columns: fields.map(([name, type]) => ({ name, type })),
    rows: async (view) =>
      (await entries(view)).map((entry) => fields.map(([, , read]) => read(entry) ?? null)),
  };
}

/** A table with one row for each property. */
export function pairs(
  summary: string,
  [nameColumn, valueColumn, type]: readonly [string, string, ColumnType],
  read: (view: View) => Promise<Record<string, Cell>>,
): Table {
  return table(summary, async (view) => Object.entries(await read(view)), [
    [nameColumn, 'text', ([name]) => name],
    [valueColumn, type, ([, value]) => value],
  ]);
}

export function sortedBy<Entry>(entries: Iterable<Entry>, key: (entry: Entry) => string): Entry[] {
  return [...entries].sort((a, b) => (key(a) < key(b) ? -1 : Number(key(a) > key(b))));
}

/** In PgBouncer's form. An instant that no date can hold, such as "never", is NULL. */
export function timestamp(ms: number | undefined): string | null {
  const date = new Date(ms ?? NaN);
  if (Number.isNaN(date.getTime())) return null;
  return date
    .toISOString()
    .replace('T', ' ')
    .replace(/\.\d+Z$/, ' UTC');
}

export function wholeSeconds(ms: number): number {
  return Math.floor(ms / 1000);
}

/** What `wholeSeconds` leaves over. */
export function microsecondPart(ms: number): number {
  return Math.floor((ms % 1000) * 1000);
}

export function yesNo(value: boolean): string {
  return value ? 'yes' : 'no';
}
