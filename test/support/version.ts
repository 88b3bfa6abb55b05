import { postgres } from './postgres.js';

/** Of the PostgreSQL under test, and so of its client programs. For what older ones lack. */
export const PG_MAJOR = await postgres.majorVersion();
