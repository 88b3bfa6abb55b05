// The public `scrampool/scram` library. docs/reference/scram-library.md describes it.

export {
  MAX_MESSAGE_BYTES,
  type Mechanism,
  SCRAM_SHA_256,
  SCRAM_SHA_256_PLUS,
} from './attributes.js';
export { ClientExchange, type ClientOptions, type ClientSecret, MAX_ITERATIONS } from './client.js';
export { ScramError, type ScramFailure } from './error.js';
export { type Password, saslprep } from './saslprep.js';
export { type ProvenLogin, ServerExchange, type ServerOptions } from './server.js';
export {
  DEFAULT_ITERATIONS,
  DEFAULT_SHAPE,
  deriveKeys,
  formatKeys,
  formatVerifier,
  keysMatch,
  makeVerifier,
  MIN_ITERATIONS,
  mockVerifier,
  parseKeys,
  parseVerifier,
  type Salting,
  sameSalting,
  type ScramKeys,
  unprovableVerifier,
  type Verifier,
  verifierOf,
  type VerifierShape,
} from './verifier.js';
