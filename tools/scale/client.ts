import { connect, type Socket } from 'node:net';
import { parse, serialize } from 'pg-protocol';
import { LOOPBACK } from '../system/ports.js';

/** A client for a proxy that trusts it. Unlike a driver, it sends any number of requests at once. */
export class RawClient {
  notifications = 0;
  private awaited = 0;
  private settle: (error?: Error) => void = () => {};

  private constructor(private readonly socket: Socket) {
    socket.on('error', (error) => this.settle(error));
    void parse(socket, (message) => {
      if (message instanceof Error) this.settle(message);
      else if (message.name === 'notification') this.notifications++;
      else if (message.name === 'readyForQuery' && --this.awaited === 0) this.settle();
    }).then(() => this.settle(new Error('the proxy closed the connection')));
  }

  static async logIn(port: number, database = 'app'): Promise<RawClient> {
    const client = new RawClient(connect(port, LOOPBACK).setNoDelay().unref());
    await client.send([serialize.startup({ user: 'anybody', database })]);
    return client;
  }

  /** Resolves after that many ReadyForQuery messages, and rejects at an error. */
  send(messages: readonly Buffer[], readies = 1): Promise<void> {
    this.awaited = readies;
    this.socket.write(messages.length === 1 ? messages[0]! : Buffer.concat(messages));
    return new Promise((resolve, reject) => {
      this.settle = (error) => (error ? reject(error) : resolve());
    });
  }

  query(sql: string): Promise<void> {
    return this.send([serialize.query(sql)]);
  }
}
