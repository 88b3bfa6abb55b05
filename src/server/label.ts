/** Marks a statement as the proxy's own, for those who read `pg_stat_activity` or the server's log. */
export function labelled(sql: string): string {
  return `/* scrampool */ ${sql}`;
}
