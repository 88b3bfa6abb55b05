import { type CertificateOptions, writeCertificate } from '../../tools/system/certificates.js';
import { tempDir } from './cleanup.js';

/** By default a self-signed ECDSA certificate for localhost. A client's needs only `commonName`. */
export function makeCertificate(options: CertificateOptions = {}) {
  return writeCertificate(tempDir().path, options);
}

export function makeAuthority(options: CertificateOptions = {}) {
  return makeCertificate({ commonName: 'Test authority', isAuthority: true, ...options });
}
