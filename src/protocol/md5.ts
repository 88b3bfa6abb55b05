import { createHash } from 'node:crypto';

/** Whether this is how PostgreSQL stores an MD5 hash. */
export function isMd5Hash(text: string): boolean {
  return /^md5[0-9a-f]{32}$/.test(text);
}

export function md5Hash(password: string, role: string): string {
  return prefixedDigest(password, Buffer.from(role));
}

/** What proves knowledge of the stored hash to a challenge with this salt. */
export function md5Response(hash: string, salt: Buffer): string {
  return prefixedDigest(hash.slice('md5'.length), salt);
}

function prefixedDigest(text: string, salt: Buffer): string {
  return `md5${createHash('md5').update(text).update(salt).digest('hex')}`;
}
