import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import type { Login } from '../../tools/postgres/server.js';
import { LOOPBACK } from '../../tools/system/ports.js';
import { defer } from './cleanup.js';
import type { Address } from './clients.js';
import { Inbox, type Message, msg, Replies } from './messages.js';

export interface WireLogin extends Login {
  readonly parameters?: Record<string, string>;
  readonly minor?: number;
}

/** One end of a connection that sends whatever a test likes. */
export class Wire {
  /** The latest value of each ParameterStatus that was read. */
  readonly parameters: Record<string, string> = {};
  processId = 0;
  secretKey: Buffer = Buffer.alloc(0);
  closed = false;
  private readonly inbox = new Inbox();
  private wake = () => {};

  constructor(public socket: net.Socket) {
    this.attach(socket);
    defer(() => this.destroy());
  }

  /** Connects, and sends nothing. */
  static async open({ host, port }: Address) {
    const target = host.startsWith('/') ? { path: `${host}/.s.PGSQL.${port}` } : { host, port };
    const wire = new Wire(net.connect(target).setNoDelay());
    await once(wire.socket, 'connect');
    return wire;
  }

  /** Connects and logs in. A refusal is thrown, with its SQLSTATE as `code`. */
  static async connect(to: Address, login: WireLogin) {
    const wire = await Wire.open(to);
    const { error, status } = await wire.logIn(login);
    if (status) return wire;
    throw Object.assign(new Error(error?.M ?? 'closed during login'), { code: error?.C });
  }

  /** One write for all of them. */
  send(...messages: Buffer[]) {
    this.socket.write(Buffer.concat(messages));
  }

  /** The next message. It fails if the connection closes first. */
  async read() {
    return required(await this.next());
  }

  /** For a scripted server: a packet with no type. */
  async readStartup() {
    return required(await this.when(() => this.inbox.takeMessage(false)));
  }

  async readBytes(count: number) {
    return required(await this.when(() => this.inbox.take(count)));
  }

  /** Up to and including a message of one of these types, or up to the close. */
  async readUntil(types = 'Z') {
    const messages: Message[] = [];
    for (let message; (message = await this.next());) {
      messages.push(message);
      if (types.includes(message.type)) break;
    }
    return new Replies(messages);
  }

  readToEnd() {
    return this.readUntil('');
  }

  /** Sends, then reads up to the next ReadyForQuery. */
  exchange(...messages: Buffer[]) {
    this.send(...messages);
    return this.readUntil();
  }

  query(sql: string) {
    return this.exchange(msg.query(sql));
  }

  /** Sends this session's cancel request on a new connection, and waits for that to close. */
  async cancel(to: Address) {
    const side = await Wire.open(to);
    side.send(msg.cancel(this.processId, this.secretKey));
    await side.readToEnd();
  }

  /** The certificate is not verified unless the options say so. */
  async startTls(options: tls.ConnectionOptions = {}, { direct = false } = {}) {
    if (!direct) {
      this.send(msg.sslRequest());
      const answer = (await this.readBytes(1)).toString();
      if (answer !== 'S') throw new Error(`the SSLRequest was answered with ${answer}`);
    }
    this.socket.removeAllListeners('data');
    const secure = tls.connect({
      socket: this.socket,
      rejectUnauthorized: false,
      ALPNProtocols: ['postgresql'],
      ...options,
    });
    this.attach(secure);
    await once(secure, 'secureConnect');
    return secure;
  }

  /** Returns every reply up to ReadyForQuery or the close, whether or not the login succeeds. */
  async logIn({ user, password, database, parameters, minor }: WireLogin) {
    this.send(msg.startup({ user, database, ...parameters }, minor));
    const first = `n=,r=${randomBytes(18).toString('base64')}`;
    const messages: Message[] = [];
    let expected: string | undefined;
    for (;;) {
      messages.push(...(await this.readUntil('RZ')).messages);
      const last = messages.at(-1);
      if (last?.type !== 'R' || this.drained) return new Replies(messages);
      const [request, data] = [last.body.readInt32BE(), last.body.toString('utf8', 4)];
      if (request === 10) {
        this.send(msg.saslInitial('SCRAM-SHA-256', `n,,${first}`));
      } else if (request === 11) {
        const { clientFinal, serverFinal } = scramAnswer(password, first, data);
        expected = serverFinal;
        this.send(msg.saslResponse(clientFinal));
      } else if (request === 12) {
        if (data !== expected) throw new Error("the server's SCRAM signature is wrong");
      } else if (request !== 0) {
        throw new Error(`unexpected authentication request ${request}`);
      }
    }
  }

  /** Vanishes without a Terminate. */
  destroy() {
    this.socket.destroy();
  }

  private get drained() {
    return this.closed && this.inbox.size === 0;
  }

  private attach(socket: net.Socket) {
    this.socket = socket;
    socket.on('data', (chunk: Buffer) => {
      this.inbox.push(chunk);
      this.wake();
    });
    // A reset is followed by 'close', which is all that a reader needs.
    socket.on('error', () => {});
    socket.on('close', () => {
      this.closed = true;
      this.wake();
    });
  }

  private async next() {
    const message = await this.when(() => this.inbox.takeMessage());
    if (message?.type === 'S' && message.strings.length === 2) {
      this.parameters[message.strings[0]!] = message.strings[1]!;
    } else if (message?.type === 'K') {
      this.processId = message.body.readInt32BE();
      this.secretKey = message.body.subarray(4);
    }
    return message;
  }

  private async when<T>(take: () => T | undefined) {
    for (;;) {
      const taken = take();
      if (taken !== undefined) return taken;
      if (this.closed) return void this.inbox.take(this.inbox.size);
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }
}

function required<T>(value: T | undefined) {
  if (value === undefined) throw new Error('the connection closed');
  return value;
}

/** The last two messages of RFC 5802. `binding` is the GS2 header and any channel binding data. */
export function scramAnswer(
  password: string,
  clientFirstBare: string,
  serverFirst: string,
  binding: Buffer = Buffer.from('n,,'),
) {
  const [nonce, salt, iterations] = serverFirst.split(',').map((field) => field.slice(2));
  const salted = pbkdf2Sync(password, Buffer.from(salt!, 'base64'), +iterations!, 32, 'sha256');
  const hmac = (key: Buffer, text: string) => createHmac('sha256', key).update(text).digest();
  const withoutProof = `c=${binding.toString('base64')},r=${nonce}`;
  const transcript = `${clientFirstBare},${serverFirst},${withoutProof}`;
  const clientKey = hmac(salted, 'Client Key');
  const signature = hmac(createHash('sha256').update(clientKey).digest(), transcript);
  const proof = Buffer.from(clientKey.map((byte, index) => byte ^ signature[index]!));
  return {
    clientFinal: `${withoutProof},p=${proof.toString('base64')}`,
    serverFinal: `v=${hmac(hmac(salted, 'Server Key'), transcript).toString('base64')}`,
  };
}

/** Listens on a free loopback port. */
export async function listen(
  onSocket: (socket: net.Socket) => void,
  options: net.ServerOpts = {},
  at: Address = { host: LOOPBACK, port: 0 },
) {
  const server = net.createServer({ noDelay: true, ...options }, onSocket).listen(at.port, at.host);
  defer(() => void server.close());
  await once(server, 'listening');
  return { host: at.host, port: (server.address() as net.AddressInfo).port };
}

/** A server that runs the script for each connection, and closes it if the script fails. */
export function scriptedServer(script: (wire: Wire) => unknown) {
  return listen((socket) => {
    Promise.resolve(new Wire(socket))
      .then(script)
      .catch(() => socket.destroy());
  });
}
