// The verifiers that unknown roles are shown, which must look like real ones. `mockFor` makes one from
// the mock secret, and `ShapeCounter` counts the iteration counts and salt lengths to imitate.

import { createHmac } from 'node:crypto';
import { ConfigError } from '../config/error.js';
import { readFileOf } from '../config/load.js';
import {
  DEFAULT_SHAPE,
  mockVerifier,
  type Salting,
  type Verifier,
  type VerifierShape,
} from '../scram/index.js';
import type { StoredSecret } from './sources/source.js';

export const MAX_SHAPES = 16;

export interface ShapeCount extends VerifierShape {
  readonly roles: number;
}

/** Counts the iteration counts and salt lengths that real roles show, for mocks to imitate. */
export class ShapeCounter {
  private readonly counts = new Map<string, VerifierShape & { roles: number }>();

  /** A plain password is given the default shape. With -1, a secret is taken back. */
  count(secret: StoredSecret | undefined, roles: 1 | -1 = 1): void {
    if (!secret || secret.kind === 'md5') return;
    const { iterations, saltBytes } =
      secret.kind === 'verifier' ? shapeOf(secret.verifier) : DEFAULT_SHAPE;
    const key = `${iterations} ${saltBytes}`;
    const known = this.counts.get(key);
    if (!known) this.counts.set(key, { iterations, saltBytes, roles });
    else if ((known.roles += roles) === 0) this.counts.delete(key);
  }

  commonest(): ShapeCount[] {
    return [...this.counts.values()].sort((a, b) => b.roles - a.roles).slice(0, MAX_SHAPES);
  }
}

export function shapeOf({ iterations, salt }: Salting): VerifierShape {
  return { iterations, saltBytes: salt.length };
}

const MIN_SECRET_LENGTH = 16;
const MAX_SECRET_BYTES = 1 << 20;

export type SaltScope = 'own' | 'shared' | 'either';

export function loadMockSecret(path: string): Buffer {
  const secret = readFileOf('auth.mock_secret_file', path, MAX_SECRET_BYTES).trim();
  // Bytes that are not text all decode to one character, so they add nothing to the secret.
  if (secret.length >= MIN_SECRET_LENGTH && !secret.includes('\ufffd')) return Buffer.from(secret);
  throw new ConfigError(
    `auth.mock_secret_file: ${path} must hold at least ${MIN_SECRET_LENGTH} characters of random text, such as the output of "openssl rand -hex 32"`,
  );
}

/**
 * A role in a catalog has another salt on each server, and one in the file has the same on all. Unknown
 * names must do likewise, or asking for one name at two databases would show whether it is real.
 */
export function secretOnServer(
  role: string,
  shared: Buffer,
  stored: Buffer,
  scope: SaltScope,
): Buffer {
  const mix = (text: string): Buffer => createHmac('sha256', shared).update(text).digest();
  const isOwn = scope === 'either' ? mix(`scope\0${role}`).readUInt8() < 128 : scope === 'own';
  return isOwn ? mix(`server\0${stored.toString()}`) : shared;
}

/**
 * Unknown names take each shape as often as real roles do, so that a rare iteration count is no
 * sign of a real role. A small change in the counts moves only a few names to another shape.
 */
export function mockFor(
  role: string,
  secret: Buffer,
  shapeCounts: readonly ShapeCount[],
): Verifier {
  const shapes = shapeCounts.toSorted(
    (a, b) => a.iterations - b.iterations || a.saltBytes - b.saltBytes,
  );
  const total = shapes.reduce((sum, { roles }) => sum + roles, 0);
  // No role's name holds a zero byte, so this digest is not the salt of any.
  const digest = createHmac('sha256', secret).update(`shape\0${role}`).digest();
  let position = (digest.readUInt32BE() / 2 ** 32) * total;
  const shape = shapes.find(({ roles }) => (position -= roles) < 0);
  return mockVerifier(secret, role, shape);
}
