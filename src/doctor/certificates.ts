// Reports certificates that have expired or soon will: the configured files, and each server's own.

import { isSocketDirectory } from '../config/address.js';
import type { Config } from '../config/model.js';
import { certificateExpiries } from '../net/certificates.js';
import { Transport } from '../server/transport.js';
import type { HostRoute } from './connect.js';
import { error, warning, type Finding } from './finding.js';

const EXPIRY_WARNING_MS = 30 * 86_400_000;

export function examineCertificates(config: Config): Finding[] {
  const fix = 'renew it; scrampool takes up the new file without a reload';
  return certificateExpiries(config).flatMap(({ file, expiresAt }) => {
    const expiry = nearExpiry(expiresAt);
    const severity = expiresAt <= Date.now() ? error : warning;
    return expiry ? [severity('certificate-expiry', file, `it ${expiry}`, fix)] : [];
  });
}

/** Only ever a warning: where an expired one stops logins, they fail with `tls-mismatch`. */
export async function examineServerCertificate(route: HostRoute): Promise<Finding[]> {
  const { endpoint, tls, connectMs } = route;
  if (tls.mode === 'disable' || isSocketDirectory(endpoint.host)) return [];
  let transport: Transport | undefined;
  try {
    transport = await Transport.open(endpoint, AbortSignal.timeout(connectMs));
    await transport.secure('if-offered', tls);
  } catch {
    // The logins have told whether this matters.
    return [];
  } finally {
    transport?.link.end();
  }
  const expiry = transport.tls && nearExpiry(transport.tls.expiresAt);
  if (!expiry) return [];
  const fix = "renew the server's ssl_cert_file, and reload the server";
  return [warning('certificate-expiry', endpoint.label, `the server's certificate ${expiry}`, fix)];
}

function nearExpiry(expiresAt: number): string | undefined {
  const left = expiresAt - Date.now();
  if (!(left <= EXPIRY_WARNING_MS)) return undefined;
  return `${left > 0 ? 'expires' : 'expired'} at ${new Date(expiresAt).toISOString()}`;
}
