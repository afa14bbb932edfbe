import { parse } from 'yaml';
import { NAMES } from '../../src/config/table.ts';
import { runCli } from '../support/processes.js';
import { classicDeployment, helm, parentChart, render, rendered } from './support/helm.js';
import { validate } from './support/kubernetes-schema.js';
import { example, patched } from './support/kustomize.js';
import { fromManual } from './support/manual.js';
import { readSource } from './support/programs.js';
import { sidecarOf, templateOf } from './support/workload.js';

const CHART = 'config/helm/li-token-proxy';
const MONITORING = { podMonitor: { enabled: true }, prometheusRule: { enabled: true }, dashboard: { enabled: true } };

const sidecarWith = async (values) => sidecarOf((await rendered(values)).Deployment);
const variablesOf = ({ env }) =>
  Object.fromEntries(env.map(({ name, value, valueFrom }) => [name, value ?? valueFrom]));
const refusalOf = (values) => rendered(values).then(JSON.stringify, ({ message }) => `Refused: ${message}`);

test('the chart and the example pass a strict lint', async () => {
  const monitoring = Object.keys(MONITORING).flatMap((key) => ['--set', `${key}.enabled=true`]);
  expect(await helm('lint', '--strict', CHART, ...monitoring)).toContain('0 chart(s) failed');
  expect(await helm('lint', '--strict', parentChart())).toContain('0 chart(s) failed');
});

test("the chart has the package's version, which is the image's default tag", () => {
  const { version } = JSON.parse(readSource('package.json'));
  expect(parse(readSource(`${CHART}/Chart.yaml`))).toMatchObject({ version, appVersion: version });
});

describe('the container', () => {
  test("is Kustomize's, from the repository alone", async () => {
    const manifests = await rendered();
    const reference = await patched();
    expect(Object.keys(manifests)).toEqual(['Deployment']);
    expect(sidecarOf(manifests.Deployment)).toEqual(sidecarOf(reference));
    expect(templateOf(manifests.Deployment).spec.volumes).toEqual([templateOf(reference).spec.volumes[0]]);
  });

  test.each([
    ['Deployment', {}],
    ['Job', { quitquitquit: true, startWithoutToken: 'never' }],
  ])("is the classic %s example's, as a classic sidecar", async (kind, settings) => {
    const image = { repository: 'li-token-proxy', tag: 'local' };
    const deployment = await classicDeployment({ image, settings });
    const inAnyOrder = (container) => ({ ...container, env: variablesOf(container) });
    const reference = sidecarOf(await example('examples/classic', kind));
    expect(inAnyOrder(templateOf(deployment).spec.containers[0])).toEqual(inAnyOrder(reference));
  });

  test("takes a job's settings", async () => {
    const sidecar = await sidecarWith({
      settings: { priority: 'background', readOnly: true, rateLimit: 'auto', retryOn: [500, '502-504'] },
    });
    expect(variablesOf(sidecar)).toMatchObject({
      LI_PRIORITY: 'background',
      LI_READ_ONLY: 'true',
      LI_RATE_LIMIT: 'auto',
      LI_RETRY_ON: '500,502-504',
    });
  });

  test('takes a tag, a digest, resources and a security context', async () => {
    const digest = `sha256:${'0'.repeat(64)}`;
    const sidecar = await sidecarWith({
      image: { repository: 'registry.example:5000/li', tag: '1.10', digest, pullPolicy: 'Always' },
      resources: { limits: { cpu: 1 } },
      securityContext: { runAsUser: 1000680000 },
    });
    expect(sidecar).toMatchObject({
      image: `registry.example:5000/li:1.10@${digest}`,
      imagePullPolicy: 'Always',
      resources: { limits: { cpu: 1, memory: expect.any(String) } },
      securityContext: { runAsUser: 1000680000, runAsNonRoot: true },
    });
  });

  test('takes a tag of digits from --set, and from a file', async () => {
    const printed = await helm('template', parentChart(), '--set', 'li-token-proxy.image.tag=4821907');
    expect(sidecarOf(parse(printed)).image).toMatch(/:4821907$/);
    expect((await sidecarWith({ image: { tag: 4821907 } })).image).toMatch(/:4821907$/);
  });

  test('takes other variables and volumes', async () => {
    const values = {
      env: [{ name: 'OTEL_SERVICE_NAME', value: 'search' }],
      volumes: [{ name: 'token', emptyDir: { medium: 'Memory' } }],
      volumeMounts: [{ name: 'token', mountPath: '/token' }],
    };
    const { Deployment } = await rendered(values);
    validate(Deployment);
    expect(templateOf(Deployment).spec.volumes.slice(1)).toEqual(values.volumes);
    expect(sidecarOf(Deployment).volumeMounts.slice(1)).toEqual(values.volumeMounts);
    expect(sidecarOf(Deployment).env.slice(2)).toEqual(values.env);
  });

  test('finds its values under an alias', async () => {
    const chart = parentChart({ 'Chart.yaml': (text) => `${text}    alias: legal\n` });
    const { Deployment } = await render(chart, { legal: { image: { repository: 'aliased', tag: 'a' } } });
    expect(sidecarOf(Deployment).image).toBe('aliased:a');
    await expect(render(chart)).rejects.toThrow('legal.image.repository is required');
  });

  test('says so when it is included with another context', async () => {
    const edit = (text) => text.replace('container" .', 'container" .Values');
    await expect(rendered({}, { 'templates/deployment.yaml': edit })).rejects.toThrow('root context');
  });
});

describe('settings', () => {
  test('each one that is no secret becomes its variable', async () => {
    const names = NAMES.filter(({ secret }) => !secret);
    const sample = ({ key, setting }) => (key === 'adminListen' ? ':9000' : (setting.default ?? `a-${key}`));
    const settings = Object.fromEntries(names.map((name) => [name.key, sample(name)]));
    const expected = Object.fromEntries(names.map((name) => [name.variable, sample(name)]));
    expect(variablesOf(await sidecarWith({ settings }))).toEqual(expected);
  });

  test('the sidecar accepts what the chart makes of numbers, switches, lists and a bare off', async () => {
    const values = `li-token-proxy:
      settings: { refreshAt: 0.75, retryTimeout: 0, accessLog: false, renewOn: [401, 403], subsite: [LI, 12345678],
        rateLimit: off, tokenUrl: null, clientId: app@example.com }`;
    const { Deployment } = await render(parentChart(), values);
    const { LI_CLIENT_SECRET_FILE: _file, ...variables } = variablesOf(sidecarOf(Deployment));
    expect(variables).toEqual({
      LI_ACCESS_LOG: 'false',
      LI_CLIENT_ID: 'app@example.com',
      LI_RATE_LIMIT: 'off',
      LI_REFRESH_AT: '0.75',
      LI_RENEW_ON: '401,403',
      LI_RETRY_TIMEOUT: '0',
      LI_SUBSITE: 'LI,12345678',
    });
    expect(await runCli(['config'], { ...variables, LI_CLIENT_SECRET: 'made-up' })).toMatchObject({ code: 0 });
  });

  test.each([
    ['0640', '0640'],
    ['0600', '0600'],
    ['0400', '0400'],
    ['0o660', '0660'],
    ['"0640"', '0640'],
    ['640', '640'],
    ['0777', '0777'],
  ])('the file mode %s reaches the sidecar as %s', async (written, expected) => {
    const { Deployment } = await render(parentChart(), `li-token-proxy: { settings: { tokenFileMode: ${written} } }`);
    expect(variablesOf(sidecarOf(Deployment)).LI_TOKEN_FILE_MODE).toBe(expected);
  });

  test('the probes and the PodMonitor follow a moved admin port', async () => {
    const { ports } = await sidecarWith({ settings: { adminListen: ':9000' } });
    expect(ports).toEqual([{ name: 'li-admin', containerPort: 9000 }]);
  });

  test("the manual's example renders", async () => {
    const { Deployment } = await render(parentChart(), fromManual('values.yaml, with settings'));
    expect(variablesOf(sidecarOf(Deployment))).toMatchObject({
      LI_RATE_LIMIT: '100/min',
      LI_REDIS_URL_FILE: '/etc/li-token-proxy/redis-url',
      LI_REDIS_CERT_FILE: '/etc/li-token-proxy/redis.crt',
      LI_REDIS_KEY_FILE: '/etc/li-token-proxy/redis.key',
    });
  });
});

describe('secrets', () => {
  test('come from an existing Secret: as files where the sidecar follows them, else as variables', async () => {
    const keys = {
      clientSecret: 'password',
      accessKey: 'key',
      caFile: 'ca.pem',
      httpsProxy: 'proxy',
      config: 'li.yaml',
    };
    const { Deployment } = await rendered({ secret: { name: 'legal', keys } });
    validate(Deployment);
    expect(templateOf(Deployment).spec.volumes).toEqual([{ name: 'li-credentials', secret: { secretName: 'legal' } }]);
    expect(variablesOf(sidecarOf(Deployment))).toEqual({
      LI_CLIENT_ID_FILE: '/etc/li-token-proxy/client-id',
      LI_CLIENT_SECRET_FILE: '/etc/li-token-proxy/password',
      LI_ACCESS_KEY_FILE: '/etc/li-token-proxy/key',
      LI_CA_FILE: '/etc/li-token-proxy/ca.pem',
      LI_CONFIG: '/etc/li-token-proxy/li.yaml',
      HTTPS_PROXY: { secretKeyRef: { name: 'legal', key: 'proxy' } },
    });
  });

  test('may come from another Secret, or from nowhere', async () => {
    const valueFrom = { secretKeyRef: { name: 'other', key: 'secret' } };
    const sidecar = await sidecarWith({
      secret: { keys: { clientId: '' } },
      env: [{ name: 'LI_CLIENT_SECRET', valueFrom }],
    });
    expect(variablesOf(sidecar)).toEqual({ LI_CLIENT_SECRET: valueFrom });
    expect(sidecar.volumeMounts).toBeUndefined();
  });

  test("may come from Redis's own Secret, as the manual has it", async () => {
    const { Deployment } = await render(parentChart(), fromManual("values.yaml, with Redis's Secret"));
    validate(Deployment);
    expect(variablesOf(sidecarOf(Deployment))).toMatchObject({
      LI_REDIS_URL: 'redis://redis-master',
      LI_REDIS_PASSWORD: { secretKeyRef: { name: 'redis', key: 'redis-password' } },
    });
  });

  const WITH_PASSWORD = { secret: { keys: { redisPassword: 'redis-password' } } };

  test("Redis's user is none, once its password is in the Secret", async () => {
    const sidecar = await sidecarWith({ ...WITH_PASSWORD, settings: { redisUrl: 'redis://app@redis' } });
    expect(variablesOf(sidecar)).toMatchObject({
      LI_REDIS_URL: 'redis://app@redis',
      LI_REDIS_PASSWORD_FILE: '/etc/li-token-proxy/redis-password',
    });
  });

  const inValues = NAMES.filter(({ secret }) => secret).flatMap(({ key, variable }) => [
    [`settings.${key}`, { settings: { [key]: 'hunter2' } }],
    [variable, { env: [{ name: variable, value: 'hunter2' }] }],
  ]);
  test.each([
    ...inValues,
    ['settings.redisUrl', { settings: { redisUrl: 'redis://:hunter2@redis' } }],
    ['settings.redisUrl', { settings: { redisUrl: 'redis://hunter2@redis' } }],
    ['settings.redisUrl', { ...WITH_PASSWORD, settings: { redisUrl: 'redis://app:hunter2@redis' } }],
    ['settings.httpsProxy', { settings: { httpsProxy: 'http://me:hunter2@proxy:3128' } }],
    ['settings.tokenUrl', { settings: { tokenUrl: 'https://me:hunter2@login.example' } }],
    ['settings.tokenParams', { settings: { tokenParams: 'scope=read&password=hunter2' } }],
    ['https_proxy', { env: [{ name: 'https_proxy', value: 'http://me:hunter2@proxy:3128' }] }],
    ['OTEL_EXPORTER_OTLP_HEADERS', { env: [{ name: 'OTEL_EXPORTER_OTLP_HEADERS', value: 'key=hunter2' }] }],
    ['clientSecret', { secret: { clientSecret: 'hunter2' } }],
  ])('one in %s is refused, and not repeated', async (name, values) => {
    const refusal = await refusalOf(values);
    expect(refusal).toMatch(new RegExp(`^Refused: .*${name}`, 's'));
    expect(refusal).not.toContain('hunter2');
  });

  test('the address of a Redis or a proxy without a password is none', async () => {
    const settings = { redisUrl: 'redis://redis:6379', httpsProxy: 'http://proxy:3128' };
    expect(variablesOf(await sidecarWith({ settings }))).toMatchObject({
      LI_REDIS_URL: settings.redisUrl,
      HTTPS_PROXY: settings.httpsProxy,
    });
  });
});

test.each([
  ['imgae', { imgae: {} }],
  ['repo', { image: { repo: 'li' } }],
  ['image.tag', { image: { tag: 1.1 } }],
  ['image.tag.*put it in quotes', { image: { tag: 1 } }],
  ['image.tag.*put it in quotes', { image: { tag: 2 ** 60 } }],
  ['image.repository is required', { image: { repository: '' } }],
  ['image.repository ends in a tag', { image: { repository: 'li:1' } }],
  ['rateLimt', { settings: { rateLimt: '5/s' } }],
  ['settings.accessLog', { settings: { accessLog: 'maybe' } }],
  ['settings.tokenTimeout', { settings: { tokenTimeout: true } }],
  ['settings.adminListen', { settings: { adminListen: 'localhost:8643' } }],
  ['clientSecrt', { secret: { keys: { clientSecrt: 'key' } } }],
  ['probes', { probes: 'tcp' }],
  ['sidecar', { sidecar: true }],
  ['limts', { resources: { limts: {} } }],
  ['limits.memory', { resources: { limits: { memory: '256MB' } } }],
  ['runAsUsr', { securityContext: { runAsUsr: 1 } }],
  ['podMonitor.enabled', { podMonitor: { enabled: 'yes' } }],
  ['settings.rateLimit', { env: [{ name: 'LI_RATE_LIMIT', value: '5/s' }] }],
  ['LI_SUBSITE, which is already set', { settings: { subsite: 'LI' }, env: [{ name: 'LI_SUBSITE', valueFrom: {} }] }],
  ['condition', { enabled: false }],
])('a slip is refused by name: %s', async (name, values) => {
  const [verdict, ...complaint] = (await refusalOf(values)).split('\n');
  expect(verdict).toMatch(/^Refused/);
  expect(complaint.join()).toMatch(new RegExp(name));
});

describe('monitoring', () => {
  test('each piece fits its schema, and holds its source', async () => {
    const { PodMonitor, PrometheusRule, ConfigMap } = await rendered(MONITORING);
    for (const manifest of [PodMonitor, PrometheusRule, ConfigMap]) {
      validate(manifest);
      expect(manifest.metadata).toMatchObject({ name: 'mine-li-token-proxy', namespace: 'legal' });
    }
    const [{ relabelings, ...endpoint }] = (await example('monitoring', 'PodMonitor')).spec.podMetricsEndpoints;
    expect(PodMonitor.spec.podMetricsEndpoints).toEqual([
      { ...endpoint, relabelings: expect.arrayContaining(relabelings) },
    ]);
    expect(PrometheusRule.spec).toEqual(parse(readSource('config/prometheus/rules.yaml')));
    expect(ConfigMap.data).toEqual({ 'li-token-proxy.json': readSource('config/grafana/dashboard.json') });
    expect(ConfigMap.metadata.labels.grafana_dashboard).toBe('1');
  });

  test('a release of the alerts alone needs no secret', async () => {
    const values = ['--set', 'prometheusRule.enabled=true', '--set', 'secret=null'];
    expect(await helm('template', 'alerts', CHART, ...values)).toContain('kind: PrometheusRule');
  });

  test("the manual's values give the labels by which Prometheus selects", async () => {
    const { PodMonitor, PrometheusRule } = await render(parentChart(), fromManual('values.yaml, for monitoring'));
    for (const { metadata } of [PodMonitor, PrometheusRule]) expect(metadata.labels.release).toBe('your-prometheus');
  });

  test('digits in a label, an annotation or a variable arrive as text', async () => {
    const [digits, text] = [{ build: 4821907 }, { build: '4821907' }];
    const manifests = await rendered({
      env: [{ name: 'OTEL_BSP_SCHEDULE_DELAY', value: 5000 }],
      podMonitor: { enabled: true, labels: digits, podLabels: digits },
      dashboard: { enabled: true, labels: { grafana_dashboard: 1 }, annotations: digits },
    });
    expect(variablesOf(sidecarOf(manifests.Deployment)).OTEL_BSP_SCHEDULE_DELAY).toBe('5000');
    expect(manifests).toMatchObject({
      PodMonitor: { metadata: { labels: text }, spec: { selector: { matchLabels: text } } },
      ConfigMap: { metadata: { labels: { grafana_dashboard: '1' }, annotations: text } },
    });
  });

  test('each piece has its own switch, and needs no parent chart', async () => {
    const manifests = await render(CHART, { podMonitor: { enabled: true, interval: '1m', podLabels: { app: 'a' } } });
    expect(Object.keys(manifests)).toEqual(['PodMonitor']);
    expect(manifests.PodMonitor.spec).toMatchObject({
      selector: { matchLabels: { app: 'a' } },
      podMetricsEndpoints: [{ interval: '1m' }],
    });
  });
});
