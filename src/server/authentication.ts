// Our side of a server's authentication requests. `ServerAuthentication.answer` takes each request in
// turn, for trust, MD5, SCRAM or a password in clear.

import { toByteString } from '../base/bytes.js';
import type { ServerTls } from '../config/model.js';
import type { ServerTlsSession } from '../net/tls-connect.js';
import { AuthRequest, Frontend } from '../protocol/codes.js';
import { md5Hash, md5Response } from '../protocol/md5.js';
import { FieldReader, int32, message } from '../protocol/message.js';
import {
  ClientExchange,
  MAX_MESSAGE_BYTES,
  SCRAM_SHA_256,
  SCRAM_SHA_256_PLUS,
  ScramError,
  type ScramKeys,
} from '../scram/index.js';
import { keyMismatch, noSecret, tlsFailure, violation, type ServerFailure } from './failure.js';
import { KeyDerivations, type DerivedSecret, type ServerSecret } from './secret.js';

const configuredPasswords = new KeyDerivations(10 * 60_000);

const INSTEAD_OF_SCRAM: Readonly<Record<number, string>> = {
  [AuthRequest.Ok]: 'trusts the proxy',
  [AuthRequest.Md5]: 'asks for MD5',
  [AuthRequest.Cleartext]: 'asks for the password in clear',
};

export interface AuthenticationOptions {
  readonly user: string;
  readonly secret: ServerSecret | DerivedSecret;
  readonly scramOnly?: boolean;
  readonly tls: ServerTlsSession | undefined;
  readonly channelBinding: ServerTls['channel_binding'];
}

type State =
  | { readonly awaits: 'method' | 'ok' | 'nothing' }
  | { readonly awaits: 'challenge' | 'signature'; readonly exchange: ClientExchange };

/** Follows one method, in order, to its end. */
export class ServerAuthentication {
  /** Whether the login is tied to the server's certificate. */
  bound = false;
  /** Set once the server's SCRAM signature has been checked. */
  keys: ScramKeys | undefined;
  private state: State = { awaits: 'method' };

  constructor(private readonly options: AuthenticationOptions) {}

  get done(): boolean {
    return this.state.awaits === 'nothing';
  }

  /** Takes the body of an Authentication message, and returns the message to send, if any. */
  async answer(body: Buffer): Promise<Buffer | undefined> {
    try {
      return await this.step(new FieldReader(body));
    } catch (error) {
      throw error instanceof ScramError ? this.explain(error) : error;
    }
  }

  private async step(fields: FieldReader): Promise<Buffer | undefined> {
    const request = fields.int32();
    const state = this.state;
    if (fields.remaining > MAX_MESSAGE_BYTES) {
      throw violation(`the server's authentication request exceeds ${MAX_MESSAGE_BYTES} bytes`);
    }
    if (state.awaits === 'method') return this.begin(request, fields);
    if (state.awaits === 'challenge' && request === AuthRequest.SaslContinue) {
      const proof = await state.exchange.respond(fields.bytes(fields.remaining));
      this.state = { awaits: 'signature', exchange: state.exchange };
      return message(Frontend.Password, proof);
    }
    if (state.awaits === 'signature' && request === AuthRequest.SaslFinal) {
      this.keys = state.exchange.finish(fields.bytes(fields.remaining));
      this.state = { awaits: 'ok' };
      return undefined;
    }
    if (request !== AuthRequest.Ok || this.done) {
      throw violation(`the server sent authentication request ${request} out of order`);
    }
    if (state.awaits !== 'ok') {
      throw violation('the server skipped the end of the SCRAM exchange, where it proves itself');
    }
    this.state = { awaits: 'nothing' };
    return undefined;
  }

  private begin(request: number, fields: FieldReader): Buffer | undefined {
    if (request === AuthRequest.Sasl) return this.beginScram(fields);
    if (this.options.scramOnly) {
      const method = INSTEAD_OF_SCRAM[request] ?? `asks for method ${request}`;
      throw noSecret(
        `the server ${method}, and only SCRAM teaches a verifier: use scram-sha-256 in its pg_hba.conf, and set the role's password with password_encryption = scram-sha-256`,
      );
    }
    if (this.options.channelBinding === 'require') {
      throw tlsFailure('tls.channel_binding is require, but the server does not ask for SCRAM');
    }
    this.state = { awaits: request === AuthRequest.Ok ? 'nothing' : 'ok' };
    switch (request) {
      case AuthRequest.Ok:
        return undefined;
      case AuthRequest.Md5:
        return message(Frontend.Password, md5Response(this.storedHash(), fields.bytes(4)));
      case AuthRequest.Cleartext:
        return message(Frontend.Password, toByteString(this.cleartext()));
      default:
        throw noSecret(`the server asks for GSSAPI, SSPI or an unknown method (code ${request})`);
    }
  }

  private beginScram(fields: FieldReader): Buffer {
    const { secret, tls, channelBinding } = this.options;
    const offered = mechanismsIn(fields);
    if (!offered.some((name) => name === SCRAM_SHA_256 || name === SCRAM_SHA_256_PLUS)) {
      throw noSecret(
        'the server offers no SASL mechanism that we support, as under oauth: use scram-sha-256 in its pg_hba.conf',
      );
    }
    if (secret.kind === 'none') throw nothingHeld();
    if (secret.kind === 'md5') {
      throw keyMismatch(
        'we hold an MD5 hash, but the server asks for SCRAM: the role has a verifier there, or pg_hba.conf allows no md5',
      );
    }
    const exchange = new ClientExchange({
      secret:
        secret.kind === 'password'
          ? { derive: (salting) => configuredPasswords.keysOf(secret.password, salting) }
          : secret,
      channelBinding: channelBinding === 'disable' ? undefined : tls?.channelBinding,
      requireChannelBinding: channelBinding === 'require',
    });
    const { mechanism, clientFirst } = exchange.start(offered);
    this.bound = mechanism === SCRAM_SHA_256_PLUS;
    this.state = { awaits: 'challenge', exchange };
    return message(Frontend.Password, mechanism, int32(clientFirst.length), clientFirst);
  }

  private storedHash(): string {
    const { secret, user } = this.options;
    if (secret.kind === 'md5') return secret.hash;
    if (secret.kind === 'password') return md5Hash(secret.password, user);
    if (secret.kind === 'none') throw nothingHeld();
    throw keyMismatch(
      'we hold SCRAM keys, but the server asks for MD5: give the role the same verifier there',
    );
  }

  private cleartext(): string {
    const { secret, tls } = this.options;
    if (secret.kind === 'none') throw nothingHeld();
    if (secret.kind !== 'password') {
      throw noSecret(
        'the server asks for the password in clear, which we never see: use scram-sha-256 in its pg_hba.conf',
      );
    }
    if (!tls?.verified) {
      throw noSecret(
        'the server asks for the password in clear, which we send only over verified TLS: set tls.ca_file, or use scram-sha-256 in its pg_hba.conf',
      );
    }
    return secret.password;
  }

  private explain(error: ScramError): ServerFailure {
    switch (error.failure) {
      case 'key-mismatch':
        return keyMismatch(
          `the server's verifier for role "${this.options.user}" differs from the one that our keys belong to: its password was set again or has expired, the role is gone, or the verifier file, the lookup or scram_keys holds another salt`,
        );
      case 'channel-binding':
        return tlsFailure(
          'tls.channel_binding is require, but SCRAM-SHA-256-PLUS is not available on this connection',
        );
      default:
        return violation([error.message, error.detail].filter(Boolean).join(': '), error);
    }
  }
}

/** Reads what follows the code of an AuthenticationSASL. */
export function mechanismsIn(fields: FieldReader): string[] {
  const names = [];
  for (let name = fields.string(); name !== ''; name = fields.string()) names.push(name);
  return names;
}

function nothingHeld(): ServerFailure {
  return noSecret(
    'the server asks for a password, and none is configured for this role: set password_file or scram_keys',
  );
}
