// `auth.http`. `HttpSource.find` asks the service about one role.

import { z } from 'zod';
import { messageOf } from '../../base/errors.js';
import { ConfigError } from '../../config/error.js';
import { readFileOf } from '../../config/load.js';
import type { AuthConfig } from '../../config/model.js';
import { readSecret, SourceFailure, type CredentialSource, type RoleRecord } from './source.js';

const MAX_ANSWER_BYTES = 64 << 10;
const MAX_TOKEN_BYTES = 1 << 20;

const answerSchema = z.object({
  verifier: z.string().nullable(),
  can_login: z.boolean().nullish(),
  valid_until: z.iso.datetime({ offset: true }).nullish(),
});

export function loadToken(path: string): string {
  const token = readFileOf('auth.http.token_file', path, MAX_TOKEN_BYTES).trim();
  // fetch would quote a bad header value in its error.
  if (/^[\x21-\x7e]+$/.test(token)) return token;
  throw new ConfigError(`auth.http.token_file: ${path} must hold one token of printable ASCII`);
}

/** `auth.http`. The contract is in docs/reference/authentication.md. */
export class HttpSource implements CredentialSource {
  readonly name = 'http';
  readonly timeout: number;

  constructor(
    private readonly settings: NonNullable<AuthConfig['http']>,
    private readonly server: string | undefined,
  ) {
    this.timeout = settings.timeout;
  }

  async find(role: string, signal: AbortSignal): Promise<RoleRecord | undefined> {
    const { status, body } = await this.request(role, signal);
    if (status === 200) return parseAnswer(body);
    if (status === 404) return undefined;
    const passing = status >= 500 || status === 408 || status === 429;
    const fix = status === 401 || status === 403 ? '; check auth.http.token_file' : '';
    throw new SourceFailure(
      passing ? 'unreachable' : 'refused',
      `auth.http answered with status ${status}${fix}`,
    );
  }

  private async request(
    role: string,
    signal: AbortSignal,
  ): Promise<{ status: number; body: string }> {
    const url = new URL(this.settings.url);
    url.searchParams.set('role', role);
    if (this.server !== undefined) url.searchParams.set('server', this.server);
    const headers = { accept: 'application/json', ...this.authorization() };
    try {
      // A redirect could take the token, or the trust that the URL has, somewhere else.
      const response = await fetch(url, { headers, signal, redirect: 'manual' });
      return { status: response.status, body: await readBody(response) };
    } catch (error) {
      if (error instanceof SourceFailure) throw error;
      // The outer error can repeat the URL, which may hold a secret.
      const { cause } = error as { cause?: NodeJS.ErrnoException };
      const reason = signal.aborted
        ? 'no answer within auth.http.timeout'
        : cause?.message || cause?.code || 'the request failed';
      throw new SourceFailure('unreachable', `auth.http is unreachable: ${reason}`);
    }
  }

  private authorization(): Record<string, string> {
    const { token_file } = this.settings;
    try {
      return token_file === undefined ? {} : { authorization: `Bearer ${loadToken(token_file)}` };
    } catch (error) {
      throw new SourceFailure('refused', messageOf(error));
    }
  }
}

/** An error page is read too, so that the connection can be used again, but its size is no fault. */
async function readBody(response: Response): Promise<string> {
  const chunks = [];
  let size = 0;
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    size += chunk.length;
    if (size > MAX_ANSWER_BYTES) {
      if (response.status !== 200) break;
      throw badAnswer(`it is larger than ${MAX_ANSWER_BYTES} bytes`);
    }
    chunks.push(chunk);
  }
  return new TextDecoder().decode(Buffer.concat(chunks));
}

export function parseAnswer(body: string): RoleRecord {
  let json: unknown;
  try {
    json = JSON.parse(body);
  } catch {
    throw badAnswer('it is not JSON');
  }
  const { data, error } = answerSchema.safeParse(json);
  if (!data) {
    const field = error.issues[0]?.path.join('.') || 'verifier';
    throw badAnswer(`"${field}" is missing or has the wrong form`);
  }
  const reading = readSecret(data.verifier);
  if (reading.damaged || reading.secret?.kind === 'password') {
    throw badAnswer('"verifier" is neither a SCRAM verifier nor an MD5 hash');
  }
  return {
    source: 'http',
    ...reading,
    canLogin: data.can_login ?? undefined,
    validUntil: data.valid_until ? Date.parse(data.valid_until) : undefined,
  };
}

function badAnswer(problem: string): SourceFailure {
  return new SourceFailure('refused', `the answer of auth.http is unusable: ${problem}`);
}
