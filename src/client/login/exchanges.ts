import { randomBytes, timingSafeEqual } from 'node:crypto';
import { NO_BYTES } from '../../base/bytes.js';
import { Refusal } from '../../base/refusal.js';
import { AuthRequest, Frontend, Reply } from '../../protocol/codes.js';
import { md5Response } from '../../protocol/md5.js';
import { FieldReader, int32, message } from '../../protocol/message.js';
import {
  MAX_MESSAGE_BYTES,
  type ProvenLogin,
  SCRAM_SHA_256_PLUS,
  ScramError,
  ServerExchange,
  type Verifier,
} from '../../scram/index.js';
import type { Attempt } from './attempt.js';
import { passwordFailed } from './refusals.js';

const MAX_PASSWORD_MESSAGE_BYTES = 65_535;
const MD5_SALT_BYTES = 4;
const MD5 = int32(AuthRequest.Md5);
const SASL = int32(AuthRequest.Sasl);
const SASL_CONTINUE = int32(AuthRequest.SaslContinue);
const SASL_FINAL = int32(AuthRequest.SaslFinal);

export const AUTHENTICATION_OK = message(Reply.Authentication, int32(AuthRequest.Ok));

/** The messages of a SCRAM login. The verifier is needed only from the second step on. */
export class ScramDialogue {
  private readonly exchange: ServerExchange;
  private mechanism = '';
  private clientFirst = NO_BYTES;

  constructor(private readonly attempt: Attempt) {
    this.exchange = new ServerExchange({ channelBinding: attempt.tls?.channelBinding });
    attempt.method = 'scram-sha-256';
  }

  async offer(): Promise<void> {
    const { attempt, exchange } = this;
    attempt.send(message(Reply.Authentication, SASL, ...exchange.mechanisms, ''));
    const fields = new FieldReader(await this.read());
    this.mechanism = fields.string();
    if (!exchange.mechanisms.some((offered) => offered === this.mechanism)) {
      throw new Refusal('08P01', 'client selected an invalid SASL authentication mechanism');
    }
    if (this.mechanism === SCRAM_SHA_256_PLUS) attempt.method = 'scram-sha-256-plus';

    const length = fields.int32();
    if (length !== -1) this.clientFirst = fields.bytes(length);
    if (fields.remaining > 0) throw new Refusal('08P01', 'invalid message format');
    if (length === -1) {
      attempt.send(message(Reply.Authentication, SASL_CONTINUE));
      this.clientFirst = await this.read();
    }
  }

  /** Resolves to undefined for a wrong proof. Nothing that tells the verdict is sent or queued. */
  async challenge(verifier: Verifier): Promise<ProvenLogin | undefined> {
    try {
      const serverFirst = this.exchange.start(this.mechanism, this.clientFirst, verifier);
      this.attempt.send(message(Reply.Authentication, SASL_CONTINUE, serverFirst));
      return this.exchange.finish(await this.read());
    } catch (error) {
      if (!(error instanceof ScramError)) throw error;
      if (error.failure === 'invalid-proof') return undefined;
      throw new Refusal(error.sqlState, error.message, {
        detail: error.detail,
        operatorNote:
          error.failure === 'channel-binding'
            ? 'something between the client and scrampool ends TLS or alters the login'
            : undefined,
      });
    }
  }

  private read(): Promise<Buffer> {
    return readResponse(this.attempt, 'SASL', MAX_MESSAGE_BYTES);
  }
}

export function saslFinal({ serverFinal }: ProvenLogin): Buffer {
  return message(Reply.Authentication, SASL_FINAL, serverFinal);
}

/** Whether the client knows the stored hash, which is `md5` and 32 hexadecimal digits. */
export async function challengeMd5(attempt: Attempt, hash: string): Promise<boolean> {
  attempt.method = 'md5';
  const salt = randomBytes(MD5_SALT_BYTES);
  attempt.send(message(Reply.Authentication, MD5, salt));
  const response = await readResponse(attempt, 'password', MAX_PASSWORD_MESSAGE_BYTES);
  if (response.length === 0 || response.indexOf(0) !== response.length - 1) {
    throw new Refusal('08P01', 'invalid password packet size');
  }
  if (response.length === 1) throw new Refusal('28P01', 'empty password returned by client');
  const expected = Buffer.from(`${md5Response(hash, salt)}\0`);
  return response.length === expected.length && timingSafeEqual(response, expected);
}

/** The limit counts the length field, as PostgreSQL's does. */
async function readResponse(attempt: Attempt, what: string, limit: number): Promise<Buffer> {
  const header = await attempt.reader.read(5);
  if (header[0] !== Frontend.Password) {
    throw new Refusal('08P01', `expected ${what} response, got message type ${header[0]}`);
  }
  const length = header.readInt32BE(1);
  if (length < 4 || length > limit) {
    const note = `the client's ${what} response claims ${length} bytes, and the limit is ${limit}`;
    throw passwordFailed(attempt.names!.user, note);
  }
  return attempt.reader.read(length - 4);
}
