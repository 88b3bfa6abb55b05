// Node opens its debugger on SIGUSR1 unless the program listens for it, so this precedes every import.
process.on('SIGUSR1', () => {});
// The parent acts on these. A terminal or a service manager sends them to the workers too.
for (const signal of ['SIGHUP', 'SIGINT', 'SIGTERM', 'SIGQUIT', 'SIGUSR2'])
  process.on(signal, () => {});

(await import('../base/node.js')).closeUnaskedDebugger();
(await import('../base/node.js')).keepHeapSmall();

const { runWorker } = await import('./worker.js');
runWorker();

export {};
