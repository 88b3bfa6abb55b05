import type { TestProject } from 'vitest/node';
import { Cluster } from '../../../tools/postgres/cluster.js';
import { ensurePostgres } from '../../../tools/postgres/install.js';
import type { ServerDetails } from '../../../tools/postgres/server.js';
import { build } from '../../../tools/system/build.js';
import { redirectsClients } from '../../../tools/system/program.js';

declare module 'vitest' {
  interface ProvidedContext {
    postgres: ServerDetails;
  }
}

export default async function setup(project: TestProject) {
  for (const name of Object.keys(process.env).filter(redirectsClients)) delete process.env[name];
  const [cluster] = await Promise.all([Cluster.create(ensurePostgres()), build()]);
  project.provide('postgres', cluster.details);
  project.onTestsRerun(build);
  return () => cluster.destroy();
}
