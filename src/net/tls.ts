// What TLS toward clients (tls-accept.ts) and toward servers (tls-connect.ts) share: reading PEM
// files, `createContext`, and waiting for a `handshake`.

import { constants, createPrivateKey, X509Certificate } from 'node:crypto';
import {
  createSecureContext,
  type SecureContext,
  type SecureVersion,
  type TLSSocket,
} from 'node:tls';
import { messageOf } from '../base/errors.js';
import { fileFailure, readTextFile, readTextFileAsync } from '../base/text-file.js';
import { LinkClosedError } from './reader.js';

export interface TlsPaths {
  readonly cert_file?: string | undefined;
  readonly key_file?: string | undefined;
  readonly ca_file?: string | undefined;
}

/** The text of each file. */
export interface TlsFiles {
  readonly cert: string | undefined;
  readonly key: string | undefined;
  readonly ca: string | undefined;
}

/** The public authorities together are a twentieth of this. */
const MAX_PEM_BYTES = 4 << 20;
const PEM_CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----/g;

export function readPemSync(file: string): string {
  try {
    return readTextFile(file, MAX_PEM_BYTES);
  } catch (cause) {
    throw unreadable(file, cause);
  }
}

function readPem(file: string): Promise<string> {
  return readTextFileAsync(file, MAX_PEM_BYTES).catch((cause: unknown) => {
    throw unreadable(file, cause);
  });
}

function unreadable(file: string, cause: unknown): Error {
  return new Error(`cannot read ${file}: ${fileFailure(cause)}`, { cause });
}

export function readTlsFilesSync({ cert_file, key_file, ca_file }: TlsPaths): TlsFiles {
  const [cert, key, ca] = [cert_file, key_file, ca_file].map((file) => file && readPemSync(file));
  return { cert, key, ca };
}

export async function readTlsFiles({ cert_file, key_file, ca_file }: TlsPaths): Promise<TlsFiles> {
  const [cert, key, ca] = await Promise.all(
    [cert_file, key_file, ca_file].map(async (file) => file && readPem(file)),
  );
  return { cert, key, ca };
}

export function sameFiles(a: TlsFiles, b: TlsFiles): boolean {
  return a.cert === b.cert && a.key === b.key && a.ca === b.ca;
}

/** Never empty: given no authority, Node would trust the public ones instead. */
export function parseCertificates(
  pem: string,
  file: string | undefined,
): [X509Certificate, ...X509Certificate[]] {
  try {
    const [first, ...others] = (pem.match(PEM_CERTIFICATE) ?? []).map(
      (text) => new X509Certificate(text),
    );
    if (!first) throw new Error('it holds no certificate in PEM format');
    return [first, ...others];
  } catch (cause) {
    throw new Error(`cannot use ${file}: ${messageOf(cause)}`, { cause });
  }
}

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

/** What the two legs' `tls` sections share. */
interface TlsSettings extends TlsPaths {
  readonly mode?: string;
  readonly min_version: SecureVersion;
  readonly ciphers?: string | undefined;
}

export function createContext(settings: TlsSettings, files: TlsFiles): SecureContext {
  const pem = (text: string | undefined, file: string | undefined): string | undefined =>
    text === undefined ? undefined : parseCertificates(text, file).map(String).join('');
  const cert = pem(files.cert, settings.cert_file);
  const ca = pem(files.ca, settings.ca_file);
  if (files.key !== undefined) checkKey(settings, files.key, cert);
  try {
    return createSecureContext({
      cert,
      key: files.key,
      // Without a list, Node loads the public authorities, which takes time and only verify-full uses.
      ca: ca ?? (settings.mode === 'verify-full' ? undefined : []),
      minVersion: settings.min_version,
      ciphers: settings.ciphers,
      // Without this, the DHE ciphers in a list are silently unusable. They are slow, so not by default.
      dhparam: settings.ciphers === undefined ? undefined : 'auto',
      honorCipherOrder: true,
      // Like PostgreSQL, never resume or renegotiate: each connection proves its certificate once.
      secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION,
      sessionIdContext: 'scrampool',
    });
  } catch (cause) {
    throw new Error(`cannot set up TLS: ${tlsReason(cause)}`, { cause });
  }
}

/** OpenSSL takes a key of another type than the certificate's, and fails every handshake later. */
function checkKey(settings: TlsSettings, pem: string, cert: string | undefined): void {
  let key;
  try {
    // Without a passphrase, OpenSSL would prompt for one.
    key = createPrivateKey({ key: pem, passphrase: '' });
  } catch (cause) {
    throw new Error(`cannot use ${settings.key_file}: it holds no unencrypted key in PEM format`, {
      cause,
    });
  }
  if (cert !== undefined && !new X509Certificate(cert).checkPrivateKey(key)) {
    throw new Error(`${settings.key_file} is not the key of ${settings.cert_file}`);
  }
}
