import { setFlagsFromString } from 'node:v8';

/**
 * V8 sizes its heap for programs whose data grows, and a burst of logins leaves tens of MB behind.
 * Ours is garbage that dies within one event, which a small young generation collects as cheaply.
 * An operator's own flags for the heap's growth stand.
 */
export function keepHeapSmall(): void {
  const options = [...process.execArgv, process.env.NODE_OPTIONS].join(' ');
  if (/semi.space|heap.growing/.test(options)) return;
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=25');
}
