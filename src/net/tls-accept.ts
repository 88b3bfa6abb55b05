// TLS toward clients. `acceptTls` does the handshake and checks a client's certificate, and
// `RenewingIdentity` keeps our own certificate up to date with its files.

import type { X509Certificate } from 'node:crypto';
import { TLSSocket, type SecureContext } from 'node:tls';
import { toByteString } from '../base/bytes.js';
import { messageOf, PgError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { ListenTls } from '../config/model.js';
import { channelBindingOf } from './certificates.js';
import { certificateError, emitTlsErrors } from './node-internals.js';
import type { SocketLink } from './socket-link.js';
import {
  ALPN_PROTOCOL,
  createContext,
  handshake,
  parseCertificates,
  readTlsFiles,
  readTlsFilesSync,
  sameFiles,
  tlsReason,
  type TlsFiles,
} from './tls.js';

const RENEWAL_CHECK_MS = 1000;

/** What we show to clients. A login uses one throughout, so that its binding data fits. */
export interface TlsIdentity {
  readonly context: SecureContext;
  readonly requestsCertificate: boolean;
  /** Undefined if the certificate's signature names no hash: PLUS cannot be offered then. */
  readonly channelBinding: Buffer | undefined;
}

export function loadTlsIdentity(
  settings: ListenTls,
  files: TlsFiles = readTlsFilesSync(settings),
): TlsIdentity {
  const [certificate] = parseCertificates(files.cert ?? '', settings.cert_file);
  return {
    context: createContext(settings, files),
    requestsCertificate: files.ca !== undefined,
    channelBinding: channelBindingOf(certificate.raw),
  };
}

/**
 * An identity that follows its files. It compares their contents, because a watcher misses a
 * symlink that is swapped further up the path, which is how Kubernetes renews a secret.
 */
export class RenewingIdentity {
  current: TlsIdentity;
  private files: TlsFiles;
  private checking = false;
  private lastProblem: string | undefined;
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly settings: ListenTls,
    private readonly log: Logger,
  ) {
    this.files = readTlsFilesSync(settings);
    this.current = loadTlsIdentity(settings, this.files);
    this.timer = setInterval(() => void this.check(), RENEWAL_CHECK_MS).unref();
  }

  close(): void {
    clearInterval(this.timer);
  }

  private async check(): Promise<void> {
    if (this.checking) return;
    this.checking = true;
    const file = this.settings.cert_file;
    try {
      const files = await readTlsFiles(this.settings);
      if (!sameFiles(files, this.files)) {
        this.current = loadTlsIdentity(this.settings, files);
        this.files = files;
        this.log.info({ file }, 'loaded renewed TLS files');
      }
      this.lastProblem = undefined;
    } catch (error) {
      const reason = messageOf(error);
      if (reason !== this.lastProblem) {
        this.log.warn({ file, reason }, 'the TLS files cannot be used: keeping the previous ones');
      }
      this.lastProblem = reason;
    } finally {
      this.checking = false;
    }
  }
}

/** The subject of a client certificate that our CA has signed. */
export interface TlsPeer {
  readonly commonName: string | undefined;
  /** In RFC 2253's form as OpenSSL prints it, which PostgreSQL uses for `clientname=DN`. */
  readonly distinguishedName: string;
}

export interface TlsSession {
  /** The tls-server-end-point data of the certificate that this client was shown. */
  readonly channelBinding: Buffer | undefined;
  readonly peer: TlsPeer | undefined;
}

/**
 * Turns a client's link into a TLS one. `directHello` is what has been read from a client that began
 * with the handshake instead of an SSLRequest, and `hello` from any other. On failure the link is
 * destroyed.
 */
export async function acceptTls(
  link: SocketLink,
  identity: TlsIdentity,
  directHello?: Buffer,
  hello?: Buffer,
): Promise<TlsSession> {
  try {
    const socket = link.startTls(
      (plain) =>
        new TLSSocket(plain, {
          isServer: true,
          secureContext: identity.context,
          requestCert: identity.requestsCertificate,
          rejectUnauthorized: false,
          ALPNProtocols: [ALPN_PROTOCOL],
        }),
      directHello ?? hello,
    );
    emitTlsErrors(socket);
    await handshake(socket, 'secure');
    if (directHello && socket.alpnProtocol !== ALPN_PROTOCOL) {
      throw new Error(`direct TLS needs the ALPN protocol "${ALPN_PROTOCOL}"`);
    }
    const peer = identity.requestsCertificate ? verifiedPeer(socket) : undefined;
    return { channelBinding: identity.channelBinding, peer };
  } catch (cause) {
    link.destroy();
    throw new PgError('08P01', 'could not accept SSL connection', {
      operatorNote: `the TLS handshake failed: ${tlsReason(cause)}`,
      cause,
    });
  }
}

/** As in PostgreSQL, a client may show no certificate, but not a bad one. */
function verifiedPeer(socket: TLSSocket): TlsPeer | undefined {
  const error = certificateError(socket);
  const certificate = socket.getPeerX509Certificate();
  if (!certificate) return undefined;
  if (error) {
    throw new Error(`listen.tls.ca_file does not vouch for the client: ${error.message}`);
  }
  return subjectOf(certificate);
}

function subjectOf(certificate: X509Certificate): TlsPeer {
  const names: unknown = certificate.toLegacyObject().subject?.CN;
  const first: unknown = Array.isArray(names) ? names[0] : names;
  const commonName = typeof first === 'string' ? first : undefined;
  if (commonName?.includes('\0')) throw new Error("the client's common name holds a null byte");
  return { commonName, distinguishedName: distinguishedNameOf(certificate) };
}

function distinguishedNameOf({ subject = '' }: X509Certificate): string {
  // Node prints a line for each name, the most significant first, with only ASCII escaped.
  return toByteString(subject)
    .split('\n')
    .reverse()
    .map((part) => part.split(' + ').reverse().join('+'))
    .join(',')
    .replace(/[\x80-\xff]/g, (byte) => `\\${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}
