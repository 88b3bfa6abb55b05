#!/usr/bin/env node
// Node opens its debugger on SIGUSR1 unless the program listens for it, so this precedes every import.
process.on('SIGUSR1', () => {});

(await import('./base/node.js')).closeUnaskedDebugger();
(await import('./base/node.js')).keepHeapSmall();

const { runProgram } = await import('./cli/program.js');
await runProgram(process.argv);

export {};
