import type { AuthConfig } from '../config/model.js';
import { loadMockSecret } from './mock.js';
import { loadToken } from './sources/http.js';
import { VerifierFile } from './sources/verifier-file.js';

export interface AuthFiles {
  readonly verifiers: VerifierFile | undefined;
  readonly mockSecret: Buffer | undefined;
}

/** Reads every file that the credential sources need, and starts nothing. Throws a ConfigError. */
export function loadAuthFiles({ file, http, mock_secret_file }: AuthConfig): AuthFiles {
  if (http?.token_file !== undefined) loadToken(http.token_file);
  return {
    verifiers: file === undefined ? undefined : new VerifierFile(file),
    mockSecret: mock_secret_file === undefined ? undefined : loadMockSecret(mock_secret_file),
  };
}
