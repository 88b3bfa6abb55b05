/**
 * The least that a transaction pooler can do in Node, as a floor to measure scrampool against. It
 * checks no password, keeps no session state, reads no SQL, and takes each read to hold whole
 * messages. That is enough for pgbench's simple protocol and for nothing else.
 *
 * Arguments: its port, PostgreSQL's port, the pool's size, and a role that PostgreSQL trusts.
 */
import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { serialize } from 'pg-protocol';
import { LOOPBACK } from '../../system/ports.js';
import { onBytes, send } from './sockets.js';

interface Client {
  readonly socket: Socket;
  readonly request: Buffer;
  requestLength: number;
  server: Server | undefined;
}

interface Server {
  readonly socket: Socket;
  client: Client | undefined;
}

const LONGEST_REQUEST = 1024;
const TERMINATE = 'X'.charCodeAt(0);

const [port, serverPort, size] = process.argv.slice(2, 5).map(Number) as [number, number, number];
const user = process.argv[5]!;
const idle: Server[] = [];
const waiting: Client[] = [];
let greeting: Promise<Buffer> | undefined;

/** Whether the bytes end in a ReadyForQuery outside a transaction: Z, a length of 5, and I. */
function endsTransaction(buffer: Buffer, end: number): boolean {
  return buffer[end - 6] === 0x5a && buffer[end - 2] === 5 && buffer[end - 1] === 0x49;
}

function pair(client: Client, server: Server): void {
  client.server = server;
  server.client = client;
}

function onRequest(client: Client, buffer: Buffer, length: number): void {
  if (buffer[0] === TERMINATE) return;
  const server = client.server ?? idle.pop();
  if (server) {
    pair(client, server);
    send(server.socket, buffer, length);
  } else {
    client.requestLength = buffer.copy(client.request, 0, 0, length);
    waiting.push(client);
  }
}

function onReply(server: Server, buffer: Buffer, length: number): void {
  const { client } = server;
  if (!client) return;
  send(client.socket, buffer, length);
  if (!endsTransaction(buffer, length)) return;
  client.server = server.client = undefined;
  const next = waiting.shift();
  if (!next) return void idle.push(server);
  pair(next, server);
  send(server.socket, next.request, next.requestLength);
}

/** Returns PostgreSQL's answer to the login, which serves as the answer to every client's. */
async function openServer(database: string): Promise<Buffer> {
  const socket = connect({ host: LOOPBACK, port: serverPort, noDelay: true });
  await once(socket, 'connect');
  const server: Server = { socket, client: undefined };
  let answer = Buffer.alloc(0);
  let ready = false;
  return new Promise((resolve) => {
    onBytes(socket, (buffer, length) => {
      if (ready) return onReply(server, buffer, length);
      answer = Buffer.concat([answer, buffer.subarray(0, length)]);
      ready = endsTransaction(answer, answer.length);
      if (!ready) return;
      idle.push(server);
      resolve(answer);
    });
    socket.write(serialize.startup({ user, database }));
  });
}

/** The first client's startup packet says which database the pool is for. */
async function openPool(startup: string): Promise<Buffer> {
  const database = /\0database\0([^\0]+)/.exec(startup)![1]!;
  const answers = await Promise.all(Array.from({ length: size }, () => openServer(database)));
  return answers[0]!;
}

createServer({ noDelay: true, pauseOnConnect: true }, (socket) => {
  const request = Buffer.alloc(LONGEST_REQUEST);
  const client: Client = { socket, request, requestLength: 0, server: undefined };
  let started = false;
  onBytes(socket, (buffer, length) => {
    if (started) return onRequest(client, buffer, length);
    started = true;
    greeting ??= openPool(buffer.toString('utf8', 0, length));
    void greeting.then((answer) => send(socket, answer));
  });
}).listen(port, LOOPBACK);
