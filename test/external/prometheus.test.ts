import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import {
  LOOPBACK,
  ROOT,
  failure,
  freePort,
  makeCertificate,
  postgres,
  run,
  start,
  startPgTool,
  startProxy,
  startRelay,
  tempDir,
} from '../support/index.js';
import { startReplication } from '../support/replication.js';
import { untilOnStandby } from '../support/split.js';

const RULES = join(ROOT, 'config/prometheus-alerts.yml');
const rules: { alert: string; expr: string }[] = parse(readFileSync(RULES, 'utf8')).groups[0].rules;
const panels: { title: string; targets?: { expr: string }[] }[] = JSON.parse(
  readFileSync(join(ROOT, 'config/grafana-dashboard.json'), 'utf8'),
).panels;

// Under load, with a pin, a standby, an old certificate, and a failure of each kind that has a series.
const { certFile, keyFile } = makeCertificate({ days: 1 });
const login = await postgres.createLogin();
const dead = await startRelay(postgres);
dead.refuse();
const { primary, hosts, login: reader } = await startReplication(1);
const proxy = await startProxy({
  listen: { tls: { mode: 'allow', cert_file: certFile, key_file: keyFile } },
  databases: {
    '*': { host: postgres.host, port: postgres.port },
    dead: { host: LOOPBACK, port: dead.port },
    [reader.database]: { hosts, target: 'split', auth_query: primary.lookup },
  },
  pool: { size: 3 },
});
await failure(proxy.connect({ ...login, password: 'wrong' }));
await failure((await proxy.connect(login)).query('select pg_terminate_backend(pg_backend_pid())'));
proxy.connect({ ...login, database: 'dead' }).catch(() => {});
await (await proxy.connect(login)).query('select pg_advisory_lock(1)');
await proxy.reload({ misspelt: true });
const script = proxy.dir.write('script.sql', 'select 1;\n');
startPgTool('pgbench', proxy, login, ['-n', '-f', script, '-c8', '-R200', '-T300']);
await untilOnStandby(proxy, await proxy.connect(reader));
startPgTool('pgbench', proxy, reader, ['-n', '-f', script, '-R20', '-T300']);

const dir = tempDir();
const address = `${LOOPBACK}:${await freePort()}`;
const settings = stringify({
  global: { scrape_interval: '1s', evaluation_interval: '1s' },
  rule_files: [RULES],
  scrape_configs: [
    { job_name: 'scrampool', static_configs: [{ targets: [`${proxy.host}:${proxy.httpPort}`] }] },
  ],
});
const prometheus = start('prometheus', [
  `--config.file=${dir.write('prometheus.yml', settings)}`,
  `--storage.tsdb.path=${join(dir.path, 'data')}`,
  `--web.listen-address=${address}`,
]);

async function evaluate(query: string) {
  const url = `http://${address}/api/v1/query?${new URLSearchParams({ query })}`;
  const { status, error, data } = JSON.parse(await (await fetch(url)).text());
  expect(status, error).toBe('success');
  return data.result as { metric: Record<string, string>; value: [number, string] }[];
}

await prometheus.until(
  async () => (await evaluate('count_over_time(up[1m]) > 3').catch(() => [])).length,
);

test('promtool accepts the metrics', async () => {
  const input = (await proxy.get('/metrics')).body;
  expect(await run('promtool', ['check', 'metrics'], { input })).toMatchObject({
    code: 0,
    stderr: '',
  });
});

test('promtool accepts the rules', async () => {
  expect((await run('promtool', ['check', 'rules', RULES])).code).toBe(0);
});

test.each(panels.filter(({ targets }) => targets))('the panel $title has data', async (panel) => {
  for (const { expr } of panel.targets!) {
    const query = expr.replaceAll('$__rate_interval', '1m').replaceAll(/\$\w+/g, '.*');
    const values = (await evaluate(query)).map(({ value }) => Number(value[1]));
    expect(values.filter(Number.isFinite), query).not.toEqual([]);
  }
});

test.each(rules)('the alert $alert compares series that exist', async ({ expr }) => {
  await evaluate(expr);
  const withoutThreshold = expr.replace(/ (==|<|>) [\d.* ]+$/, '');
  expect(withoutThreshold).not.toBe(expr);
  expect(await evaluate(withoutThreshold)).not.toEqual([]);
});

test('the alerts for what is wrong are raised, and none for what is well', async () => {
  const raised = async () => (await evaluate('ALERTS')).map(({ metric }) => metric.alertname);
  await expect
    .poll(raised)
    .toEqual(
      expect.arrayContaining([
        'ScrampoolHostDown',
        'ScrampoolCredentialSourceFailing',
        'ScrampoolCertificateExpiring',
        'ScrampoolReloadFailed',
      ]),
    );
  for (const name of ['Down', 'TwoPrimaries', 'PoolPinned', 'NearMaxClients', 'LogLinesLost']) {
    expect(await raised()).not.toContain(`Scrampool${name}`);
  }
});
