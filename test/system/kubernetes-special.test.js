// The recipes of docs/kubernetes.md for special clusters, each through Helm and through Kustomize.
import { runCli } from '../support/processes.js';
import { parentChart, render, rendered } from './support/helm.js';
import { validate } from './support/kubernetes-schema.js';
import { patched, usersWorkload } from './support/kustomize.js';
import { fromManual } from './support/manual.js';
import { sidecarOf, templateOf } from './support/workload.js';

const withHelm = async (recipe) => (await render(parentChart(), fromManual(`values.yaml, ${recipe}`))).Deployment;
const withKustomize = (recipe, file) => patched(usersWorkload(file), fromManual(`kustomization.yaml, ${recipe}`));

test.each(['for Istio', 'for Vault', 'with a CPU limit'])(
  'Helm and Kustomize give one container %s',
  async (recipe) => {
    const workloads = [
      await withHelm(recipe),
      await withKustomize(recipe),
      await withKustomize(recipe, 'cron-job.yaml'),
    ];
    // Helm leaves out a list that Kustomize has emptied.
    const [first, ...others] = workloads.map((workload) => ({ volumeMounts: [], ...sidecarOf(workload) }));
    expect(others).toEqual([first, first]);
    for (const workload of workloads.slice(1)) validate(workload);
  },
);

test("Kustomize's options combine, and leave the workload's own things alone", async () => {
  const components = ['', '/vault', '/exec-probes', '/guaranteed'].map((option) => `li-token-proxy${option}`);
  const workload = { ...usersWorkload(), apiVersion: 'apps.kruise.io/v1beta1', kind: 'StatefulSet' };
  const { initContainers, volumes } = templateOf(await patched(workload, { components })).spec;
  const own = templateOf(workload).spec;
  expect({ initContainers: initContainers.slice(1), volumes }).toEqual({
    initContainers: own.initContainers,
    volumes: own.volumes,
  });
});

test('an option without the sidecar stops the build, and changes no other container', async () => {
  await expect(patched(undefined, { components: ['li-token-proxy/guaranteed'] })).rejects.toThrow(/test.*failed/);
});

test('for Istio, there is no probe that it would rewrite, and none that is cut off before it answers', async () => {
  const probes = Object.entries(sidecarOf(await withHelm('for Istio'))).filter(([name]) => name.endsWith('Probe'));
  expect(probes).toHaveLength(2);
  for (const [, { exec, timeoutSeconds }] of probes) {
    // On a busy node, starting Node within the sidecar's small request for CPU has taken over 10 s.
    expect(timeoutSeconds - Number.parseInt(exec.command.at(-1), 10)).toBeGreaterThanOrEqual(30);
  }
});

describe('Vault', () => {
  test.each([
    ['Helm', withHelm],
    ['Kustomize', withKustomize],
  ])('with %s, the pod needs no Secret', async (_tool, build) => {
    expect((templateOf(await build('for Vault')).spec.volumes ?? []).filter(({ secret }) => secret)).toEqual([]);
  });

  test('the sidecar cannot start before the files are there, so the recipe has the agent go first', async () => {
    const { env } = sidecarOf(await withHelm('for Vault'));
    const run = await runCli(['config'], Object.fromEntries(env.map(({ name, value }) => [name, value])));
    expect(run).toMatchObject({ code: 2, stderr: expect.stringContaining('agent-init-first') });
    expect(fromManual('values.yaml, for Vault').podAnnotations['vault.hashicorp.com/agent-init-first']).toBe('true');
  });
});

describe('a quota on CPU limits, or a Guaranteed pod', () => {
  test('one value gives limits on CPU and memory, and requests that equal them', async () => {
    const { requests, limits } = sidecarOf(await withHelm('with a CPU limit')).resources;
    expect(limits).toEqual({ cpu: '250m', memory: '256Mi' });
    expect(requests).toEqual(limits);
  });

  test.each([
    ['nothing', {}, { memory: '512Mi' }],
    ['the lower limit', { limits: { memory: '256Mi' } }, { memory: '256Mi' }],
    ['a CPU limit', { limits: { cpu: 1 } }, { cpu: 1, memory: '512Mi' }],
    ['no memory limit', { limits: { memory: null } }, {}],
    ['no limits', { limits: null }, {}],
  ])('any other pod that asks for %s gets that', async (_what, resources, limits) => {
    expect(sidecarOf((await rendered({ resources })).Deployment).resources.limits ?? {}).toEqual(limits);
  });

  test("the user's own limits are kept", async () => {
    const limits = { cpu: 1, memory: '512Mi' };
    const { Deployment } = await rendered({ guaranteed: true, resources: { limits } });
    expect(sidecarOf(Deployment).resources).toEqual({ limits, requests: limits });
  });
});
