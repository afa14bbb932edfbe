import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse, parseAllDocuments, stringify } from 'yaml';
import { ROOT, tempFolder } from '../../support/files.js';
import { fromManual } from './manual.js';
import { KUBECTL, output, readSource } from './programs.js';
import { templateOf } from './workload.js';

export const LABEL = { 'li-token-proxy': 'enabled' };

/** As people write it: with comments of their own where the patch has its schemas. */
const asYaml = (manifest) =>
  stringify(manifest, { aliasDuplicateObjects: false, blockQuote: 'literal' }).replace(
    /^( *)(spec|initContainers|volumes):/gm,
    '$1# Mine.\n$&',
  );

export const kustomize = async (folder) =>
  parseAllDocuments(await output(KUBECTL, ['kustomize', folder])).map((document) => document.toJS());

/** The manifest of one kind, from a folder of config/kubernetes. */
export const example = async (folder, kind) =>
  (await kustomize(`config/kubernetes/${folder}`)).find((each) => each.kind === kind);

/** A user's own Deployment or CronJob, with the app of the example and things of its own that the patch must keep. */
export function usersWorkload(file = 'deployment.yaml', labels = LABEL) {
  const workload = parse(readSource(`config/kubernetes/examples/native/${file}`));
  const { spec, metadata } = templateOf(workload);
  workload.metadata = { name: 'my-app', labels };
  delete metadata.labels['li-token-proxy'];
  spec.initContainers = [{ name: 'migrate', image: 'migrate', securityContext: spec.containers[0].securityContext }];
  spec.volumes = [{ name: 'cache', emptyDir: {} }];
  return workload;
}

/** A folder with a workload, and the kustomization.yaml of docs/kubernetes.md. `changes` replace its fields. */
export function usersFolder(workload = usersWorkload(), changes = {}, write = asYaml) {
  const folder = tempFolder();
  cpSync(join(ROOT, 'config/kubernetes/sidecar'), join(folder, 'li-token-proxy'), { recursive: true });
  writeFileSync(join(folder, 'deployment.yaml'), write(workload));
  writeFileSync(
    join(folder, 'kustomization.yaml'),
    JSON.stringify({ ...fromManual('kustomization.yaml'), ...changes }),
  );
  return folder;
}

export const patched = async (...args) => (await kustomize(usersFolder(...args)))[0];
