import { type Account, Scratch } from '../../tools/system/scratch.js';

const scopes: { readonly openedAt: string; readonly cleanups: (() => unknown)[] }[] = [];

/** Runs at the end of the current test or, outside a test, at the end of the file. */
export function defer(cleanup: () => unknown) {
  scopes.at(-1)!.cleanups.push(cleanup);
}

export function openScope() {
  scopes.push({ openedAt: new Date().toISOString(), cleanups: [] });
}

/** When the current test or, outside a test, the file began, in the form of the proxy's log. */
export function scopeOpenedAt() {
  return scopes.at(-1)!.openedAt;
}

export async function closeScope() {
  const errors: unknown[] = [];
  for (const cleanup of scopes.pop()!.cleanups.reverse()) {
    try {
      await cleanup();
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw errors[0];
}

/** A temporary directory with `path` and `write(name, content)`. */
export function tempDir(owner?: Account) {
  const scratch = new Scratch(owner);
  defer(() => scratch.remove());
  return scratch;
}

const witnesses = new Set<() => string>();

/** Prints the end of this log whenever a test fails while it is in scope. */
export function showOnFailure(name: string, log: () => string) {
  const witness = () => `--- the end of ${name}'s log ---\n${log().slice(-3000)}`;
  witnesses.add(witness);
  defer(() => witnesses.delete(witness));
}

export function showLogs() {
  for (const witness of witnesses) console.error(witness());
}
