import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Validation } from '@cyclonedx/cyclonedx-library';
import { ROOT } from '../support/files.js';
import { runCli } from '../support/processes.js';
import { readSource } from './support/programs.js';

const text = readSource('dist/sbom.cdx.json');
const sbom = JSON.parse(text);
const { packages } = JSON.parse(readSource('package-lock.json'));

const idAt = (folder) => `${folder.split('node_modules/').at(-1)}@${packages[folder].version}`;
const listed = sbom.components.map(({ name, version }) => `${name}@${version}`);

test("CycloneDX's own schema accepts it, and would not with a misspelt key", async () => {
  const validator = new Validation.JsonStrictValidator(sbom.specVersion);
  expect(await validator.validate(text)).toBeNull();
  expect(await validator.validate(text.replace('"purl"', '"url"'))).toEqual([
    expect.objectContaining({ params: { additionalProperty: 'url' } }),
  ]);
});

test('it names the build as --version does, and has the serial number that GitHub asks for', async () => {
  const { version, properties } = sbom.metadata.component;
  expect(await runCli(['--version'])).toMatchObject({
    stdout: `${version}\n`,
    stderr: `commit ${properties[0].value}\n`,
  });
  expect(sbom.serialNumber).toMatch(/^urn:uuid:/);
});

test('it lists each library that the bundled code names', () => {
  const files = ['cli.js', ...readdirSync(join(ROOT, 'dist/lib')).map((name) => `lib/${name}`)];
  // esbuild keeps the path of each CommonJS file, and may break it over two lines.
  const code = files.map((file) => readSource(`dist/${file}`).replaceAll('\\\n', '')).join('\n');
  const folders = new Set(code.match(/(?<=")(node_modules\/(@[\w.-]+\/)?[\w.-]+\/)+/g));
  const named = [...folders].map((folder) => idAt(folder.slice(0, -1)));
  expect(named.length).toBeGreaterThan(listed.length / 2);
  expect(listed).toEqual(expect.arrayContaining(named));
});

test('it lists each direct dependency but the bundler, and none of which the bundle keeps no code', () => {
  const direct = Object.keys(packages[''].dependencies).map((name) => idAt(`node_modules/${name}`));
  expect(direct.filter((id) => !listed.includes(id))).toEqual([idAt('node_modules/esbuild')]);
  // The exporter of traces imports it, for code that is never called.
  expect(listed).not.toContain(idAt('node_modules/@opentelemetry/sdk-metrics'));
});

test('it lists each once, with the version and the licence of the lockfile, and no development tool', () => {
  const shipped = Object.keys(packages).filter((folder) => folder && !packages[folder].dev);
  const locked = shipped.map((folder) => `pkg:npm/${idAt(folder)} ${packages[folder].license}`);
  const described = sbom.components.map(
    ({ purl, licenses }) => `${decodeURIComponent(purl)} ${licenses[0].expression}`,
  );
  expect(described.filter((each) => !locked.includes(each))).toEqual([]);
  expect(listed).toEqual([...new Set(listed)]);
});
