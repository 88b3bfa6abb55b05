/** Reads and writes as cheaply as the proxy does, for relays that carry only small messages. */
import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { descriptorOf, readIntoSharedBuffer } from '../../../src/net/node-internals.js';

/** `buffer` is valid only during the call. */
export function onBytes(socket: Socket, take: (buffer: Buffer, length: number) => void): void {
  const onRead = (length: number, buffer: Buffer): boolean => {
    take(buffer, length);
    return true;
  };
  if (!readIntoSharedBuffer(socket, onRead)) throw new Error('this Node has no shared reads');
  socket.on('error', () => {}).resume();
}

/** A write that fails ends the connection, which the load reports. */
export function send(socket: Socket, buffer: Buffer, length = buffer.length): void {
  try {
    if (writeSync(descriptorOf(socket), buffer, 0, length) < length) socket.destroy();
  } catch {
    socket.destroy();
  }
}
