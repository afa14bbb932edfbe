import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { duration } from '../../src/config/parsers.ts';
import { SETTINGS } from '../../src/config/table.ts';
import { ROOT, secretVolume } from '../support/files.js';
import { call } from '../support/http.js';
import { launch, runCli, spawnSidecar } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { rendered } from './support/helm.js';
import { validate } from './support/kubernetes-schema.js';
import { example, kustomize, LABEL, patched, usersFolder, usersWorkload } from './support/kustomize.js';
import { countSidecars, fromManual } from './support/manual.js';
import { readSource } from './support/programs.js';
import { containersOf, sidecarOf, templateOf } from './support/workload.js';

const WORKLOADS = {
  'patched Deployment': patched,
  'patched CronJob': () => patched(usersWorkload('cron-job.yaml')),
  'Deployment from Helm': async () => (await rendered()).Deployment,
  'native Deployment': () => example('examples/native', 'Deployment'),
  'native CronJob': () => example('examples/native', 'CronJob'),
  'classic Deployment': () => example('examples/classic', 'Deployment'),
  'classic Job': () => example('examples/classic', 'Job'),
};

describe.each(Object.entries(WORKLOADS))('the %s', (_name, load) => {
  let workload;
  beforeAll(async () => {
    workload = await load();
  });

  test('fits the Kubernetes schema', () => {
    expect(() => validate(workload)).not.toThrow();
  });

  test('leaves the ids to the image or to OpenShift', () => {
    expect(JSON.stringify(templateOf(workload))).not.toMatch(/runAsUser|runAsGroup|fsGroup/);
  });

  test('shows the secret to the sidecar only', () => {
    const { name: volume } = templateOf(workload).spec.volumes.find(({ secret }) => secret);
    const readers = containersOf(workload).filter(({ volumeMounts }) => volumeMounts?.some((m) => m.name === volume));
    expect(readers.map(({ name }) => name)).toEqual(['li-token-proxy']);
  });

  test('starts the sidecar first, and lets it decide nothing about readiness', () => {
    expect(containersOf(workload)[0].name).toBe('li-token-proxy');
    expect(sidecarOf(workload).readinessProbe).toBeUndefined();
  });

  test('has the label that the PodMonitor asks for, and sends an injected agent to the app', () => {
    const { metadata, spec } = templateOf(workload);
    expect(metadata.labels).toMatchObject(LABEL);
    // Unless it is told otherwise, the OpenTelemetry Operator takes the first ordinary container.
    expect(metadata.annotations?.['instrumentation.opentelemetry.io/container-names'] ?? spec.containers[0].name).toBe(
      'app',
    );
  });
});

describe('the patch', () => {
  /** With the repeated port and variable that Kustomize drops when it merges a container. */
  function workloadOf(apiVersion, kind) {
    const workload = { ...usersWorkload(kind === 'CronJob' ? 'cron-job.yaml' : undefined), apiVersion, kind };
    for (const container of containersOf(workload)) {
      container.image = 'mine';
      container.securityContext = { runAsUser: 1000680000 };
      container.ports = [{ containerPort: 53, protocol: 'UDP' }, { containerPort: 53 }];
      container.env = ['/bin', '$(PATH):/app'].map((value) => ({ name: 'PATH', value }));
    }
    return workload;
  }

  const KINDS = [
    ['apps/v1', 'Deployment'],
    ['apps/v1', 'StatefulSet'],
    ['apps/v1', 'DaemonSet'],
    ['batch/v1', 'Job'],
    ['batch/v1', 'CronJob'],
    ['apps.kruise.io/v1beta1', 'StatefulSet'],
    ['apps.kruise.io/v1alpha1', 'DaemonSet'],
  ];

  test.each(KINDS)('adds the sidecar to a %s %s, and changes nothing else', async (apiVersion, kind) => {
    const { spec: reference } = templateOf(await example('examples/native', 'Deployment'));
    const expected = workloadOf(apiVersion, kind);
    const { spec, metadata } = templateOf(expected);
    const { version } = JSON.parse(readSource('package.json'));
    spec.initContainers.unshift({ ...reference.initContainers[0], image: `your-registry/li-token-proxy:${version}` });
    spec.volumes.unshift(...reference.volumes);
    Object.assign(metadata.labels, LABEL);
    expect(await patched(workloadOf(apiVersion, kind))).toEqual(expected);
    // Kustomize carries a patch's comments over, and one in the wrong place breaks a manifest in flow style.
    expect(await patched(workloadOf(apiVersion, kind), {}, JSON.stringify)).toEqual(expected);
  });

  test.each([[undefined], [null], [[]]])('adds the sidecar where the lists are %j', async (list) => {
    const workload = usersWorkload('cron-job.yaml');
    Object.assign(templateOf(workload).spec, { initContainers: list, volumes: list });
    const { initContainers, volumes } = templateOf(await patched(workload)).spec;
    expect({ initContainers, volumes }).toMatchObject({
      initContainers: [{ name: 'li-token-proxy' }],
      volumes: [{ name: 'li-credentials' }],
    });
  });

  test('keeps what a workload itself says about the sidecar', async () => {
    const own = {
      env: [{ name: 'LI_CA_FILE', value: '/cache/ca.pem' }],
      ports: [{ name: 'proxy', containerPort: 8642 }],
      volumeMounts: [{ name: 'cache', mountPath: '/cache' }],
    };
    const workload = usersWorkload();
    templateOf(workload).spec.initContainers.push({ name: 'li-token-proxy', ...own });
    const [merged, plain] = [sidecarOf(await patched(workload)), sidecarOf(await patched())];
    for (const list of Object.keys(own)) expect(merged[list]).toEqual([...plain[list], ...own[list]]);
  });

  test("lets the user's own patch add to the app's container as usual", async () => {
    const added = { name: 'ADDED', value: 'yes' };
    const spec = { template: { spec: { containers: [{ name: 'app', env: [added] }] } } };
    const patch = JSON.stringify({ ...usersWorkload(), spec });
    const [app] = templateOf(await patched(undefined, { patches: [{ patch }], images: [] })).spec.containers;
    const [before] = templateOf(usersWorkload()).spec.containers;
    expect(app).toEqual({ ...before, env: [added, ...before.env] });
  });

  test('leaves a Job of another group, whose pods are elsewhere, alone', async () => {
    const spec = { tasks: [{ template: templateOf(usersWorkload()) }] };
    const job = {
      apiVersion: 'batch.volcano.sh/v1alpha1',
      kind: 'Job',
      metadata: { name: 'mine', labels: LABEL },
      spec,
    };
    expect(await patched(job, { images: [] })).toEqual(job);
  });

  test.each(['deployment.yaml', 'cron-job.yaml'])('leaves a %s without the label alone', async (file) => {
    const workload = usersWorkload(file, { team: 'other' });
    expect(await patched(workload, { images: [] })).toEqual(workload);
  });
});

describe("the manual's Kustomize steps", () => {
  const count = (folder) => countSidecars('kubectl kustomize', folder);
  const WITH_SETTINGS = fromManual('kustomization.yaml, with settings');
  const OWN = { namespace: 'legal', namePrefix: 'blue-', labels: [{ pairs: { team: 'law' }, includeSelectors: true }] };

  const inNamespace = () => ({ ...usersWorkload(), metadata: { name: 'my-app', namespace: 'legal', labels: LABEL } });

  /** The steps in an overlay, on a base that has the fields `own`. */
  function overlayOn(workload, own) {
    const folder = usersFolder(workload, { ...WITH_SETTINGS, resources: ['base'] });
    mkdirSync(join(folder, 'base'));
    renameSync(join(folder, 'deployment.yaml'), join(folder, 'base/deployment.yaml'));
    writeFileSync(join(folder, 'base/kustomization.yaml'), JSON.stringify({ resources: ['deployment.yaml'], ...own }));
    return folder;
  }

  test.each([
    ['a Deployment with a namespace', () => usersFolder(inNamespace(), WITH_SETTINGS)],
    [
      'a kustomization with a namespace, a prefix and labels',
      () => usersFolder(undefined, { ...OWN, ...WITH_SETTINGS }),
    ],
    ['a base that has those', () => overlayOn(usersWorkload(), OWN)],
    [
      'a base that gives the label',
      () => overlayOn(usersWorkload(undefined, {}), { ...OWN, labels: [{ pairs: LABEL }] }),
    ],
  ])('add the sidecar and its settings to %s', async (_what, makeFolder) => {
    const folder = makeFolder();
    expect(await count(folder)).toBe(1);
    const [deployment] = await kustomize(folder);
    validate(deployment);
    expect(deployment.metadata).toMatchObject({ namespace: 'legal', name: expect.stringMatching(/my-app$/) });
    const plain = await patched();
    const [{ env: added }] = templateOf(parse(WITH_SETTINGS.patches[0].patch)).spec.initContainers;
    sidecarOf(plain).env.unshift(...added);
    expect(templateOf(deployment).spec).toEqual(templateOf(plain).spec);
  });

  test('end with a check that shows a label in the wrong place', async () => {
    const onPod = usersWorkload(undefined, {});
    Object.assign(templateOf(onPod).metadata.labels, LABEL);
    expect(await count(usersFolder(onPod))).toBe(0);
    expect(await count(usersFolder(usersWorkload(undefined, {}), { labels: [{ pairs: LABEL }] }))).toBe(0);
  });

  test("take Redis's password from its own Secret, in settings that the sidecar accepts", async () => {
    const { env, volumeMounts } = sidecarOf(await patched(undefined, WITH_SETTINGS));
    const { folder } = secretVolume({ 'client-id': 'app@example.com', 'client-secret': 'made-up' });
    const secrets = { redis: { 'redis-password': 'a/b+c@d' } };
    const variables = env.map(({ name, value, valueFrom: { secretKeyRef: source } = {} }) => [
      name,
      source ? secrets[source.name][source.key] : value.replace(volumeMounts[0].mountPath, folder),
    ]);
    const { code, stdout, stderr } = await runCli(['config'], Object.fromEntries(variables));
    expect(code).toBe(0);
    expect(stdout).toMatch(/^LI_REDIS_PASSWORD +7 characters/m);
    expect(stderr).not.toContain('LI_REDIS');
  });
});

describe('the examples beside a workload', () => {
  const manifestIn = (file) => parse(readSource(`config/kubernetes/examples/${file}`));

  test("the NetworkPolicy fits its schema, selects the pod, and opens only the sidecar's admin port", async () => {
    const [policy, workload] = [manifestIn('network-policy.yaml'), await patched()];
    validate(policy);
    expect(templateOf(workload).metadata.labels).toMatchObject(policy.spec.podSelector.matchLabels);
    const adminPorts = sidecarOf(workload).ports.map(({ containerPort }) => ({ port: containerPort }));
    expect(policy.spec.ingress.flatMap(({ ports }) => ports)).toEqual(adminPorts);
  });

  test('the ExternalSecret makes the Secret and the files that the sidecar reads', async () => {
    const [{ spec }, workload] = [manifestIn('external-secret.yaml'), await patched()];
    const { env, volumeMounts } = sidecarOf(workload);
    expect({
      secret: spec.target.name,
      files: spec.data.map(({ secretKey }) => `${volumeMounts[0].mountPath}/${secretKey}`),
    }).toEqual({
      secret: templateOf(workload).spec.volumes[0].secret.secretName,
      files: env.map(({ value }) => value),
    });
  });
});

test.each(['native', 'classic'])("the manual's check for plain YAML finds the %s sidecar", async (kind) => {
  expect(await countSidecars('grep', join(ROOT, 'config/kubernetes/examples', kind))).toBe(1);
});

describe('the component for jobs', () => {
  const FOR_JOBS = fromManual('kustomization.yaml, for jobs');
  const NEVER = { name: 'LI_START_WITHOUT_TOKEN', value: 'never' };
  const cronJob = () => usersWorkload('cron-job.yaml');
  const job = () => ({ ...cronJob(), kind: 'Job', spec: cronJob().spec.jobTemplate.spec });

  describe.each([
    ['Job', job],
    ['CronJob', cronJob],
  ])('with a %s', (kind, make) => {
    test('adds never, and changes nothing else', async () => {
      const expected = await patched(make());
      sidecarOf(expected).env.push(NEVER);
      expect(await patched(make(), FOR_JOBS)).toEqual(expected);
    });

    test('stops the build if there is no deadline, and says what to add', async () => {
      const workload = make();
      delete (workload.spec.jobTemplate ?? workload).spec.activeDeadlineSeconds;
      await expect(patched(workload, FOR_JOBS)).rejects.toThrow(`activeDeadlineSeconds to each labelled ${kind},`);
    });
  });

  test('leaves a Deployment as it is', async () => {
    expect(await patched(undefined, FOR_JOBS)).toEqual(await patched());
  });

  test.each([job, cronJob])('has a partner for batch jobs, which does what those values do in Helm', async (make) => {
    const { Deployment } = await rendered(fromManual('values.yaml, for a batch job')['li-token-proxy']);
    const FOR_BATCH = fromManual('kustomization.yaml, for a batch job');
    const { env } = sidecarOf(await patched(make(), FOR_BATCH));
    expect(env).toContainEqual({ name: 'LI_PRIORITY', value: 'background' });
    expect(new Set(env)).toEqual(new Set(sidecarOf(Deployment).env));
    const ofApp = sidecarOf(await patched(undefined, FOR_BATCH)).env;
    expect(ofApp).toEqual([...sidecarOf(await patched()).env, { name: 'LI_RATE_LIMIT', value: 'auto' }]);
  });

  test('does what the values for jobs do in Helm', async () => {
    const { Deployment } = await rendered(fromManual('values.yaml, for jobs')['li-token-proxy']);
    expect(sidecarOf(Deployment)).toEqual(sidecarOf(await patched(job(), FOR_JOBS)));
  });
});

describe('without native sidecars', () => {
  test('the sidecar is done within the grace period', async () => {
    const workload = await WORKLOADS['classic Deployment']();
    const delay = sidecarOf(workload).env.find(({ name }) => name === 'LI_SHUTDOWN_DELAY').value;
    const grace = templateOf(workload).spec.terminationGracePeriodSeconds * 1000;
    expect(duration(delay) + duration(SETTINGS.shutdownTimeout.default)).toBeLessThan(grace);
  });

  async function runBeside(env, ...command) {
    const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: (await runSimulator()).url, ...env });
    await sidecar.printed(/token fetched|credentials rejected/);
    return { sidecar, result: await runCli(command, { LI_ADMIN_LISTEN: new URL(sidecar.adminUrl).host }) };
  }

  test('wait gives up on rejected credentials, and says why', async () => {
    const { result } = await runBeside({ LI_CLIENT_SECRET: 'wrong' }, 'wait', '--timeout', '200ms');
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('rejected the credentials') });
  });

  test.each([
    ['a token', {}, { code: 0, stdout: expect.stringContaining('working') }],
    ['no token', { LI_CLIENT_SECRET: 'wrong' }, { code: 22, stdout: expect.not.stringContaining('working') }],
  ])("the example's lines for a Job's script stop a sidecar that has %s", async (_what, env, expected) => {
    const { url } = await runSimulator();
    const sidecar = await spawnSidecar({ LI_UPSTREAM_URL: url, LI_QUITQUITQUIT: 'true', ...env });
    await sidecar.printed(/token fetched|credentials rejected/);
    const script = readSource('config/kubernetes/examples/classic/job.yaml').match(/(?<=^# {3}).*\n/gm);
    const lines = script.join('').replaceAll('http://localhost:8643', sidecar.adminUrl);
    expect(await launch('sh', ['-c', `${lines}echo working`]).exited).toMatchObject(expected);
    expect(await sidecar.exited).toMatchObject({ code: 0 });
  });

  test("stop cannot end a Deployment's sidecar", async () => {
    const { env } = sidecarOf(await WORKLOADS['classic Deployment']());
    expect(env.map(({ name }) => name)).not.toContain('LI_QUITQUITQUIT');
    const { sidecar, result } = await runBeside({}, 'stop');
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining('LI_QUITQUITQUIT') });
    expect((await call(`${sidecar.adminUrl}/livez`)).status).toBe(200);
  });
});

describe('monitoring', () => {
  test.each(['PodMonitor', 'PrometheusRule'])("the %s fits the operator's schema", async (kind) => {
    const manifest = await example('monitoring', kind);
    expect(() => validate(manifest)).not.toThrow();
  });

  test('the PrometheusRule holds the rules file', async () => {
    const { spec } = await example('monitoring', 'PrometheusRule');
    expect(spec).toEqual(parse(readSource('config/prometheus/rules.yaml')));
  });

  test('the PodMonitor gives the job name that the rules ask for', async () => {
    const [{ relabelings }] = (await example('monitoring', 'PodMonitor')).spec.podMetricsEndpoints;
    const { replacement } = relabelings.find(({ targetLabel }) => targetLabel === 'job');
    expect(new Set(readSource('config/prometheus/rules.yaml').match(/job=".*?"/g))).toEqual(
      new Set([`job="${replacement}"`]),
    );
  });
});

describe('the checks themselves', () => {
  test.each([
    ['examples/native/deployment.yaml', 'failureThreshold', 'failureTreshold', /Unknown field.*failureTreshold/],
    ['examples/native/cron-job.yaml', 'readOnly:', 'readonly:', /Unknown field.*readonly/],
    ['examples/classic/job.yaml', 'containerPort: 8643', 'containerPort: admin', /containerPort must be integer/],
    ['monitoring/pod-monitor.yaml', 'relabelings', 'relabellings', /Unknown field.*relabellings/],
    ['monitoring/prometheus-rule.yaml', 'for: 1m', 'fro: 1m', /Unknown field.*fro/],
  ])('a slip in %s fails the schema', (file, right, wrong, complaint) => {
    const manifest = parse(readSource(`config/kubernetes/${file}`).replace(right, wrong));
    expect(() => validate(manifest)).toThrow(complaint);
  });
});
