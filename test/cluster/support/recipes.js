// Each way in docs/kubernetes.md to add the sidecar. All take a namespace, the vendor, and settings by their keys.
import { parse, stringify } from 'yaml';
import { variableOf } from '../../../src/config/table.ts';
import { tempFile } from '../../support/files.js';
import { addSidecar, freshChart, makeClassic, renderAll } from '../../system/support/helm.js';
import { kustomize, usersFolder, usersWorkload } from '../../system/support/kustomize.js';
import { fromManual } from '../../system/support/manual.js';
import { readSource } from '../../system/support/programs.js';
import { containersOf, sidecarOf, templateOf } from '../../system/support/workload.js';
import { IMAGES, REGISTRY } from './images.js';
import { RESTRICTED, SOME_CPU } from './neighbours.js';

const isMap = (value) => value?.constructor?.name === 'Object';

/** As Helm merges values. */
function merge(base, more) {
  if (!isMap(base) || !isMap(more)) return more;
  return { ...base, ...Object.fromEntries(Object.entries(more).map(([key, value]) => [key, merge(base[key], value)])) };
}

const variablesOf = (vendor, settings) =>
  Object.entries({ upstreamUrl: vendor.url, ...settings }).map(([key, value]) => ({ name: variableOf(key), value }));

/** The default upstream is the real API, which a cluster such as kind can reach. */
function expectToStayLocal(manifests, vendor) {
  const workloads = manifests.filter(({ kind }) => ['Deployment', 'Job', 'CronJob'].includes(kind));
  expect(workloads).toHaveLength(1);
  expect(sidecarOf(workloads[0]).env).toContainEqual({ name: 'LI_UPSTREAM_URL', value: vendor.url });
  expect(containersOf(workloads[0]).filter(({ image }) => !image.startsWith(`${REGISTRY}/`))).toEqual([]);
}

/**
 * A chart from `helm create`, with the manual's steps. `recipes` name more of the manual's values, and `yaml` has
 * values as a user types them. `change` may edit the chart further.
 * Resolves to the chart, and a function that upgrades the release with more values.
 */
export async function withHelm(namespace, vendor, { settings, recipes = [], values = {}, yaml = '', change } = {}) {
  const chart = await addSidecar(await freshChart());
  if (recipes.includes('for older clusters')) makeClassic(chart);
  change?.(chart);
  const [repository, tag] = IMAGES.app.split(':');
  const own = {
    image: { repository, tag },
    service: { port: 8080 },
    securityContext: RESTRICTED,
    resources: SOME_CPU,
    livenessProbe: null,
    readinessProbe: { periodSeconds: 2, timeoutSeconds: 20 },
    'li-token-proxy': {
      image: { repository: `${REGISTRY}/li-token-proxy` },
      settings: { upstreamUrl: vendor.url, ...settings },
    },
  };
  const given = [own, ...recipes.map((recipe) => fromManual(`values.yaml, ${recipe}`)), values].reduce(merge);
  const upgrade = async (changes = {}) => {
    const all = merge(given, changes);
    expectToStayLocal(await renderAll(chart, all), vendor);
    const files = [stringify(all), yaml].map((text) => `--values ${tempFile('values.yaml', text)}`);
    await namespace.shell(`helm upgrade --install my-app . ${files.join(' ')}`, { cwd: chart });
  };
  await upgrade();
  return { chart, upgrade };
}

/** A user's own workload, without the sidecar. A Deployment runs test/cluster/pods/app.mjs, a CronJob the example's. */
export function ownWorkload(file = 'deployment.yaml') {
  const workload = usersWorkload(file);
  const { spec } = templateOf(workload);
  const [app] = spec.containers;
  delete spec.initContainers;
  Object.assign(app, { image: IMAGES.app, resources: SOME_CPU });
  if (workload.kind === 'Deployment') Object.assign(app, { command: undefined, args: undefined });
  return workload;
}

/** The manual's kustomization.yaml. `sidecar` has more fields for the patch with which the manual changes a setting. */
export async function withKustomize(namespace, vendor, { settings, recipe, workload = ownWorkload(), sidecar } = {}) {
  const [{ target }] = fromManual('kustomization.yaml, with settings').patches;
  const { apiVersion, kind } = workload;
  const template = {
    spec: { initContainers: [{ name: 'li-token-proxy', env: variablesOf(vendor, settings), ...sidecar }] },
  };
  const spec = kind === 'CronJob' ? { jobTemplate: { spec: { template } } } : { template };
  const cwd = usersFolder(workload, {
    images: fromManual('kustomization.yaml').images.map((image) => ({
      ...image,
      newName: image.newName.replace('your-registry', REGISTRY),
    })),
    patches: [{ target: { ...target, kind }, patch: stringify({ apiVersion, kind, metadata: { name: 'any' }, spec }) }],
    ...(recipe && fromManual(`kustomization.yaml, ${recipe}`)),
  });
  expectToStayLocal(await kustomize(cwd), vendor);
  await namespace.shell('kubectl apply -k .', { cwd });
}

/** A file in config/kubernetes/examples, with the image put in. `change` may edit it further. */
export async function withPlainYaml(namespace, vendor, { settings, file, change }) {
  const workload = parse(readSource(`config/kubernetes/examples/${file}`));
  for (const container of containersOf(workload)) container.image = IMAGES.sidecar;
  sidecarOf(workload).env.push(...variablesOf(vendor, settings));
  change?.(workload);
  expectToStayLocal([workload], vendor);
  await namespace.apply(workload);
}

const using = (recipe, fixed) => (namespace, vendor, options) => recipe(namespace, vendor, { ...fixed, ...options });

/** Each tool with each kind of sidecar and of probe that it offers. Each makes one Deployment. */
export const RECIPES = {
  Helm: withHelm,
  'Helm with exec probes': using(withHelm, { recipes: ['for Istio'] }),
  'Helm with a classic sidecar': using(withHelm, { recipes: ['for older clusters'] }),
  'Helm with a classic sidecar and exec probes': using(withHelm, { recipes: ['for older clusters', 'for Istio'] }),
  Kustomize: withKustomize,
  'Kustomize with exec probes': using(withKustomize, { recipe: 'for Istio' }),
  'plain YAML': using(withPlainYaml, { file: 'native/deployment.yaml' }),
  'plain YAML with a classic sidecar': using(withPlainYaml, { file: 'classic/deployment.yaml' }),
};
