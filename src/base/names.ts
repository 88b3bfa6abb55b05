/** PostgreSQL tells names apart by this many bytes. */
export const MAX_NAME_BYTES = 63;
