interface HandleMessage {
  readonly cmd?: string;
  readonly msg?: { readonly cmd?: string; readonly act?: string; readonly seq?: number };
}

/**
 * For a worker. A connection that arrives while it has no descriptor left is lost on the way, and
 * Node's cluster module then never answers the parent, which waits for that answer before it sends
 * this worker another. So give the answer here, in the module's private protocol: the parent closes
 * the connection, and the worker keeps its turn.
 */
export function answerLostConnections(): void {
  process.on('internalMessage', ({ cmd, msg }: HandleMessage, handle: unknown) => {
    if (cmd !== 'NODE_HANDLE' || handle || msg?.act !== 'newconn') return;
    process.send?.({ cmd: msg.cmd, ack: msg.seq, accepted: true });
  });
}
