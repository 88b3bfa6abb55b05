import inspector from 'node:inspector';

const ASKED_FOR = /--inspect(-brk|-wait)?(?![\w-])/;

/** Closes a debugger that a SIGUSR1 opened while Node was starting, before our code could listen. */
export function closeUnaskedDebugger(): void {
  const options = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
  if (inspector.url() !== undefined && !ASKED_FOR.test(options)) inspector.close();
}
