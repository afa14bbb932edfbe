import { appendFileSync, cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { ROOT, tempFile, tempFolder } from '../../support/files.js';
import { countSidecars, snippet } from './manual.js';
import { HELM, output } from './programs.js';

export const helm = (...args) => output(HELM, args, { env: { HOME: tempFolder() } });

/** A copy of the example chart, with its dependency in place. `edits` has a function of the text for a file. */
export function parentChart(edits = {}) {
  const chart = tempFolder();
  for (const path of ['Chart.yaml', 'values.yaml', 'templates']) {
    cpSync(join(ROOT, 'config/helm/example', path), join(chart, path), { recursive: true });
  }
  cpSync(join(ROOT, 'config/helm/li-token-proxy'), join(chart, 'charts/li-token-proxy'), { recursive: true });
  for (const [file, edit] of Object.entries(edits)) {
    writeFileSync(join(chart, file), edit(readFileSync(join(chart, file), 'utf8')));
  }
  return chart;
}

/** A chart's manifests. Values are an object, or YAML. A key that stands twice in a map is an error. */
export async function renderAll(chart, values = {}, release = 'mine') {
  const file = tempFile('values.yaml', typeof values === 'string' ? values : JSON.stringify(values));
  const documents = parseAllDocuments(await helm('template', release, chart, '--namespace', 'legal', '--values', file));
  expect(documents.flatMap(({ errors }) => errors)).toEqual([]);
  return documents.map((document) => document.toJS());
}

/** A chart's manifests by kind. */
export const render = async (chart, values) =>
  Object.fromEntries((await renderAll(chart, values)).map((manifest) => [manifest.kind, manifest]));

/** The example chart's manifests, with `values` under the dependency's name. */
export const rendered = (values = {}, edits = {}) => render(parentChart(edits), { 'li-token-proxy': values });

/** The example's Deployment, with the container included where a classic sidecar goes. */
export async function classicDeployment(values) {
  const move = (text) => text.replace(/ *initContainers:\n(.*\n)((?:.*\n)*? *containers:\n)/, '$2$1');
  return (await rendered({ sidecar: 'classic', ...values }, { 'templates/deployment.yaml': move })).Deployment;
}

export function edit(chart, file, place, text) {
  const before = readFileSync(join(chart, file), 'utf8');
  expect(before).toMatch(place);
  writeFileSync(
    join(chart, file),
    before.replace(place, (found) => text.replace('$&', found)),
  );
}
export const editTemplate = (chart, place, text) => edit(chart, 'templates/deployment.yaml', place, text);

export async function freshChart(name = 'my-app', folder = tempFolder()) {
  await helm('create', join(folder, name));
  return join(folder, name);
}

/** The steps of docs/kubernetes.md, on a chart that `helm create` made. */
export async function addSidecar(chart) {
  cpSync(join(ROOT, 'config/helm/li-token-proxy'), join(chart, '../li-token-proxy'), { recursive: true });
  for (const file of ['Chart.yaml', 'values.yaml']) appendFileSync(join(chart, file), snippet(file));
  editTemplate(chart, /^ *{{- with .Values.volumes }}\n/m, snippet('templates/deployment.yaml'));
  expect(await countSidecars('helm dependency update', chart)).toBe(1);
  return chart;
}

export function makeClassic(chart) {
  editTemplate(chart, /^ *initContainers:\n.*\n/m, '');
  editTemplate(chart, /^ *containers:\n/m, snippet('templates/deployment.yaml, for older clusters'));
}
