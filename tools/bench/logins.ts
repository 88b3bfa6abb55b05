import { on, once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { serialize } from 'pg-protocol';
import { parseError } from '../../src/protocol/replies.js';
import { ClientExchange, type ClientSecret, SCRAM_SHA_256 } from '../../src/scram/index.js';
import type { Login } from '../postgres/server.js';
import { type Load, repeat, times } from './load.js';
import type { Target } from './poolers.js';

const AT_ONCE = 16;
const SILENCE_MS = 30_000;
const SASL = { start: 10, continue: 11, final: 12 };

/** Keeps its SCRAM keys between logins. libpq derives them each time, and that is all one would measure. */
class KeyedClient {
  private secret: ClientSecret;
  private readonly secureContext = tls.createSecureContext();

  constructor(
    private readonly target: Target,
    private readonly login: Login,
    private readonly useTls = false,
  ) {
    this.secret = { password: login.password };
  }

  /** Returns the socket at its first ReadyForQuery. */
  async logIn(): Promise<net.Socket> {
    const socket = await this.connect();
    const exchange = new ClientExchange({ secret: this.secret });
    socket.write(serialize.startup({ user: this.login.user, database: this.login.database }));
    for await (const [type, body] of messages(socket)) {
      if (type === 'Z') return socket;
      if (type === 'E') throw parseError(body);
      const request = type === 'R' ? body.readInt32BE() : undefined;
      if (request === SASL.start) {
        const first = exchange.start([SCRAM_SHA_256]).clientFirst.toString();
        socket.write(serialize.sendSASLInitialResponseMessage(SCRAM_SHA_256, first));
      } else if (request === SASL.continue) {
        const final = await exchange.respond(body.subarray(4));
        socket.write(serialize.sendSCRAMClientFinalMessage(final.toString()));
      } else if (request === SASL.final) {
        this.secret = { keys: exchange.finish(body.subarray(4)) };
      }
    }
    throw new Error('the connection closed during a login');
  }

  /** The other side closes first, so that our ports do not run out in TIME_WAIT. */
  async logInAndOut(): Promise<void> {
    const socket = await this.logIn();
    socket.write(serialize.end());
    await new Promise((resolve) => socket.once('close', resolve));
  }

  private async connect(): Promise<net.Socket> {
    const { host, port } = this.target;
    // During a login, `messages` reports errors. After it, a reset is as good as a close.
    const socket = net.connect({ host, port, noDelay: true }).on('error', () => {});
    if (!this.useTls) return socket;
    socket.write(serialize.requestSsl());
    await once(socket, 'data', { signal: AbortSignal.timeout(SILENCE_MS) });
    const { secureContext } = this;
    return tls.connect({ socket, secureContext, rejectUnauthorized: false }).on('error', () => {});
  }
}

async function* messages(socket: net.Socket): AsyncGenerator<[type: string, body: Buffer]> {
  const timer = setTimeout(() => socket.destroy(new Error('a login timed out')), SILENCE_MS);
  let unread = Buffer.alloc(0);
  try {
    for await (const [chunk] of on(socket, 'data', { close: ['close'] })) {
      unread = Buffer.concat([unread, chunk as Buffer]);
      while (unread.length >= 5 && unread.length > unread.readInt32BE(1)) {
        const end = 1 + unread.readInt32BE(1);
        yield [unread.toString('latin1', 0, 1), unread.subarray(5, end)];
        unread = unread.subarray(end);
      }
    }
  } finally {
    clearTimeout(timer);
  }
}

export function logins({ useTls = false } = {}): Load {
  return async ({ login }, target) => {
    const client = new KeyedClient(target, login, useTls);
    await client.logInAndOut();
    return repeat(times(AT_ONCE, () => () => client.logInAndOut()));
  };
}

/** V8 collects the garbage of the logins in up to three rounds, which begin 8 s after them. */
const SETTLE_MS = 20_000;

export function idleClients(count: number): Load {
  return async ({ login }, target) => {
    const client = new KeyedClient(target, login);
    const sockets: net.Socket[] = [];
    for (let left = count; left > 0; left -= AT_ONCE) {
      sockets.push(...(await Promise.all(times(Math.min(left, AT_ONCE), () => client.logIn()))));
    }
    await sleep(SETTLE_MS);
    return repeat([], () => {
      const lost = sockets.some((socket) => socket.destroyed);
      for (const socket of sockets) socket.destroy();
      if (lost) throw new Error('an idle client was closed');
    });
  };
}
