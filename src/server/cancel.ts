import type { ServerTls } from '../config/model.js';
import { LinkClosedError } from '../net/reader.js';
import { cancelRequest } from '../protocol/opening.js';
import type { Endpoint } from './endpoint.js';
import { asFailure, violation } from './failure.js';
import { type Encryption, Transport } from './transport.js';

/** The way that a session's own connection took, so that its key is never less protected. */
export interface CancelRoute {
  readonly endpoint: Endpoint;
  readonly encryption: Encryption;
  readonly tls: ServerTls;
}

/** The server closes the connection once it has signalled the backend. */
export async function sendCancel(
  { endpoint, encryption, tls }: CancelRoute,
  backendKeyData: Buffer,
  signal: AbortSignal,
): Promise<void> {
  let transport: Transport | undefined;
  try {
    transport = await Transport.open(endpoint, signal);
    await transport.secure(encryption, tls);
    if (transport.link.closed) throw new LinkClosedError();
    transport.link.write(cancelRequest(backendKeyData));
    await transport.reader.read(1).then(
      () => Promise.reject(violation('the server answered a cancel request')),
      (error: unknown) => {
        if (!(error instanceof LinkClosedError) || error.cause) throw error;
      },
    );
  } catch (error) {
    throw asFailure(error, signal).noting((note) => `cancel at ${endpoint.label}: ${note}`);
  } finally {
    transport?.link.destroy();
  }
}
