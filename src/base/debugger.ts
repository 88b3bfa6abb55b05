import inspector from 'node:inspector';
import { hasNodeOption } from './node-options.js';

const ASKED_FOR = /--inspect(-brk|-wait)?(?![\w-])/;

/** Closes a debugger that a SIGUSR1 opened while Node was starting, before our code could listen. */
export function closeUnaskedDebugger(): void {
  if (inspector.url() !== undefined && !hasNodeOption(ASKED_FOR)) inspector.close();
}
