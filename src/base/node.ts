// The Node process itself: its debugger, its heap, and what this release can do.

import inspector from 'node:inspector';
import { setFlagsFromString } from 'node:v8';

/** Whether Node was started with a matching option, on its command line or in NODE_OPTIONS. */
function hasNodeOption(pattern: RegExp): boolean {
  return pattern.test([...process.execArgv, process.env.NODE_OPTIONS].join(' '));
}

/** Whether the operator started Node with its debugger on. */
export function hasDebugger(): boolean {
  return hasNodeOption(/--inspect(-brk|-wait)?(?![\w-])/);
}

/** Closes a debugger that a SIGUSR1 opened while Node was starting, before our code could listen. */
export function closeUnaskedDebugger(): void {
  if (inspector.url() !== undefined && !hasDebugger()) inspector.close();
}

/**
 * V8 sizes its heap for programs whose data grows, and a burst of logins leaves tens of MB behind.
 * Ours is garbage that dies within one event, which a small young generation collects as cheaply.
 * An operator's own flags for the heap's growth stand.
 */
export function keepHeapSmall(): void {
  if (hasNodeOption(/semi.space|heap.growing/)) return;
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=25');
}

const [MAJOR = 0, MINOR = 0] = process.versions.node.split('.').map(Number);
const PLATFORMS: readonly string[] = ['linux', 'freebsd', 'sunos', 'aix'];

/** Whether Node has `reusePort` here. An older one ignores the option without a word. */
export const CAN_REUSE_PORT: boolean =
  PLATFORMS.includes(process.platform) &&
  (MAJOR > 23 || (MAJOR === 23 && MINOR >= 1) || (MAJOR === 22 && MINOR >= 12));
