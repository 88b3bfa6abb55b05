// The server's side of SCRAM-SHA-256: `ServerExchange.start`, then `finish`, which recovers the client's key.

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
import { decodeKey, hmac, randomNonce, sameBytes, sha256, xorInto } from './primitives.js';
import type { ScramKeys, Verifier } from './verifier.js';

export interface ServerOptions {
  /** The `tls-server-end-point` hash of our certificate. With it, PLUS is offered. */
  readonly channelBinding?: Uint8Array | undefined;
  /** Our part of the nonce, for known-answer tests. */
  readonly nonce?: string;
}

export interface ProvenLogin {
  readonly keys: ScramKeys;
  readonly serverFinal: Buffer;
  readonly mechanism: Mechanism;
}

interface AwaitingProof {
  readonly verifier: Verifier;
  readonly mechanism: Mechanism;
  readonly binding: string;
  readonly nonce: string;
  /** The part of AuthMessage that is known so far. */
  readonly transcript: string;
}

const PLAIN_ONLY: readonly Mechanism[] = [SCRAM_SHA_256];
const PLUS_FIRST: readonly Mechanism[] = [SCRAM_SHA_256_PLUS, SCRAM_SHA_256];

/** Checks one client's login. A step that throws ends the exchange. */
export class ServerExchange {
  readonly mechanisms: readonly Mechanism[];
  readonly #options: ServerOptions;
  #state: 'new' | AwaitingProof | 'ended' = 'new';

  constructor(options: ServerOptions = {}) {
    this.#options = options;
    this.mechanisms = options.channelBinding ? PLUS_FIRST : PLAIN_ONLY;
  }

  /** Returns server-first-message. The caller names the role by its choice of verifier: `n=` is ignored. */
  start(selected: string, clientFirst: Uint8Array, verifier: Verifier): Buffer {
    const state = this.#state;
    this.#state = 'ended';
    if (state !== 'new') throw outOfOrder('start');

    const mechanism = this.mechanisms.find((offered) => offered === selected);
    if (!mechanism) {
      throw new ScramError('malformed', 'client selected an invalid SASL authentication mechanism');
    }
    const bound = mechanism === SCRAM_SHA_256_PLUS;
    const text = decodeMessage(clientFirst);
    const [flag = '', identity, name, clientNonce, ...extensions] = text.split(',');
    this.#checkFlag(flag, bound);
    if (identity?.startsWith('a')) {
      throw unsupported('client uses authorization identity, but it is not supported');
    }
    if (identity !== '') throw malformed('Unexpected attribute in client-first-message.');
    if (name?.startsWith('m')) throw unsupported('client requires an unsupported SCRAM extension');
    valueOf(name, 'n');
    const nonce = nonceOf(clientNonce) + (this.#options.nonce ?? randomNonce());
    skipExtensions(extensions);

    const header = `${flag},,`;
    const serverFirst = `r=${nonce},s=${verifier.salt.toString('base64')},i=${verifier.iterations}`;
    this.#state = {
      verifier,
      mechanism,
      binding: bindingValue(header, bound ? this.#options.channelBinding : undefined),
      nonce,
      transcript: `${text.slice(header.length)},${serverFirst},`,
    };
    return encodeMessage(serverFirst);
  }

  /** Yields the client's keys, and only for a valid proof. */
  finish(clientFinal: Uint8Array): ProvenLogin {
    const state = this.#state;
    this.#state = 'ended';
    if (typeof state === 'string') throw outOfOrder('finish');

    const text = decodeMessage(clientFinal);
    const [binding, nonce, ...rest] = text.split(',');
    if (valueOf(binding, 'c') !== state.binding) {
      throw state.mechanism === SCRAM_SHA_256_PLUS
        ? new ScramError('channel-binding', 'SCRAM channel binding check failed')
        : new ScramError(
            'malformed',
            'unexpected SCRAM channel-binding attribute in client-final-message',
          );
    }
    if (valueOf(nonce, 'r') !== state.nonce) {
      throw new ScramError('malformed', 'invalid SCRAM response', 'Nonce does not match.');
    }
    const proof = decodeKey(valueOf(rest.pop(), 'p'));
    if (!proof) throw malformed('Malformed proof in client-final-message.');
    skipExtensions(rest);
    if (rest.some((attribute) => attribute.startsWith('p'))) {
      throw malformed('Garbage found at the end of client-final-message.');
    }

    const { iterations, salt, storedKey, serverKey } = state.verifier;
    const authMessage = state.transcript + text.slice(0, text.lastIndexOf(','));
    // The key lands in the digest's own memory; the proof is a slice of Node's shared pool.
    const clientKey = xorInto(hmac(storedKey, authMessage), proof);
    if (!sameBytes(sha256(clientKey), storedKey)) {
      throw new ScramError('invalid-proof', 'the SCRAM proof is wrong');
    }
    return {
      keys: { iterations, salt, clientKey, serverKey },
      serverFinal: encodeMessage(`v=${hmac(serverKey, authMessage).toString('base64')}`),
      mechanism: state.mechanism,
    };
  }

  #checkFlag(flag: string, bound: boolean): void {
    if (flag.startsWith('p=')) {
      if (!bound) throw malformed('The client selected SCRAM-SHA-256 but sent channel binding.');
      if (flag !== BINDING_FLAG) {
        throw new ScramError('malformed', 'unsupported SCRAM channel-binding type');
      }
    } else if (flag !== 'n' && flag !== 'y') {
      throw malformed('Unexpected channel-binding flag.');
    } else if (bound) {
      throw malformed('The client selected SCRAM-SHA-256-PLUS but sent no channel binding.');
    } else if (flag === 'y' && this.#options.channelBinding) {
      throw new ScramError(
        'channel-binding',
        'SCRAM channel binding negotiation error',
        'The client supports channel binding and was told that this server does not, but it does.',
      );
    }
  }
}

function unsupported(message: string): ScramError {
  return new ScramError('unsupported', message);
}
