// Writes what dist/ is made of: the libraries' licences, and their list in CycloneDX's format.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const writeJson = (path, value) => writeFileSync(path, `${JSON.stringify(value, null, 2)}\n`);
const idOf = ({ name, version }) => `${name}@${version}`;

/** The packages that have code in the bundle. esbuild also reads some of which it keeps nothing. */
function librariesIn(builds) {
  const outputs = builds.flatMap(({ metafile }) => Object.values(metafile.outputs));
  const kept = outputs.flatMap(({ inputs }) => Object.keys(inputs).filter((path) => inputs[path].bytesInOutput > 0));
  const folders = kept.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []);
  const libraries = [...new Set(folders)].sort().map((folder) => ({ ...readJson(`${folder}/package.json`), folder }));
  // npm may install one version in several places.
  return [...new Map(libraries.map((library) => [idOf(library), library])).values()];
}

function licenceOf({ name, version, license, folder }) {
  const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
  return `${name} ${version} (${license})\n\n${file ? readFileSync(`${folder}/${file}`, 'utf8') : ''}`;
}

function componentOf({ name, version, license }, type) {
  const purl = `pkg:npm/${name.replace('@', '%40')}@${encodeURIComponent(version)}`;
  return { type, 'bom-ref': purl, name, version, purl, licenses: [{ expression: license }] };
}

/** A UUID of version 8 (RFC 9562, section 5.8). It comes from the content, so that two builds of a commit are equal. */
function uuidOf(content) {
  const hash = createHash('sha256').update(JSON.stringify(content)).digest('hex');
  return hash.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-8$3-8$4-$5');
}

function sbomOf(libraries, commit) {
  const properties = [{ name: 'li-token-proxy:commit', value: commit }];
  const content = {
    metadata: { component: { ...componentOf(readJson('package.json'), 'application'), properties } },
    components: libraries.map((library) => componentOf(library, 'library')),
  };
  // The schema does not ask for a serial number, but GitHub attests no list without one.
  const serialNumber = `urn:uuid:${uuidOf(content)}`;
  return { bomFormat: 'CycloneDX', specVersion: '1.6', serialNumber, version: 1, ...content };
}

export function writeContents(builds, commit) {
  const libraries = librariesIn(builds);
  writeFileSync('dist/THIRD-PARTY-LICENSES.txt', libraries.map(licenceOf).join('\n\n'));
  writeJson('dist/sbom.cdx.json', sbomOf(libraries, commit));
  // The type keeps dist/ runnable when it is copied on its own, as into the image.
  writeJson('dist/package.json', { type: 'module', bundledLibraries: libraries.map(idOf) });
}
