import type { TestProject } from 'vitest/node';
import { Cluster } from '../../../tools/postgres/cluster.js';
import { ensurePostgres } from '../../../tools/postgres/install.js';
import type { ServerDetails } from '../../../tools/postgres/server.js';
import { buildAndBundle } from '../../../tools/system/bundle.js';
import { redirectsClients } from '../../../tools/system/program.js';

declare module 'vitest' {
  interface ProvidedContext {
    postgres: ServerDetails;
  }
}

export default async function setup(project: TestProject) {
  for (const name of Object.keys(process.env).filter(redirectsClients)) delete process.env[name];
  // Node 20 spends a quarter of a second on these at each start, and only npm needs them.
  if (project.name !== 'external') delete process.env.NODE_EXTRA_CA_CERTS;
  const [cluster] = await Promise.all([Cluster.create(ensurePostgres()), buildAndBundle()]);
  project.provide('postgres', cluster.details);
  project.onTestsRerun(buildAndBundle);
  return () => cluster.destroy();
}
