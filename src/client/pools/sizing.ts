import type { poolSettings } from '../../config/resolve.js';

export type PoolSettings = ReturnType<typeof poolSettings>;
