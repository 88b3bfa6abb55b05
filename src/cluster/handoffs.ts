import type { ChildProcess } from 'node:child_process';

interface Handle {
  close(): void;
}

/**
 * Node's cluster keeps a connection that it has passed to a worker open until that worker confirms
 * it. If the worker dies first, nobody serves or closes it, and its client would wait for ever.
 */
export function closeHandoffsAtExit(child: ChildProcess): void {
  // For each listener, only the last one can be unconfirmed. Closing a closed handle does nothing.
  const last = new Map<unknown, Handle>();
  const send = child.send.bind(child) as (...args: unknown[]) => boolean;
  child.send = (...args: unknown[]): boolean => {
    const [message, handle] = args as [{ act?: unknown; key?: unknown }, Handle];
    if (message.act === 'newconn') last.set(message.key, handle);
    return send(...args);
  };
  child.once('close', () => last.forEach((handle) => handle.close()));
}
