// Follows the Helm steps of docs/kubernetes.md word for word, on the charts that people have.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempFile, tempFolder } from '../support/files.js';
import {
  addSidecar,
  edit,
  editTemplate,
  freshChart,
  helm,
  makeClassic,
  parentChart,
  renderAll,
} from './support/helm.js';
import { validate } from './support/kubernetes-schema.js';
import { countSidecars, fromManual, snippet } from './support/manual.js';
import { output } from './support/programs.js';
import { containersOf, sidecarOf, templateOf } from './support/workload.js';

const CACHE = { volumes: [{ name: 'cache', emptyDir: {} }], volumeMounts: [{ name: 'cache', mountPath: '/cache' }] };
const OFF = { 'li-token-proxy': { enabled: false } };
const MONITORED = fromManual('values.yaml, for monitoring');

const ofKind = (manifests, kind) => manifests.filter((each) => each.kind === kind);
const deploymentOf = async (chart, values) => ofKind(await renderAll(chart, values), 'Deployment')[0];
const namesOf = (list) => list.map((each) => each.name ?? each.metadata.name);

function addPodLabels(chart) {
  editTemplate(chart, /^ {6}labels:\n/m, `$&${snippet('templates/deployment.yaml, for monitoring')}`);
  return chart;
}

/** For each Deployment, the PodMonitors that scrape it. Prometheus itself applies their relabelings. */
async function scrapersOf(manifests) {
  const deployments = ofKind(manifests, 'Deployment');
  const scrapers = Object.fromEntries(namesOf(deployments).map((name) => [name, []]));
  const discovered = (deployment) => {
    const labels = Object.entries(templateOf(deployment).metadata.labels);
    const asMeta = ([name, value]) => [`__meta_kubernetes_pod_label_${name.replace(/\W/g, '_')}`, value];
    // Only a name: promtool scrapes nothing.
    return { targets: [`${deployment.metadata.name}:8643`], labels: Object.fromEntries(labels.map(asMeta)) };
  };
  const ask = async ({ metadata, spec }) => {
    expect(spec.selector).toEqual({ matchLabels: {} });
    const relabel_configs = spec.podMetricsEndpoints[0].relabelings.map(({ sourceLabels, targetLabel, ...rest }) => ({
      ...rest,
      source_labels: sourceLabels,
      target_label: targetLabel,
    }));
    const job = { job_name: 'pods', static_configs: deployments.map(discovered), relabel_configs };
    const config = tempFile('prometheus.yml', JSON.stringify({ scrape_configs: [job] }));
    const found = await output('promtool', ['check', 'service-discovery', '--timeout=1s', config, 'pods']);
    for (const { labels } of JSON.parse(found)) scrapers[labels.instance?.split(':')[0]]?.push(metadata.name);
  };
  await Promise.all(ofKind(manifests, 'PodMonitor').map(ask));
  return scrapers;
}

describe('a chart from helm create', () => {
  test.each([
    ['no volumes', {}],
    ['volumes set to null', { volumes: null }],
    ['volumes of its own', CACHE],
  ])('with %s gains the sidecar and its Secret, and is as before when that is switched off', async (_what, values) => {
    const chart = await freshChart();
    const before = await renderAll(chart, values);
    addPodLabels(await addSidecar(chart));

    const deployment = await deploymentOf(chart, values);
    validate(deployment);
    const { initContainers, volumes, containers } = templateOf(deployment).spec;
    expect(namesOf(initContainers)).toEqual(['li-token-proxy']);
    const secret = { name: 'li-credentials', secret: { secretName: 'li-token-proxy' } };
    expect(volumes).toEqual([...(values.volumes ?? []), secret]);
    expect(containers).toEqual(templateOf(ofKind(before, 'Deployment')[0]).spec.containers);

    const off = { 'li-token-proxy': { ...MONITORED['li-token-proxy'], enabled: false } };
    expect(await renderAll(chart, { ...values, ...off })).toEqual(before);
    expect(await helm('lint', '--strict', chart)).toContain('0 chart(s) failed');
  });

  test('takes an alias, and the check shows when the template still has the old name', async () => {
    const chart = await addSidecar(await freshChart());
    edit(chart, 'Chart.yaml', /condition: li-token-proxy/, 'alias: legal\n    condition: legal');
    edit(chart, 'values.yaml', /^li-token-proxy:/m, 'legal:');
    expect(await countSidecars('helm dependency update', chart)).toBe(0);
    editTemplate(chart, /Subcharts "li-token-proxy"/, 'Subcharts "legal"');
    expect(await countSidecars('helm dependency update', chart)).toBe(1);
  });

  test("with Vault has the injector's annotations as they were written, and no Secret", async () => {
    const chart = await addSidecar(await freshChart());
    const values = fromManual('values.yaml, for Vault');
    for (const own of [{}, CACHE]) {
      const { metadata, spec } = templateOf(await deploymentOf(chart, { ...values, ...own }));
      expect({ annotations: metadata.annotations, volumes: spec.volumes }).toEqual({
        annotations: values.podAnnotations,
        volumes: own.volumes,
      });
    }
  });

  test('on an older cluster has the sidecar first, and steers the OpenTelemetry Operator to the app', async () => {
    const chart = await addSidecar(await freshChart());
    makeClassic(chart);
    const deployment = await deploymentOf(chart, fromManual('values.yaml, for older clusters'));
    validate(deployment);
    const { metadata, spec } = templateOf(deployment);
    expect(namesOf(spec.containers)).toEqual(['li-token-proxy', 'my-app']);
    expect(namesOf(spec.volumes)).toEqual(['li-credentials']);
    expect(sidecarOf(deployment).lifecycle).toHaveProperty('postStart');
    expect(metadata.annotations['instrumentation.opentelemetry.io/container-names']).toBe('my-app');
    expect(namesOf(containersOf(await deploymentOf(chart, OFF)))).toEqual(['my-app']);
  });
});

describe('two releases in one namespace', () => {
  const both = async (chart, blue, green) => [
    ...(await renderAll(chart, blue, 'blue')),
    ...(await renderAll(chart, green, 'green')),
  ];

  test('that each have a PodMonitor are each scraped once', async () => {
    const chart = addPodLabels(await addSidecar(await freshChart()));
    expect(await scrapersOf(await both(chart, MONITORED, MONITORED))).toEqual({
      'blue-my-app': ['blue-li-token-proxy'],
      'green-my-app': ['green-li-token-proxy'],
    });
  });

  test.each([
    ['with', (text) => text],
    ['without', (text) => text.replace(/.*li-token-proxy.podLabels.*\n/, '')],
  ])('are both scraped by the PodMonitor of one, %s the line for labels', async (_how, change) => {
    const chart = parentChart({ 'templates/deployment.yaml': change });
    expect(await scrapersOf(await both(chart, MONITORED, {}))).toEqual({
      blue: ['blue-li-token-proxy'],
      green: ['blue-li-token-proxy'],
    });
  });
});

describe('an umbrella chart', () => {
  /** `apps` are its dependencies, each made by helm create and given the sidecar. */
  async function umbrellaOf(apps) {
    const folder = tempFolder();
    for (const name of new Set(namesOf(apps))) addPodLabels(await addSidecar(await freshChart(name, folder)));
    const dependencies = apps.map((app) => ({ ...app, version: '0.1.0', repository: `file://../${app.name}` }));
    const chart = join(folder, 'umbrella');
    mkdirSync(chart);
    const description = { apiVersion: 'v2', name: 'umbrella', version: '1.0.0', dependencies };
    writeFileSync(join(chart, 'Chart.yaml'), JSON.stringify(description));
    await helm('dependency', 'update', chart);
    return chart;
  }
  const TWO_APPS = [{ name: 'search' }, { name: 'crawler' }];
  const ONE_APP_TWICE = ['search', 'crawler'].map((alias) => ({ name: 'my-app', alias }));
  const PLAIN_NAME = 'mine-li-token-proxy';

  test.each([
    ['two apps', TWO_APPS],
    ['one app under two aliases', ONE_APP_TWICE],
  ])('with %s has each pod scraped once, and the rules and the dashboard once', async (_what, apps) => {
    const manifests = await renderAll(await umbrellaOf(apps), { search: MONITORED, crawler: MONITORED });
    for (const kind of ['PrometheusRule', 'ConfigMap']) expect(namesOf(ofKind(manifests, kind))).toEqual([PLAIN_NAME]);
    for (const monitor of ofKind(manifests, 'PodMonitor')) validate(monitor);
    expect(await scrapersOf(manifests)).toEqual({
      'mine-search': [PLAIN_NAME],
      'mine-crawler': [expect.stringMatching(/^mine-li-token-proxy-[0-9a-f]+$/)],
    });
  });

  test('gives rules for two Prometheuses a name each', async () => {
    const rulesFor = (release) => ({ 'li-token-proxy': { prometheusRule: { enabled: true, labels: { release } } } });
    const manifests = await renderAll(await umbrellaOf(TWO_APPS), { search: rulesFor('a'), crawler: rulesFor('b') });
    const rules = ofKind(manifests, 'PrometheusRule');
    expect(rules.map(({ metadata }) => metadata.labels.release).sort()).toEqual(['a', 'b']);
    expect(new Set(namesOf(rules)).size).toBe(2);
  });

  test('keeps the plain names for whichever app alone asks, and lets the other do without the sidecar', async () => {
    const chart = await umbrellaOf(TWO_APPS);
    for (const [on, off] of [namesOf(TWO_APPS), namesOf(TWO_APPS).toReversed()]) {
      const manifests = await renderAll(chart, { [on]: MONITORED, [off]: OFF });
      const ours = ['PodMonitor', 'PrometheusRule', 'ConfigMap'].flatMap((kind) => ofKind(manifests, kind));
      expect(namesOf(ours)).toEqual([PLAIN_NAME, PLAIN_NAME, PLAIN_NAME]);
      expect(namesOf(ofKind(manifests, 'Deployment').filter(sidecarOf))).toEqual([`mine-${on}`]);
    }
  });
});
