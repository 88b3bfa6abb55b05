// The thread that `loadAside` in reloader.ts starts. An error thrown here fails the reload.
import { parentPort, workerData } from 'node:worker_threads';
import { loadChecked, warningsOf } from './files.js';
import type { LoadRequest, Loaded } from './reloader.js';

if (parentPort) {
  const { file, flags } = workerData as LoadRequest;
  const config = loadChecked(file, flags);
  parentPort.postMessage({ config, warnings: warningsOf(config) } satisfies Loaded);
}
