import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { NoOperationTraceWriter, parseWorkflow } from '@actions/workflow-parser';
import { parse } from 'yaml';
import { tempFolder } from '../support/files.js';
import { output, readSource } from './support/programs.js';

const source = readSource('.github/workflows/ci.yml');
const { jobs } = parse(source);

const faultsIn = (content) =>
  parseWorkflow({ name: 'ci.yml', content }, new NoOperationTraceWriter())
    .context.errors.getErrors()
    .map(({ message }) => message);

test("GitHub's parser accepts the workflow, and would not with a misspelt key", () => {
  expect(faultsIn(source)).toEqual([]);
  expect(faultsIn(source.replace('needs:', 'need:'))).toEqual([expect.stringContaining("'need'")]);
});

test('no action asks for Node 20, which the runners no longer have', () => {
  const FIRST_ON_NODE_24 = {
    'actions/attest': 3,
    'actions/checkout': 5,
    'docker/build-push-action': 7,
    'docker/login-action': 4,
    'docker/metadata-action': 6,
    'docker/setup-buildx-action': 4,
    'mamba-org/setup-micromamba': 3,
  };
  const used = Object.values(jobs).flatMap(({ steps }) => steps.flatMap(({ uses }) => uses ?? []));
  const isCurrent = ([action, major]) => Number(major) >= FIRST_ON_NODE_24[action];
  expect(used.filter((each) => !isCurrent(each.split('@v')))).toEqual([]);
});

test('the runners, kind and its node image are pinned', () => {
  expect(Object.values(jobs).filter((job) => !/^ubuntu-\d/.test(job['runs-on']))).toEqual([]);
  const commands = jobs.cluster.steps.map(({ run }) => run).join('\n');
  expect(commands).toMatch(/sigs\.k8s\.io\/kind@v\d+\.\d+\.\d+\n/);
  expect(commands).toMatch(/kind create cluster .*--image \S+@sha256:[\da-f]{64}/);
});

test("the published image gains labels, and none replaces one of the Dockerfile's", () => {
  const namesIn = (text) => text.match(/(?<=org\.opencontainers\.image\.)\w+/g);
  expect({
    own: namesIn(readSource('Dockerfile')),
    added: namesIn(jobs.publish.steps.find(({ id }) => id === 'build').with.labels),
  }).toEqual({ own: ['title', 'description', 'licenses'], added: ['source', 'version', 'revision'] });
});

test('only a tag that passed .ci/run and the cluster tests is published', () => {
  expect(jobs.publish.if).toBe("github.ref_type == 'tag'");
  const lastSteps = jobs.publish.needs.map((job) => jobs[job].steps.at(-1).run);
  expect(lastSteps).toEqual(['bash .ci/run --no-cluster', expect.stringMatching(/npm run test:cluster$/)]);
});

test('the cluster tests are given the cluster that kind makes, and the history that they need', () => {
  const { env, steps } = jobs.cluster;
  const [, name] = /kind create cluster --name (\S+)/.exec(steps.map(({ run }) => run).join('\n'));
  expect(env).toEqual({
    CLUSTER_CONTEXT: `kind-${name}`,
    CLUSTER_LOAD_IMAGE: `kind load image-archive --name ${name}`,
  });
  expect(steps[0].with['fetch-depth']).toBe(0);
});

test.each([
  ['nothing', {}],
  ['only a context', { CLUSTER_CONTEXT: 'mine' }],
  ['only a way to load images', { CLUSTER_LOAD_IMAGE: 'true' }],
])('given %s, the cluster tests say how to name a cluster, and do not pass', async (_what, env) => {
  const run = output('npm', ['run', 'test:cluster'], { env: { KUBECONFIG: '/dev/null', ...env } });
  await expect(run).rejects.toThrow(/ended with 1.*were not run.*CLUSTER_CONTEXT.*CLUSTER_LOAD_IMAGE/s);
});

test("a tag other than the package's version is not published", async () => {
  const { run } = jobs.publish.steps.find((step) => step.run);
  const check = (tag) => output('bash', ['-c', run], { env: { GITHUB_REF_NAME: tag } });
  await check(`v${JSON.parse(readSource('package.json')).version}`);
  await expect(check('v0.0.0')).rejects.toThrow('ended with 1');
});

test('the provenance and the SBOM are attested for the image that was pushed, under its name in lower case', async () => {
  const { steps, permissions } = jobs.publish;
  const cwd = tempFolder();
  // This docker only writes down what it is asked.
  writeFileSync(join(cwd, 'docker'), '#!/bin/sh\necho "$*" >>calls; echo made', { mode: 0o755 });
  const env = { PATH: `${cwd}:/bin`, GITHUB_REPOSITORY: 'Firm/Proxy', GITHUB_OUTPUT: 'outputs', DIGEST: 'sha256:1' };
  await output('bash', ['-ec', steps.find(({ id }) => id === 'image').run], { cwd, env });
  const read = (file) => readFileSync(join(cwd, file), 'utf8');
  expect(read('calls')).toBe('create ghcr.io/firm/proxy@sha256:1\ncp made:/app/dist/sbom.cdx.json .\n');
  expect(read('outputs')).toBe('name=ghcr.io/firm/proxy\n');

  const subject = {
    'subject-name': expect.stringContaining('steps.image.outputs.name'),
    'subject-digest': expect.stringContaining('steps.build.outputs.digest'),
  };
  const attested = steps.filter(({ uses }) => uses?.startsWith('actions/attest@')).map((step) => step.with);
  expect(attested).toMatchObject([subject, subject]);
  expect(attested.map((inputs) => inputs['sbom-path'])).toEqual([undefined, 'sbom.cdx.json']);
  expect(permissions).toMatchObject({ 'id-token': 'write', attestations: 'write' });
});
