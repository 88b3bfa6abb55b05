// Opens the console for `scrampool top`. `consoleTargetOf` reads a URL and libpq's environment
// variables, and `ConsoleConnection` logs in with the proxy's own client code, so TLS modes and
// channel binding mean what they do in libpq.

import { userInfo } from 'node:os';
import type pg from 'pg';
import pgpass from 'pgpass';
import { untilAborted } from '../base/abort.js';
import { toText } from '../base/bytes.js';
import { causeOf } from '../base/errors.js';
import { isSocketDirectory, type HostAddress } from '../config/address.js';
import { ConfigError } from '../config/error.js';
import type { ServerTls } from '../config/model.js';
import { completeTls, CONSOLE_DATABASES } from '../config/resolve.js';
import { serverTls } from '../config/schema/auth.js';
import { LISTEN_PORT } from '../config/schema/root.js';
import { readLibpqUrl } from '../config/libpq-url.js';
import { closeDriver, connectDriver } from '../server/driver.js';
import { directEndpoint } from '../server/endpoint.js';
import { ServerFailure } from '../server/failure.js';

const ANSWER_MS = 15_000;
const TEXT_OID = 25;

const VARIABLES: Readonly<Record<string, string>> = {
  host: 'PGHOST',
  port: 'PGPORT',
  user: 'PGUSER',
  password: 'PGPASSWORD',
  sslmode: 'PGSSLMODE',
  sslrootcert: 'PGSSLROOTCERT',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  channel_binding: 'PGCHANNELBINDING',
  connect_timeout: 'PGCONNECT_TIMEOUT',
};

export interface ConsoleTarget extends HostAddress {
  readonly user: string;
  readonly database: string;
  readonly password: string | undefined;
  readonly tls: ServerTls;
  readonly connectMs: number;
}

/** A URL that names an application's database leads to the console all the same. */
export function consoleTargetOf(url = 'postgres://', env = process.env): ConsoleTarget {
  const unusable = (reason: string): ConfigError =>
    new ConfigError(`the URL, with the PG variables, is not usable: ${reason}`);
  const defaults = new Map([['port', String(LISTEN_PORT)]]);
  for (const [name, variable] of Object.entries(VARIABLES)) {
    if (env[variable]) defaults.set(name, env[variable]);
  }
  const { values, hosts, tls } = readLibpqUrl(url, unusable, defaults, ['connect_timeout']);
  if (hosts.length > 1) throw unusable('each instance has its own console, so give one host');
  const parsed = serverTls.safeParse(tls);
  if (!parsed.success) {
    const { path, message } = parsed.error.issues[0]!;
    throw unusable(`${path[0] === 'mode' ? 'sslmode' : String(path[0])}: ${message}`);
  }
  const seconds = values.get('connect_timeout') ?? '0';
  if (!/^\d{1,6}$/.test(seconds)) throw unusable('connect_timeout is no number of seconds');
  return {
    ...hosts[0]!,
    user: values.get('user') ?? userInfo().username,
    database: CONSOLE_DATABASES.find((name) => name === values.get('dbname')) ?? 'scrampool',
    password: values.get('password'),
    tls: completeTls(parsed.data),
    connectMs: Number(seconds) * 1000 || ANSWER_MS,
  };
}

/** Logs in again by itself after a failure, with the password that worked before. */
export class ConsoleConnection {
  private client: pg.Client | undefined;

  private constructor(
    private readonly target: ConsoleTarget,
    private password: string | undefined,
  ) {}

  /** `askPassword` is called only if the console wants one, and neither the URL, PGPASSWORD nor .pgpass has it. */
  static async open(
    target: ConsoleTarget,
    askPassword: () => Promise<string>,
  ): Promise<ConsoleConnection> {
    const connection = new ConsoleConnection(target, target.password ?? (await fromFile(target)));
    try {
      await connection.connect();
    } catch (error) {
      const wanted = error instanceof ServerFailure && error.kind === 'no-secret';
      if (!wanted || connection.password !== undefined) throw connection.explain(error);
      connection.password = await askPassword();
      await connection.connect().catch((again: unknown) => {
        throw connection.explain(again);
      });
    }
    return connection;
  }

  get label(): string {
    return directEndpoint(this.target.host, this.target.port).label;
  }

  /** Counts and times come as numbers, also those that are `int8`. */
  async show<Entry>(table: string): Promise<Entry[]> {
    try {
      const client = this.client ?? (await this.connect());
      const types = { getTypeParser: (oid: number) => (oid === TEXT_OID ? String : Number) };
      const answer = client.query({ text: `SHOW ${table}`, types });
      return (await untilAborted(answer, AbortSignal.timeout(ANSWER_MS))).rows as Entry[];
    } catch (error) {
      this.close();
      throw this.explain(error);
    }
  }

  close(): void {
    if (this.client) closeDriver(this.client);
    this.client = undefined;
  }

  private async connect(): Promise<pg.Client> {
    const { host, port, tls, user, database, connectMs } = this.target;
    const { password } = this;
    return (this.client = await connectDriver({
      endpoint: directEndpoint(host, port),
      tls,
      user,
      database,
      secret: password === undefined ? { kind: 'none' } : { kind: 'password', password },
      parameters: [['application_name', 'scrampool top']],
      signal: AbortSignal.timeout(connectMs),
    }));
  }

  /** A refusal is given in the console's own words. The note on it is advice about PostgreSQL. */
  private explain(error: unknown): Error {
    const refusal = error instanceof ServerFailure && error.fields?.get('M');
    const reason = refusal ? toText(refusal) : causeOf(error).replace(`${this.label}: `, '');
    return new Error(`cannot read the console at ${this.label}: ${reason}`, { cause: error });
  }
}

function fromFile({ host, port, database, user }: ConsoleTarget): Promise<string | undefined> {
  const named = isSocketDirectory(host) ? 'localhost' : host;
  return new Promise((resolve) => pgpass({ host: named, port, database, user }, resolve));
}
