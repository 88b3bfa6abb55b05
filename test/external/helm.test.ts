import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { logIn, startManaged } from '../auth/managed.js';
import {
  freePort,
  LOOPBACK,
  makeCertificate,
  outputOf,
  postgres,
  psql,
  ROOT,
  scrampool,
  startProxy,
  tempDir,
} from '../support/index.js';

const CHART = join(ROOT, 'deploy/helm/scrampool');

function helm(command: string[], values: object = {}, example = 'example-values.yaml') {
  const files = [join(CHART, example), tempDir().write('v.yaml', stringify(values))];
  return outputOf('helm', [...command, CHART, ...files.flatMap((file) => ['--values', file])]);
}

async function render(values: object = {}, example?: string) {
  const text = await helm(['template', '--namespace', 'data', 'main'], values, example);
  const objects = parseAllDocuments(text).map((document) => document.toJS());
  const find = (kind: string, name = 'main-scrampool') =>
    objects.find((object) => object?.kind === kind && object.metadata.name === name);
  const { data } = find('ConfigMap');
  return {
    find,
    data,
    config: parse(data['scrampool.yaml']),
    pod: find('Deployment').spec.template,
  };
}

test('the chart passes lint and has the version of the package', async () => {
  const values = { serviceMonitor: { enabled: true } };
  expect(await helm(['lint', '--strict'], values)).toContain('0 chart(s) failed');
  const read = (path: string) => parse(readFileSync(path, 'utf8'));
  expect(read(join(CHART, 'Chart.yaml')).appVersion).toBe(read(join(ROOT, 'package.json')).version);
});

test('the proxy runs from the rendered files, and answers the probes', async () => {
  await postgres.installLookup();
  const { data, config, pod } = await render({
    files: { 'hba.conf': 'host all all all scram-sha-256\n' },
    config: {
      databases: { '*': { host: postgres.host, port: postgres.port } },
      auth: { hba_file: 'hba.conf' },
    },
  });
  const [secret] = pod.spec.volumes[0].projected.sources[1].secret.items;
  const files = { ...data, [secret.path]: postgres.lookup.password };
  const volume = tempDir();
  for (const name of Object.keys(files)) volume.write(name, files[name]);
  const check = await scrampool(['check', '--config', join(volume.path, 'scrampool.yaml')]);
  expect(check.code, check.stderr).toBe(0);

  // Only the addresses change, since there is no cluster network here.
  const port = await freePort();
  const addresses = {
    listen: { ...config.listen, host: LOOPBACK, port },
    http: { ...config.http, host: LOOPBACK, port: await freePort() },
    peers: { dns: `localhost:${port}` },
  };
  const proxy = await startProxy({ ...config, ...addresses }, { files });
  const login = await postgres.createLogin();
  expect((await psql(proxy, login, 'SELECT current_user')).stdout).toBe(`${login.user}\n`);
  for (const probe of ['startupProbe', 'livenessProbe', 'readinessProbe']) {
    expect((await proxy.get(pod.spec.containers[0][probe].httpGet.path)).status).toBe(200);
  }
});

test('the values for a managed service run with no lookup role', async () => {
  const { server, role, certificate } = await startManaged();
  const databases = { '*': { host: 'localhost', port: server.port } };
  const { config } = await render({ config: { databases } }, 'managed-values.yaml');
  const own = makeCertificate();
  const files = {
    'tls.crt': own.cert,
    'tls.key': own.key,
    'database-ca.crt': readFileSync(certificate.caFile, 'utf8'),
  };
  const proxy = await startProxy(
    {
      ...config,
      listen: { ...config.listen, host: LOOPBACK, port: await freePort() },
      http: { ...config.http, host: LOOPBACK, port: await freePort() },
      auth: { ...config.auth, query: null },
      peers: null,
    },
    { files },
  );
  const login = { ...(await role()), ssl: { ca: own.cert } };
  expect([await logIn(proxy, login), await logIn(proxy, login)]).toEqual([
    'password ok',
    'scram ok',
  ]);
});

test('a sidecar can share a volume with the proxy', async () => {
  const mount = { name: 'token', mountPath: '/token' };
  const given = {
    serviceAccountName: 'database',
    initContainers: [
      { name: 'token', image: 'signer', restartPolicy: 'Always', volumeMounts: [mount] },
    ],
  };
  const volume = { name: 'token', emptyDir: { medium: 'Memory' } };
  const { spec } = (await render({ ...given, volumes: [volume], volumeMounts: [mount] })).pod;
  expect(spec).toMatchObject({ ...given, volumes: [{ name: 'config' }, volume] });
  expect(spec.containers[0].volumeMounts).toMatchObject([{ name: 'config' }, mount]);
});

test('replicas find each other through a headless Service, also while they drain', async () => {
  const { find, config, pod } = await render();
  expect(config.peers).toEqual({ dns: 'main-scrampool-peers.data.svc:6432' });
  const { spec } = find('Service', 'main-scrampool-peers');
  expect(spec).toMatchObject({ clusterIP: 'None', publishNotReadyAddresses: true });
  expect(pod.metadata.labels).toMatchObject(spec.selector);
  expect(pod.metadata.labels).toMatchObject(find('PodDisruptionBudget').spec.selector.matchLabels);
  expect(pod.spec.containers[0].ports).toEqual([
    { name: 'postgres', containerPort: config.listen.port },
    { name: 'http', containerPort: config.http.port },
  ]);
});

test("the clients' Service can have an externalTrafficPolicy", async () => {
  expect((await render()).find('Service').spec).not.toHaveProperty('externalTrafficPolicy');
  const service = { type: 'LoadBalancer', externalTrafficPolicy: 'Local' };
  expect((await render({ service })).find('Service').spec).toMatchObject(service);
});

test('the drain fits the grace period', async () => {
  const { config, pod } = await render({ shutdown: { delaySeconds: 10, timeoutSeconds: 100 } });
  expect(config.shutdown).toEqual({ delay: 10, timeout: 100 });
  expect(pod.spec.terminationGracePeriodSeconds).toBe(115);
});

test('the pod has the security context of the restricted standard', async () => {
  const { spec } = (await render()).pod;
  expect({ ...spec.securityContext, ...spec.containers[0].securityContext }).toMatchObject({
    runAsNonRoot: true,
    seccompProfile: { type: 'RuntimeDefault' },
    allowPrivilegeEscalation: false,
    capabilities: { drop: ['ALL'] },
  });
});

test('the ServiceMonitor is optional, and selects one Service', async () => {
  expect((await render()).find('ServiceMonitor')).toBeUndefined();
  const { find } = await render({ serviceMonitor: { enabled: true } });
  const { matchLabels } = find('ServiceMonitor').spec.selector;
  expect(find('Service', 'main-scrampool-peers').metadata.labels).toMatchObject(matchLabels);
  expect(find('Service').metadata.labels).not.toMatchObject(matchLabels);
});

test.each([
  [{ config: { listen: { port: 1 } } }, 'config.listen.port are set by the chart'],
  [{ config: { shutdown: { timeout: 1 } } }, 'config.shutdown is set by the chart'],
  [{ config: { http: false } }, 'config.http must be a map'],
  [{ service: { externalTrafficPolicy: 'Local' } }, 'needs service.type LoadBalancer'],
  [{ image: { repository: '' } }, 'image.repository is required'],
  [{ shutdown: { timeoutSeconds: 0 } }, 'must be at least 1'],
])('%j is refused', async (values, message) => {
  await expect(render(values)).rejects.toThrow(message);
});
