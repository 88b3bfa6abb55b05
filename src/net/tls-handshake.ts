import type { TLSSocket } from 'node:tls';
import { messageOf } from '../base/refusal.js';
import { LinkClosedError } from './reader.js';

export const ALPN_PROTOCOL = 'postgresql';

/** Resolves at the event that ends the handshake on this side; rejects if the socket goes first. */
export function handshake(socket: TLSSocket, event: 'secure' | 'secureConnect'): Promise<void> {
  return new Promise((resolve, reject) => {
    const onClose = (): void => reject(new LinkClosedError());
    socket.on('error', reject).on('close', onClose);
    socket.once(event, () => {
      socket.off('error', reject).off('close', onClose);
      resolve();
    });
  });
}

/** OpenSSL's reason, without the source file and line that its message carries. */
export function tlsReason(error: unknown): string {
  const message = messageOf(error);
  return /:SSL routines:[^:]*:([^:]+)/.exec(message)?.[1] ?? message;
}
