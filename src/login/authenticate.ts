// Finds out whether a client is who it says. `Authentication.run` finds the HBA rule, looks the role
// up, and runs the exchange that the rule calls for: SCRAM, MD5, or the password for `auth.learn`.

import { randomBytes, timingSafeEqual } from 'node:crypto';
import type { Credential } from '../auth/credential.js';
import type { Credentials } from '../auth/credentials.js';
import { noSuchRole, passwordFailed } from '../auth/errors.js';
import type { HbaClient, HbaDecision } from '../auth/hba/rules.js';
import { SourceFailure } from '../auth/sources/source.js';
import type { Throttle, ThrottleKey } from '../auth/throttle.js';
import { NO_BYTES } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { causeOf, PgError } from '../base/errors.js';
import type { ResolvedDatabase } from '../config/model.js';
import { LinkClosedError } from '../net/reader.js';
import { AuthRequest, Frontend, Reply } from '../protocol/codes.js';
import { md5Response } from '../protocol/md5.js';
import { FieldReader, int32, message } from '../protocol/message.js';
import type { Replication } from '../protocol/startup-packet.js';
import {
  MAX_MESSAGE_BYTES,
  SCRAM_SHA_256_PLUS,
  ScramError,
  ServerExchange,
  unprovableVerifier,
  type ProvenLogin,
  type Verifier,
} from '../scram/index.js';
import type { ServerSecret } from '../server/secret.js';
import {
  cannotLearnInClear,
  certificateFailed,
  noRule,
  passwordWithheld,
  rejected,
  tlsRequired,
  unusableRule,
} from './errors.js';
import { takeTurnAfterWait, type LoginAttempt } from './handshake.js';

const MAX_PASSWORD_MESSAGE_BYTES = 65_535;
/** Thousands of logins may wait with a password each. */
export const MAX_LEARNED_PASSWORD_BYTES = 4096;
const MD5_SALT_BYTES = 4;
const MD5 = int32(AuthRequest.Md5);
const CLEARTEXT = int32(AuthRequest.Cleartext);
const SASL = int32(AuthRequest.Sasl);
const SASL_CONTINUE = int32(AuthRequest.SaslContinue);
const SASL_FINAL = int32(AuthRequest.SaslFinal);

export const AUTHENTICATION_OK = message(Reply.Authentication, int32(AuthRequest.Ok));

/** The messages of a SCRAM login. The verifier is needed only from the second step on. */
export class ScramMessages {
  private readonly exchange: ServerExchange;
  private mechanism = '';
  private clientFirst = NO_BYTES;

  constructor(private readonly attempt: LoginAttempt) {
    this.exchange = new ServerExchange({ channelBinding: attempt.tls?.channelBinding });
    attempt.noteMethod('scram-sha-256');
  }

  async offer(): Promise<void> {
    const { attempt, exchange } = this;
    attempt.send(message(Reply.Authentication, SASL, ...exchange.mechanisms, ''));
    const fields = new FieldReader(await this.read());
    this.mechanism = fields.string();
    if (!exchange.mechanisms.some((offered) => offered === this.mechanism)) {
      throw new PgError('08P01', 'client selected an invalid SASL authentication mechanism');
    }
    if (this.mechanism === SCRAM_SHA_256_PLUS) attempt.noteMethod('scram-sha-256-plus');

    const length = fields.int32();
    if (length !== -1) this.clientFirst = fields.bytes(length);
    if (fields.remaining > 0) throw new PgError('08P01', 'invalid message format');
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
      throw new PgError(error.sqlState, error.message, {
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
export async function challengeMd5(attempt: LoginAttempt, hash: string): Promise<boolean> {
  attempt.noteMethod('md5');
  const salt = randomBytes(MD5_SALT_BYTES);
  attempt.send(message(Reply.Authentication, MD5, salt));
  const response = await readPassword(attempt, MAX_PASSWORD_MESSAGE_BYTES);
  const expected = Buffer.from(md5Response(hash, salt));
  return response.length === expected.length && timingSafeEqual(response, expected);
}

async function askForPassword(attempt: LoginAttempt, user: string): Promise<Buffer> {
  attempt.noteMethod('password');
  attempt.send(message(Reply.Authentication, CLEARTEXT));
  const first = await attempt.reader.peek(1).catch((error: unknown) => {
    if (!(error instanceof LinkClosedError)) throw error;
  });
  if (!first || first[0] === Frontend.Terminate) throw passwordWithheld(user);
  return readPassword(attempt, MAX_LEARNED_PASSWORD_BYTES + 5);
}

async function readPassword(attempt: LoginAttempt, limit: number): Promise<Buffer> {
  const response = await readResponse(attempt, 'password', limit);
  if (response.length === 0 || response.indexOf(0) !== response.length - 1) {
    throw new PgError('08P01', 'invalid password packet size');
  }
  if (response.length === 1) throw new PgError('28P01', 'empty password returned by client');
  return response.subarray(0, -1);
}

/** The limit counts the length field, as PostgreSQL's does. */
async function readResponse(attempt: LoginAttempt, what: string, limit: number): Promise<Buffer> {
  const { reader } = attempt;
  const header = await reader.read(5);
  if (header[0] !== Frontend.Password) {
    throw new PgError('08P01', `expected ${what} response, got message type ${header[0]}`);
  }
  const length = header.readInt32BE(1);
  if (length < 4 || length > limit) {
    const note = `the client's ${what} response claims ${length} bytes, and the limit is ${limit}`;
    throw passwordFailed(attempt.names!.user, note);
  }
  return reader.read(length - 4);
}

const SLOW_LOOKUP_MS = 500;

export interface LoginRequest extends HbaClient {
  /** False if the name's bytes are not UTF-8, so that `user` is only a likeness. */
  readonly userIsText: boolean;
  readonly replication: Replication;
  /** Undefined for the console, and for a name that the configuration lacks. */
  readonly resolved: ResolvedDatabase | undefined;
}

export interface Identity {
  readonly credential: Credential;
  readonly secret: ServerSecret | undefined;
}

/** What a right proof yields: the secret for the server, and a last message for the client. */
interface ProofResult {
  readonly secret?: ServerSecret;
  readonly final?: Buffer;
}

/** Finds out whether one client is who it says, by the method that its HBA rule names. */
export class Authentication {
  private readonly claim: ThrottleKey;
  /** Set from the lookup until the verdict. */
  private unproven = false;
  private lookupBegun = false;
  /** A lookup was slow, or gave no answer. If the client leaves then, it is not trying names. */
  private keptWaiting = false;

  constructor(
    private readonly attempt: LoginAttempt,
    private readonly request: LoginRequest,
    private readonly credentials: Credentials,
    private readonly throttle: Throttle,
  ) {
    this.claim = { network: attempt.origin, role: request.user };
  }

  /** Leaves AuthenticationOk queued. */
  async run(): Promise<Identity> {
    const first = this.findRule();
    try {
      const rule = first.needsGroups ? await this.findRuleByGroups() : first;
      const passwordless = rule.method === 'trust' || rule.method === 'cert';
      const identity = await (passwordless ? this.withoutPassword(rule) : this.byPassword(rule));
      // A client may hold its login open, and must not get in on a membership that it has since lost.
      if (first.needsGroups && (await this.findRuleByGroups()) !== rule) {
        throw unusableRule(this.request, "the role's memberships changed during the login");
      }
      this.throttle.record(this.claim, 'proven');
      this.attempt.queue(AUTHENTICATION_OK);
      return identity;
    } catch (error) {
      if (this.unproven && !this.keptWaiting) this.throttle.record(this.claim, 'abandoned');
      throw error;
    }
  }

  private findRule(groups?: ReadonlySet<string>): HbaDecision {
    const { attempt, request } = this;
    const { config, rules } = attempt.settings;
    if (config.listen.tls?.mode === 'require' && !request.tls && request.address !== 'unix') {
      throw tlsRequired(request);
    }
    const rule = rules.decide(request, groups);
    if (!rule) throw noRule(request);
    attempt.noteRule(rule.source);
    if (rule.needsGroups) return rule;
    if (rule.unsupported) throw unusableRule(request, rule.unsupported);
    if (rule.method === 'reject') throw rejected(request);
    const always = config.listen.tls?.require_client_cert && request.address !== 'unix';
    if ((always || rule.clientcert) && !attempt.tls?.peer) {
      throw new PgError('28000', 'connection requires a valid client certificate');
    }
    return rule;
  }

  private async findRuleByGroups(): Promise<HbaDecision> {
    const { attempt, request } = this;
    const unreadable = (cause: string): PgError =>
      unusableRule(request, "the role's memberships could not be read", cause);
    await this.beginLookup();
    const groups = await this.timed(
      this.credentials.groupsOf(request.resolved, request.user, attempt),
    ).catch((error: unknown) => {
      const lasting = error instanceof SourceFailure && error.kind === 'refused';
      throw lasting ? unreadable(causeOf(error)) : error;
    });
    if (!groups)
      throw unreadable('+group and samerole need auth.query on the server of this database');
    return this.findRule(groups);
  }

  private async withoutPassword(rule: HbaDecision): Promise<Identity> {
    const { user, userIsText } = this.request;
    this.attempt.noteMethod(rule.method === 'cert' ? 'cert' : 'trust');
    const mismatch = this.certificateMismatch(rule);
    if (mismatch) throw certificateFailed(rule.method, user, mismatch);
    if (!userIsText) throw noSuchRole(user);
    const credential = await this.lookUp();
    const known = credential.source !== undefined && credential.source !== 'learn';
    if (!known && this.attempt.settings.config.auth.known_roles_only) {
      throw noSuchRole(
        user,
        'no credential source knows this role, and auth.known_roles_only is on',
      );
    }
    return { credential, secret: undefined };
  }

  private async byPassword(rule: HbaDecision): Promise<Identity> {
    const { attempt, request, claim, throttle } = this;
    const mismatch = this.certificateMismatch(rule);
    // With either of these, the role decides which request the client is sent.
    const lookUpFirst = rule.method === 'md5' || attempt.settings.config.auth.learn;
    let credential = lookUpFirst ? await this.lookUp() : undefined;
    if (credential?.learnable && !mismatch) return this.byLearning(credential);
    let proven: ProofResult | undefined;
    if (rule.method === 'md5' && credential?.secret?.kind === 'md5') {
      const { secret } = credential;
      if (await challengeMd5(attempt, secret.hash)) proven = { secret };
    } else {
      const scram = new ScramMessages(attempt);
      // A client without a password leaves here, as psql does before it prompts, and costs no lookup.
      await scram.offer();
      credential ??= await this.lookUp();
      proven = await proveByScram(scram, credential);
    }

    const penalty = throttle.beforeVerdict(claim);
    this.unproven = false;
    // The failure is counted before the wait, so that hanging up does not avoid the count.
    if (!proven || mismatch) throttle.record(claim, 'failed');
    if (penalty) await attempt.serve(penalty);
    if (!proven) this.credentials.doubt(request.resolved, request.user);
    if (!proven || mismatch) {
      const wrong = attempt.method === 'md5' ? undefined : credential.operatorNote;
      throw passwordFailed(request.user, mismatch ?? wrong ?? wrongPassword(credential));
    }
    if (proven.final) attempt.queue(proven.final);
    return { credential, secret: proven.secret };
  }

  private async byLearning(unlearned: Credential): Promise<Identity> {
    const { attempt, request, claim, throttle } = this;
    if (!attempt.confidential) throw cannotLearnInClear(request.user);
    const password = await askForPassword(attempt, request.user);
    let learned;
    // A guess waits before it reaches PostgreSQL, and not only before its verdict.
    const earlyPenalty = throttle.beforeVerdict(claim);
    try {
      if (earlyPenalty) await attempt.serve(earlyPenalty);
      learned = await this.credentials.learn(request.resolved, unlearned, password, attempt);
    } finally {
      password.fill(0);
    }
    const penalty = earlyPenalty ? undefined : throttle.beforeVerdict(claim);
    this.unproven = false;
    if ('problem' in learned) throttle.record(claim, 'failed');
    if (penalty) await attempt.serve(penalty);
    if ('problem' in learned) throw passwordFailed(request.user, learned.problem);
    return learned;
  }

  /** A login waits out its penalty once, however many lookups it needs. */
  private async beginLookup(): Promise<void> {
    if (this.lookupBegun) return;
    this.lookupBegun = true;
    const penalty = this.throttle.beforeLookup(this.claim);
    if (penalty) await this.attempt.serve(penalty);
    this.unproven = true;
  }

  private async timed<T>(lookup: Promise<T>): Promise<T> {
    const { keptWaiting } = this;
    const askedAt = now();
    this.keptWaiting = true;
    const answer = await lookup;
    await takeTurnAfterWait(askedAt);
    this.keptWaiting = keptWaiting || now() - askedAt >= SLOW_LOOKUP_MS;
    return answer;
  }

  private async lookUp(): Promise<Credential> {
    const { attempt, request } = this;
    await this.beginLookup();
    const found = await this.timed(
      this.credentials.lookup(request.resolved, request.user, attempt),
    );
    if (request.userIsText) return found;
    return {
      ...found,
      secret: undefined,
      learnable: false,
      verifier: unprovableVerifier(found.verifier),
      operatorNote: "the role's name is not valid UTF-8",
    };
  }

  /** Why the client's certificate does not stand for the role, if the rule asks that it does. */
  private certificateMismatch(rule: HbaDecision): string | undefined {
    if (rule.clientcert !== 'verify-full') return undefined;
    const { settings, tls } = this.attempt;
    const name = rule.clientname === 'DN' ? tls?.peer?.distinguishedName : tls?.peer?.commonName;
    if (!name) return "the client's certificate has no name";
    if (settings.rules.certifies(rule, name, this.request.user)) return undefined;
    return rule.map === undefined
      ? `the certificate is for "${name}"; to use it for another role, give the rule a map`
      : `the map "${rule.map}" in auth.ident_file does not let "${name}" be this role`;
  }
}

async function proveByScram(
  scram: ScramMessages,
  { verifier, secret }: Credential,
): Promise<ProofResult | undefined> {
  const proven = await scram.challenge(verifier);
  if (!proven) return undefined;
  return {
    // A verifier that we made from a password has a salt that no server knows.
    secret: secret?.kind === 'password' ? secret : { kind: 'keys', keys: proven.keys },
    final: saslFinal(proven),
  };
}

function wrongPassword({ source }: Credential): string {
  const place = source === undefined ? 'its source' : `auth.${source}`;
  return `the password does not match the role's secret in ${place}`;
}
