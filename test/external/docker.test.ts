import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { freshCheckout } from '../support/checkout.js';
import {
  outputOf,
  psql,
  postgres,
  ROOT,
  run,
  scrampool,
  startPostgres,
  startProxy,
  tempDir,
} from '../support/index.js';
import { startInstalled } from '../support/installed.js';

const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');

/** Follows the Dockerfile without an engine: a temporary directory stands in for each stage's /app. */
async function followDockerfile() {
  const context = await freshCheckout();
  const stages: string[] = [];
  const settings: Record<string, string> = {};
  for (const [, instruction, rest] of read('Dockerfile').matchAll(/^([A-Z]+) (.*)$/gm)) {
    const cwd = stages.at(-1);
    if (instruction === 'FROM') {
      stages.push(tempDir().path);
    } else if (instruction === 'RUN') {
      await outputOf('sh', ['-c', rest!], { cwd, env: { npm_config_prefer_offline: 'true' } });
    } else if (instruction === 'COPY') {
      const paths = rest!.replace('--from=build /app', stages[0]!).split(' ');
      const sources = paths.slice(0, -1);
      const allowed = read('.dockerignore').match(/(?<=^!).*/gm);
      if (stages.length === 1) expect(allowed).toEqual(expect.arrayContaining(sources));
      await outputOf('cp', ['-RP', ...sources, join(cwd!, paths.at(-1)!)], { cwd: context });
    } else {
      settings[instruction!] = rest!;
    }
  }
  return { app: stages.at(-1)!, settings };
}

test("the Dockerfile's steps give a working proxy", { timeout: 600_000 }, async () => {
  const { app, settings } = await followDockerfile();
  expect(settings.USER).toBe('1000:1000');
  expect(existsSync(join(app, 'node_modules/typescript'))).toBe(false);

  const path = /PATH=\/app(\S*):\$PATH/.exec(settings.ENV!)![1];
  const env = { PATH: `${app}${path}:${process.env.PATH}` };
  const [command, ...args] = [...JSON.parse(settings.ENTRYPOINT!), ...JSON.parse(settings.CMD!)];
  const proxy = await startInstalled(command, args, { cwd: app, env });
  const login = await postgres.createLogin();
  expect((await psql(proxy, login, 'SELECT current_user')).stdout).toBe(`${login.user}\n`);

  const [checker, ...checkArgs] = JSON.parse(settings.HEALTHCHECK!.split(' CMD ')[1]!);
  expect((await run(checker, checkArgs, { env: proxy.env })).code).toBe(0);
  expect((await proxy.program.stop('SIGTERM')).code).toBe(0);
  expect((await run(checker, checkArgs, { env: proxy.env })).code).toBe(1);
});

async function composeServices() {
  const json = await outputOf('docker-compose', ['config', '--format', 'json'], { cwd: ROOT });
  return JSON.parse(json).services;
}

test('the compose file is valid, mounts files that exist, and publishes only on loopback', async () => {
  const services = await composeServices();
  expect(Object.keys(services)).toEqual(
    expect.arrayContaining(['postgres', 'scrampool', 'prometheus', 'grafana']),
  );
  for (const name of Object.keys(services)) {
    for (const { type, source } of services[name].volumes) {
      if (type === 'bind') expect(existsSync(source), source).toBe(true);
    }
    for (const port of services[name].ports ?? []) expect(port.host_ip).toBe('127.0.0.1');
  }
  const prometheus = tempDir();
  prometheus.write('alerts.yml', readFileSync(services.prometheus.volumes[1].source));
  const file = prometheus.write('prometheus.yml', read('deploy/compose/prometheus.yml'));
  expect(await outputOf('promtool', ['check', 'config', file])).toContain('SUCCESS');
});

test("compose's SQL and configuration let the demo role log in", async () => {
  const services = await composeServices();
  const server = await startPostgres();
  const setup = await scrampool(
    /scrampool (.*) >/.exec(services['setup-sql'].entrypoint[2])![1]!.split(' '),
  );
  const env = {
    ...services.postgres.environment,
    LOOKUP_SQL: tempDir().write('lookup.sql', setup.stdout),
  };
  const init = ['-f', join(ROOT, 'deploy/compose/init.sql')];
  expect(await psql(server, server.superuser, init, { env })).toMatchObject({ code: 0 });

  const config = parse(read('deploy/compose/scrampool.yaml'));
  Object.assign(config.databases['*'], { host: server.host, port: server.port });
  const { AUTH_PASSWORD } = services.scrampool.environment;
  const proxy = await startProxy(config, { env: { AUTH_PASSWORD } });
  const demo = { user: 'demo', password: env.DEMO_PASSWORD, database: 'demo' };
  expect((await psql(proxy, demo, 'SELECT current_user')).stdout).toBe('demo\n');
});
