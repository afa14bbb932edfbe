import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, parseAllDocuments } from 'yaml';
import { duration } from '../../src/settings/parsers.ts';
import { SETTINGS } from '../../src/settings/table.ts';
import { ROOT, tempFolder } from '../support/files.js';
import { call } from '../support/http.js';
import { launchCli } from '../support/processes.js';
import { runSimulator } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { validate } from './support/kubernetes-schema.js';
import { containersOf, sidecarOf, startPod, templateOf } from './support/pod.js';
import { KUBECTL, output, readSource } from './support/programs.js';

const kustomize = async (folder) =>
  parseAllDocuments(await output(KUBECTL, ['kustomize', folder])).map((document) => document.toJS());

const example = async (folder, kind) =>
  (await kustomize(`config/kubernetes/${folder}`)).find((each) => each.kind === kind);

/** A user's own Deployment, with the app of the example and things of its own that the patch must keep. */
function usersDeployment(name, labels) {
  const deployment = parse(readSource('config/kubernetes/examples/native/deployment.yaml'));
  const { spec, metadata } = templateOf(deployment);
  deployment.metadata = { name, labels };
  delete metadata.labels['li-token-proxy'];
  spec.initContainers = [{ name: 'migrate', image: 'migrate', securityContext: spec.containers[0].securityContext }];
  spec.volumes = [{ name: 'cache', emptyDir: {} }];
  return deployment;
}

/** Applies the kustomization.yaml of docs/kubernetes.md to a Deployment. */
async function patched(deployment = usersDeployment('mine', { 'li-token-proxy': 'enabled' })) {
  const folder = tempFolder();
  cpSync(join(ROOT, 'config/kubernetes/sidecar'), join(folder, 'li-token-proxy'), { recursive: true });
  writeFileSync(join(folder, 'deployment.yaml'), JSON.stringify(deployment));
  const [kustomization] = /# kustomization\.yaml\n[^`]*/.exec(readSource('docs/kubernetes.md'));
  writeFileSync(join(folder, 'kustomization.yaml'), kustomization);
  return (await kustomize(folder))[0];
}

const WORKLOADS = {
  'patched Deployment': patched,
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

  test('meets the restricted Pod Security profile', () => {
    const { spec } = templateOf(workload);
    expect(Object.keys(spec).filter((key) => /^host|securityContext/.test(key))).toEqual([]);
    expect(spec.volumes.filter(({ secret, emptyDir }) => !secret && !emptyDir)).toEqual([]);
    for (const { securityContext, ports = [] } of containersOf(workload)) {
      const { runAsUser, runAsGroup: _group, readOnlyRootFilesystem: _readOnly, ...rest } = securityContext;
      expect(rest).toEqual({
        runAsNonRoot: true,
        allowPrivilegeEscalation: false,
        capabilities: { drop: ['ALL'] },
        seccompProfile: { type: 'RuntimeDefault' },
      });
      expect(runAsUser).not.toBe(0);
      expect(ports.filter(({ hostPort }) => hostPort)).toEqual([]);
    }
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

  test("serves the app's first search though the token is slow", async () => {
    const pod = await startPod(workload, await runSimulator({ tokenDelay: 0.5 }));
    const app = await pod.startApp();
    expect((await app.printed(/The search got (\d+)/))[1]).toBe('200');
  });

  test('passes its probes, and has metrics where the PodMonitor looks', async () => {
    const pod = await startPod(workload, await runSimulator());
    const { selector, podMetricsEndpoints } = (await example('monitoring', 'PodMonitor')).spec;
    expect(templateOf(workload).metadata.labels).toMatchObject(selector.matchLabels);
    const [{ port, path }] = podMetricsEndpoints;
    expect(port).toBe(sidecarOf(workload).livenessProbe.httpGet.port);
    await until(async () => (await pod.probe('startupProbe')) === 200);
    expect(await pod.probe('livenessProbe')).toBe(200);
    expect((await call(pod.adminUrl + path)).text).toContain('li_proxy_build_info');
  });
});

describe('the patch', () => {
  test('keeps all that the Deployment had', async () => {
    const before = templateOf(usersDeployment('mine')).spec;
    const after = templateOf(await patched()).spec;
    expect(after.initContainers.slice(1)).toEqual(before.initContainers);
    expect(after.volumes).toEqual(expect.arrayContaining(before.volumes));
    expect(after.containers).toEqual([{ ...before.containers[0], image: expect.any(String) }]);
  });

  test('takes its image name from the kustomization', async () => {
    expect(sidecarOf(await patched()).image).toBe('your-registry/li-token-proxy:0.1.0');
  });

  test('leaves a Deployment without the label alone', async () => {
    expect(sidecarOf(await patched(usersDeployment('other', { team: 'other' })))).toBeUndefined();
  });

  test('holds a rollout at a wrong secret, and lets it go on when the Secret is corrected', async () => {
    const pod = await startPod(await patched(), await runSimulator(), 'wrong');
    await pod.sidecar.printed(/credentials rejected/);
    expect([await pod.probe('startupProbe'), await pod.probe('livenessProbe')]).toEqual([503, 200]);
    pod.secret.update({ 'client-secret': 'simulator-secret' });
    await until(async () => (await pod.probe('startupProbe')) === 200);
  });
});

describe('without native sidecars', () => {
  test('the app starts only when there is a token', async () => {
    const simulator = await runSimulator({ tokenDelay: 1.5 });
    const pod = await startPod(await WORKLOADS['classic Deployment'](), simulator);
    await pod.startApp();
    expect(simulator.counts.tokensIssued).toBe(1);
  });

  test('the sidecar serves on after SIGTERM, and is done within the grace period', async () => {
    const workload = await WORKLOADS['classic Deployment']();
    const pod = await startPod(workload, await runSimulator());
    await pod.sidecar.printed(/token fetched/);
    pod.sidecar.child.kill('SIGTERM');
    await pod.sidecar.printed(/stopping/);
    expect((await call(`${pod.proxyUrl}/search`)).status).toBe(200);

    const delay = sidecarOf(workload).env.find(({ name }) => name === 'LI_SHUTDOWN_DELAY').value;
    const grace = templateOf(workload).spec.terminationGracePeriodSeconds * 1000;
    expect(duration(delay) + duration(SETTINGS.shutdownTimeout.default)).toBeLessThan(grace);
  });

  test.each([
    ['succeeds', null, 0],
    ['fails', 500, 1],
  ])('a Job whose app %s stops the sidecar', async (_how, apiStatus, code) => {
    const pod = await startPod(await WORKLOADS['classic Job'](), await runSimulator({ apiStatus }));
    expect(await (await pod.startApp()).exited).toMatchObject({ code });
    expect(await pod.sidecar.exited).toMatchObject({ code: 0 });
  });

  test('wait gives up on rejected credentials, and says why', async () => {
    const pod = await startPod(await WORKLOADS['classic Job'](), await runSimulator(), 'wrong');
    await pod.sidecar.printed(/credentials rejected/);
    const wait = launchCli(['wait', '--timeout', '200ms'], { LI_ADMIN_LISTEN: new URL(pod.adminUrl).host });
    expect(await wait.exited).toMatchObject({ code: 1, stderr: expect.stringContaining('rejected the credentials') });
  });

  test("stop cannot end a Deployment's sidecar", async () => {
    const pod = await startPod(await WORKLOADS['classic Deployment'](), await runSimulator());
    await pod.sidecar.printed(/listening/);
    const stop = launchCli(['stop'], { LI_ADMIN_LISTEN: new URL(pod.adminUrl).host });
    expect(await stop.exited).toMatchObject({ code: 1, stderr: expect.stringContaining('LI_QUITQUITQUIT') });
    expect(await pod.probe('livenessProbe')).toBe(200);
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

  test('the copies in the manifests are up to date, and a changed source is noticed and carried over', async () => {
    const folder = tempFolder();
    cpSync(join(ROOT, 'config'), folder, { recursive: true });
    writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
    const refresh = (...args) => output(process.execPath, [join(folder, 'kubernetes/refresh-copies.js'), ...args]);
    await refresh('--check');

    const changed = readSource('config/kubernetes/sidecar/patch.yaml').replace(/cpu: \w+/, 'cpu: 777m');
    writeFileSync(join(folder, 'kubernetes/sidecar/patch.yaml'), changed);
    await expect(refresh('--check')).rejects.toThrow(/job\.yaml is out of date/);
    await refresh();
    const job = parse(readFileSync(join(folder, 'kubernetes/examples/classic/job.yaml'), 'utf8'));
    expect(sidecarOf(job).resources.requests.cpu).toBe('777m');
  });
});
