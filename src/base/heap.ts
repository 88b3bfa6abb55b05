import { setFlagsFromString } from 'node:v8';
import { hasNodeOption } from './node-options.js';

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
