// TLS toward servers. `contextToward` loads the files, and `connectTls` does the handshake and
// checks the server's certificate by libpq's rules.

import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { connect, type SecureContext } from 'node:tls';
import { boundedMap } from '../base/bounded-map.js';
import type { ServerTls } from '../config/model.js';
import { channelBindingOf } from './certificates.js';
import type { SocketLink } from './socket-link.js';
import {
  ALPN_PROTOCOL,
  createContext,
  handshake,
  readTlsFiles,
  sameFiles,
  type TlsFiles,
} from './tls.js';

export interface ServerTlsSession {
  readonly channelBinding: Buffer | undefined;
  /** Whether a trusted authority vouches for the server. */
  readonly verified: boolean;
  /** When the server's certificate expires, in milliseconds since 1970. */
  readonly expiresAt: number;
}

const MAX_CONTEXTS = 1000;

const contexts = boundedMap<{ files: TlsFiles; context: SecureContext }>(MAX_CONTEXTS);

/** Reads the files anew, so that renewed ones count at once. Half a renewal leaves the last good set. */
export async function contextToward(settings: ServerTls): Promise<SecureContext> {
  if (settings.mode === 'verify-ca' && settings.ca_file === undefined) {
    throw new Error('tls.mode verify-ca needs a ca_file');
  }
  const key = JSON.stringify(settings);
  const known = contexts.get(key);
  try {
    const files = await readTlsFiles(settings);
    if (known && sameFiles(known.files, files)) return known.context;
    const context = createContext(settings, files);
    contexts.set(key, { files, context });
    return context;
  } catch (error) {
    if (known) return known.context;
    throw error;
  }
}

/** Turns a link to a server into a TLS one. As in libpq, a `ca_file` is enforced in every mode. */
export async function connectTls(
  link: SocketLink,
  host: string,
  settings: ServerTls,
  secureContext: SecureContext,
): Promise<ServerTlsSession> {
  const name = settings.server_name ?? host;
  const verified = settings.mode === 'verify-full' || settings.ca_file !== undefined;
  const socket = link.startTls((plain) =>
    connect({
      socket: plain,
      secureContext,
      servername: isIP(name) ? undefined : name,
      ALPNProtocols: [ALPN_PROTOCOL],
      rejectUnauthorized: verified,
      // The name is checked below, by libpq's rules.
      checkServerIdentity: () => undefined,
    }),
  );
  await handshake(socket, 'secureConnect');
  const { raw, valid_to } = socket.getPeerCertificate();
  if (settings.mode === 'verify-full' && !isIssuedTo(new X509Certificate(raw), name)) {
    throw new Error(`the server's certificate is not for "${name}": see tls.server_name`);
  }
  return { channelBinding: channelBindingOf(raw), verified, expiresAt: Date.parse(valid_to) };
}

function isIssuedTo(certificate: X509Certificate, name: string): boolean {
  if (!isIP(name)) {
    // OpenSSL's own wildcards refuse `*.internal` and names with an underscore; libpq's do not.
    const spellings = [name, name.replace(/^[^.]+(?=\.)/, '*')];
    return spellings.some((each) => certificate.checkHost(each, { wildcards: false }));
  }
  if (certificate.checkIP(name) !== undefined) return true;
  // An address may be spelt as a DNS name, or as the common name where no address is listed.
  const subject = certificate.subjectAltName?.includes('IP Address:') ? 'never' : 'always';
  return certificate.checkHost(name, { subject, wildcards: false }) !== undefined;
}
