// The client's side of SCRAM-SHA-256: `ClientExchange.start`, `respond` and `finish`, from a password or keys.

import {
  BINDING_FLAG,
  bindingValue,
  decodeMessage,
  encodeMessage,
  type Mechanism,
  nonceOf,
  SCRAM_SHA_256,
  SCRAM_SHA_256_PLUS,
  skipExtensions,
  valueOf,
} from './attributes.js';
import { malformed, outOfOrder, ScramError } from './error.js';
import {
  decodeBase64,
  decodeKey,
  hmac,
  randomNonce,
  sameBytes,
  sha256,
  xorInto,
} from './primitives.js';
import type { Password } from './saslprep.js';
import { checkSalting, deriveKeys, type Salting, sameSalting, type ScramKeys } from './verifier.js';

/** PBKDF2 cannot be cancelled, so this bounds how long a server can hold one of our threads. */
export const MAX_ITERATIONS = 2_000_000;

export type ClientSecret =
  | { readonly password: Password }
  | { readonly keys: ScramKeys }
  /** For a caller that caches what `deriveKeys` makes of a password. */
  | { readonly derive: (salting: Salting) => Promise<ScramKeys> };

export interface ClientOptions {
  readonly secret: ClientSecret;
  /** The `tls-server-end-point` hash of the server's certificate. With it, PLUS is used if offered. */
  readonly channelBinding?: Uint8Array | undefined;
  /** Refuses to log in without PLUS. */
  readonly requireChannelBinding?: boolean;
  /** For `n=`, which PostgreSQL ignores. */
  readonly user?: string;
  readonly maxIterations?: number;
  /** For known-answer tests. */
  readonly nonce?: string;
}

type State =
  | { readonly next: 'start' | 'nothing' }
  | { readonly next: 'respond'; binding: string; nonce: string; firstBare: string }
  | { readonly next: 'finish'; signature: Buffer; keys: ScramKeys };

const ENDED: State = { next: 'nothing' };

/** Logs in to one server. The login counts only once `finish` has returned. */
export class ClientExchange {
  readonly #options: ClientOptions;
  #state: State = { next: 'start' };

  constructor(options: ClientOptions) {
    this.#options = options;
  }

  start(offered: readonly string[]): { mechanism: Mechanism; clientFirst: Buffer } {
    if (this.#take().next !== 'start') throw outOfOrder('start');
    const {
      channelBinding,
      requireChannelBinding,
      user = '',
      nonce = randomNonce(),
    } = this.#options;
    const bindingData = offered.includes(SCRAM_SHA_256_PLUS) ? channelBinding : undefined;
    if (!bindingData && requireChannelBinding) {
      throw new ScramError('channel-binding', 'channel binding is required but not available');
    }
    if (!bindingData && !offered.includes(SCRAM_SHA_256)) {
      throw new ScramError('unsupported', 'the server offers no SASL mechanism that we support');
    }
    // Never "y": a server behind a TLS terminator may offer no PLUS and still reject that flag.
    const header = bindingData ? `${BINDING_FLAG},,` : 'n,,';
    const name = Buffer.from(user.replaceAll('=', '=3D').replaceAll(',', '=2C')).toString('latin1');
    const firstBare = `n=${name},r=${nonce}`;
    this.#state = { next: 'respond', binding: bindingValue(header, bindingData), nonce, firstBare };
    return {
      mechanism: bindingData ? SCRAM_SHA_256_PLUS : SCRAM_SHA_256,
      clientFirst: encodeMessage(header + firstBare),
    };
  }

  /** Returns client-final-message. Keys made for another salt fail here, before any proof is sent. */
  async respond(serverFirst: Uint8Array): Promise<Buffer> {
    const state = this.#take();
    if (state.next !== 'respond') throw outOfOrder('respond');

    const text = decodeMessage(serverFirst);
    const [nonceField, saltField, iterationsField, ...extensions] = text.split(',');
    const nonce = nonceOf(nonceField);
    if (nonce.length <= state.nonce.length || !nonce.startsWith(state.nonce)) {
      throw malformed("The server's nonce does not extend ours.");
    }
    const salt = decodeBase64(valueOf(saltField, 's'));
    if (!salt) throw malformed('The salt is not base64.');
    const iterations = valueOf(iterationsField, 'i');
    if (!/^[1-9]\d{0,15}$/.test(iterations)) throw malformed('Invalid iteration count.');
    skipExtensions(extensions);

    const keys = await this.#keysFor({ iterations: Number(iterations), salt });
    const withoutProof = `c=${state.binding},r=${nonce}`;
    const authMessage = `${state.firstBare},${text},${withoutProof}`;
    const proof = xorInto(hmac(sha256(keys.clientKey), authMessage), keys.clientKey);
    this.#state = { next: 'finish', signature: hmac(keys.serverKey, authMessage), keys };
    return encodeMessage(`${withoutProof},p=${proof.toString('base64')}`);
  }

  /** Checks that the server holds the verifier. Returns the keys, which spare the next login PBKDF2. */
  finish(serverFinal: Uint8Array): ScramKeys {
    const state = this.#take();
    if (state.next !== 'finish') throw outOfOrder('finish');

    const [first, ...extensions] = decodeMessage(serverFinal).split(',');
    if (first?.startsWith('e=')) {
      throw new ScramError('invalid-proof', 'the server refused the SCRAM proof');
    }
    const signature = decodeKey(valueOf(first, 'v'));
    skipExtensions(extensions);
    if (!signature || !sameBytes(signature, state.signature)) {
      throw new ScramError('invalid-signature', "the server's SCRAM signature is wrong");
    }
    return state.keys;
  }

  /** A step that throws leaves the exchange ended. */
  #take(): State {
    const state = this.#state;
    this.#state = ENDED;
    return state;
  }

  #keysFor(salting: Salting): ScramKeys | Promise<ScramKeys> {
    const { secret, maxIterations = MAX_ITERATIONS } = this.#options;
    if ('keys' in secret) {
      if (sameSalting(secret.keys, salting)) return secret.keys;
      throw new ScramError(
        'key-mismatch',
        "the server's SCRAM verifier differs from the one that the keys belong to",
      );
    }
    if (salting.iterations > maxIterations) {
      throw new ScramError(
        'unsafe-parameters',
        `the server asks for ${salting.iterations} SCRAM iterations, and the most allowed is ${maxIterations}`,
      );
    }
    checkSalting(salting);
    return 'derive' in secret ? secret.derive(salting) : deriveKeys(secret.password, salting);
  }
}
