import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';

export interface Certificate {
  readonly certFile: string;
  readonly keyFile: string;
  /** The issuer's certificate, or its own if it is self-signed. */
  readonly caFile: string;
  readonly cert: string;
  readonly key: string;
}

export interface CertificateOptions {
  readonly commonName?: string;
  /** Host names and addresses. The default is localhost and its addresses. */
  readonly names?: readonly string[];
  readonly keyType?: keyof typeof KEY_FLAGS;
  readonly digest?: string;
  readonly days?: number;
  /** Without one, the certificate is self-signed. */
  readonly issuer?: Certificate;
  readonly isAuthority?: boolean;
}

const KEY_FLAGS = {
  ecdsa: ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1'],
  rsa: ['-newkey', 'rsa:2048'],
  ed25519: ['-newkey', 'ed25519'],
};

export function writeCertificate(directory: string, options: CertificateOptions = {}): Certificate {
  const { commonName = 'localhost', keyType = 'ecdsa', days = 365, issuer, isAuthority } = options;
  const names = options.names ?? (isAuthority ? [] : ['localhost', '127.0.0.1', '::1']);
  const base = join(directory, randomUUID());
  const [certFile, keyFile, extensionFile] = [`${base}.crt`, `${base}.key`, `${base}.ext`];
  const altNames = names.map((name) => `${isIP(name) ? 'IP' : 'DNS'}:${name}`).join(',');
  const extensions = [
    `basicConstraints = critical,CA:${isAuthority ? 'TRUE' : 'FALSE'}`,
    isAuthority ? 'keyUsage = keyCertSign,cRLSign' : '',
    altNames && `subjectAltName = ${altNames}`,
  ];
  writeFileSync(extensionFile, extensions.join('\n'));
  const request = execFileSync(
    'openssl',
    ['req', '-new', '-nodes', '-utf8', '-keyout', keyFile, '-subj', `/CN=${commonName}`].concat(
      KEY_FLAGS[keyType],
    ),
    { stdio: 'pipe' },
  );
  execFileSync(
    'openssl',
    ['x509', '-req', '-days', String(days), '-extfile', extensionFile, '-out', certFile].concat(
      issuer
        ? ['-CA', issuer.certFile, '-CAkey', issuer.keyFile, '-CAcreateserial']
        : ['-signkey', keyFile],
      options.digest ? [`-${options.digest}`] : [],
    ),
    { input: request, stdio: 'pipe' },
  );
  return {
    certFile,
    keyFile,
    caFile: issuer?.certFile ?? certFile,
    cert: readFileSync(certFile, 'utf8'),
    key: readFileSync(keyFile, 'utf8'),
  };
}
