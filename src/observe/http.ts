// The HTTP port. `serveHttp` serves the status page, /metrics, /healthz and /readyz.

import { once } from 'node:events';
import { createServer, type IncomingMessage, type RequestListener, type Server } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { prometheusContentType } from 'prom-client';
import { NO_BYTES } from '../base/bytes.js';
import { now } from '../base/clock.js';
import { systemReason } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { formatAddress, type HostAddress } from '../config/address.js';
import { anyOf, unmapped } from '../net/addresses.js';
import { mayBeProxyHeader, parseProxyHeader } from '../net/proxy-protocol.js';
import { stopAccepting, type BindOptions } from '../net/shared-sockets.js';
import { STATUS_PAGE_HEADERS } from './status-page.js';

export type ServicePhase = 'starting' | 'ready' | 'lookup refused' | 'draining';

/** The answers that are made from a snapshot of all workers. */
export type HttpReport = 'metrics' | 'status';

/** The proxy, once it has started. */
export type Monitored = () =>
  { readonly phase: ServicePhase; report(kind: HttpReport): Promise<string> } | undefined;

export interface HttpSettings extends HostAddress {
  readonly reusePort: boolean;
  /** Listening descriptors, which replace the address. */
  readonly inherited: readonly number[];
  /** The networks from which a PROXY header may come, as of now. */
  balancers(): readonly string[];
}

export interface HttpService {
  readonly address: HostAddress;
  /** Leaves the port to a successor, and answers those that were accepted. */
  readonly release: () => Promise<void>;
}

interface Answer {
  readonly status: number;
  readonly body: string;
  readonly headers?: Readonly<Record<string, string>>;
}

const REPORT_HEADERS = {
  metrics: { 'content-type': prometheusContentType },
  status: STATUS_PAGE_HEADERS,
};

const MAX_HTTP_CONNECTIONS = 256;
const MAX_SCRAPES_AT_ONCE = 16;
const HTTP_TIMEOUT_MS = 30_000;
const RELEASE_MS = { poll: 10, longest: 2000 };

export async function serveHttp(
  settings: HttpSettings,
  monitored: Monitored,
  log: Logger,
): Promise<HttpService> {
  const scrape = scraperOf(monitored);
  /** The connections whose request is on its way or being answered. */
  const unanswered = new Set<Socket>();
  let released: Promise<void> | undefined;

  const respond: RequestListener = (request, response) => {
    const { socket } = request;
    unanswered.add(socket);
    response.once('close', () => unanswered.delete(socket));
    void answer(request, monitored, scrape)
      .catch((err: unknown): Answer => {
        log.error({ err }, 'could not collect the metrics');
        return { status: 500, body: 'could not collect the metrics: see the log\n' };
      })
      .then(({ status, body, headers }) => {
        if (released) response.setHeader('connection', 'close');
        response.writeHead(status, { 'content-type': 'text/plain; charset=utf-8', ...headers });
        response.end(body);
      });
  };

  // Without a host Node takes every address of both families, and falls back where IPv6 is off.
  const { host, port, reusePort, inherited } = settings;
  const own = { host: host === '*' ? undefined : host, port, reusePort };
  const servers: Server[] = [];
  for (const options of inherited.length > 0 ? inherited.map((fd) => ({ fd })) : [own]) {
    const server = await listenOn(options, settings, respond, log);
    server.on('connection', (socket: Socket) => {
      unanswered.add(socket.once('close', () => unanswered.delete(socket)));
    });
    servers.push(server);
  }

  const release = async (): Promise<void> => {
    await Promise.all(servers.map(stopAccepting));
    const deadline = now() + RELEASE_MS.longest;
    while (unanswered.size > 0 && now() < deadline) await sleep(RELEASE_MS.poll);
  };
  const bound = servers[0]!.address() as AddressInfo | null;
  return {
    address: { host: bound?.address ?? 'unix', port: bound?.port ?? port },
    release: () => (released ??= release()),
  };
}

async function listenOn(
  options: BindOptions,
  settings: HttpSettings,
  respond: RequestListener,
  log: Logger,
): Promise<Server> {
  const server = createServer(respond);
  server.maxConnections = MAX_HTTP_CONNECTIONS;
  server.on('drop', () => log.warn({ limit: MAX_HTTP_CONNECTIONS }, 'too many HTTP connections'));
  server.timeout = server.headersTimeout = server.requestTimeout = HTTP_TIMEOUT_MS;

  // The server's own listener starts its parser, which must not see a balancer's header.
  const [parse] = server.listeners('connection') as [(socket: Socket) => void];
  server.off('connection', parse).on('connection', (socket: Socket) => {
    const serve = (): void => parse.call(server, socket);
    if (!anyOf(settings.balancers())(unmapped(socket.remoteAddress ?? ''))) serve();
    else skipProxyHeader(socket, HTTP_TIMEOUT_MS, serve);
  });

  try {
    await once(server.listen(options), 'listening');
  } catch (error) {
    throw new Error(
      `cannot serve HTTP on ${formatAddress(settings)} (${systemReason(error)}); ` +
        'choose another address with http.port or --http, or set "http: false"',
      { cause: error },
    );
  }
  return server.on('error', (err) => log.error({ err }, 'could not accept an HTTP connection'));
}

/**
 * A balancer may send a PROXY header with its health checks, and a scraper on the same network sends
 * none. This drops a header if there is one, and `serve` runs with the request still to be read.
 */
function skipProxyHeader(socket: Socket, timeoutMs: number, serve: () => void): void {
  let bytes = NO_BYTES;
  const giveUp = (): void => void socket.destroy();
  const timer = setTimeout(giveUp, timeoutMs).unref();
  const onData = (chunk: Buffer): void => {
    bytes = Buffer.concat([bytes, chunk]);
    let length = 0;
    if (mayBeProxyHeader(bytes)) {
      try {
        const header = parseProxyHeader(bytes);
        if (!header.complete) return;
        ({ length } = header);
      } catch {
        return giveUp();
      }
    }
    clearTimeout(timer);
    socket.pause().off('data', onData).off('end', giveUp).unshift(bytes.subarray(length));
    serve();
    socket.resume();
  };
  socket.on('error', giveUp).on('end', giveUp).on('data', onData);
  socket.once('close', () => clearTimeout(timer));
}

function scraperOf(monitored: Monitored): (kind: HttpReport) => Promise<Answer> {
  let running = 0;
  return async (kind) => {
    const proxy = monitored();
    if (!proxy) return { status: 503, body: 'starting\n' };
    if (running >= MAX_SCRAPES_AT_ONCE) return { status: 429, body: 'too many scrapes at once\n' };
    running++;
    try {
      return { status: 200, body: await proxy.report(kind), headers: REPORT_HEADERS[kind] };
    } finally {
      running--;
    }
  };
}

async function answer(
  request: IncomingMessage,
  monitored: Monitored,
  scrape: (kind: HttpReport) => Promise<Answer>,
): Promise<Answer> {
  if (request.method !== 'GET' && request.method !== 'HEAD') {
    return {
      status: 405,
      body: 'only GET and HEAD are allowed\n',
      headers: { allow: 'GET, HEAD' },
    };
  }
  switch (request.url?.split('?', 1)[0]) {
    case '/healthz':
      return { status: 200, body: 'ok\n' };
    case '/readyz': {
      const phase = monitored()?.phase ?? 'starting';
      return { status: phase === 'ready' ? 200 : 503, body: `${phase}\n` };
    }
    case '/metrics':
      return scrape('metrics');
    case '/':
      return scrape('status');
    default:
      return { status: 404, body: 'not found: try /, /metrics, /healthz or /readyz\n' };
  }
}
