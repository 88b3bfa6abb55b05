import { fileURLToPath } from 'node:url';
import type { Service } from '../admin/service.js';
import { workerCount } from '../cluster/worker-count.js';
import type { ProxyOptions, ProxyService } from './proxy.js';

/** One process that serves the clients itself, or the parent of several. Each loads only its own code. */
export async function createService(
  options: ProxyOptions,
): Promise<Service & Pick<ProxyService, 'listen' | 'accepting'>> {
  const count = workerCount(options.config);
  if (count === 1) {
    const { ProxyService } = await import('./proxy.js');
    return new ProxyService(options);
  }
  const entry = fileURLToPath(new URL('worker-main.js', import.meta.url));
  return (await import('../cluster/workers.js')).Workers.create(options, count, entry);
}
