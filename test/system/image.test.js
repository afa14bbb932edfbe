import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { tempFile } from '../support/files.js';
import { call, freePort } from '../support/http.js';
import { SIMULATOR_CREDENTIALS } from '../support/processes.js';
import { runSimulator, scriptedApi } from '../support/upstreams.js';
import { until } from '../support/wait.js';
import { IMAGE } from './support/as-process.js';
import { buildahIn, commitFromScratch, runContained } from './support/buildah.js';
import { commitAll, copyCheckout } from './support/checkout.js';
import { readSource } from './support/programs.js';
import { builderStandIn, runtimeStandIn } from './support/stand-ins.js';

const manifest = JSON.parse(readSource('package.json'));
let folder;
let buildah;
let context;
let commit;
let base;
let image;

async function unpack(name) {
  const container = await buildah('from', '--pull-never', name);
  const { config } = JSON.parse(await buildah('inspect', '--type', 'image', name)).Docker;
  const root = await buildah('mount', container);
  const files = readdirSync(root, { recursive: true }).filter((path) => statSync(join(root, path)).isFile());
  return { container, config, root, files };
}

/** Docker's format, because OCI's has no health check. */
const build = (tag, ...args) => buildah('build', '--pull-never', '--format', 'docker', '--tag', tag, ...args, context);

beforeAll(async () => {
  if (process.getuid() !== 0) throw new Error('The image tests mount file systems: run them as root.');
  folder = mkdtempSync(join(tmpdir(), 'li-image-'));
  buildah = buildahIn(folder);
  context = await copyCheckout(join(folder, 'context'));
  ({ commit } = await commitAll(context));
  mkdirSync(join(context, 'secrets'));
  for (const file of ['.env', 'secrets/client-secret']) writeFileSync(join(context, file), 'private');

  const builder = await commitFromScratch(buildah, 'builder', builderStandIn);
  const runtime = await commitFromScratch(buildah, 'runtime', runtimeStandIn);
  const bases = ['--build-arg', `BUILD_IMAGE=${builder}`, '--build-arg', `RUNTIME_IMAGE=${runtime}`];
  await build('li-token-proxy', ...bases);
  [base, image] = [await unpack(runtime), await unpack('localhost/li-token-proxy')];
}, 300_000);

afterAll(() => folder && rmSync(folder, { recursive: true, force: true }), 60_000);

async function startContainer(upstream, changes, User = image.config.User) {
  const env = {
    ...SIMULATOR_CREDENTIALS,
    LI_UPSTREAM_URL: upstream.url,
    LI_LISTEN: '127.0.0.1:0',
    LI_ADMIN_LISTEN: `127.0.0.1:${await freePort()}`,
    ...changes,
  };
  const { Entrypoint, Cmd, Healthcheck } = image.config;
  const asUser = { ...image, config: { ...image.config, User } };
  const run = runContained(asUser, [...Entrypoint, ...Cmd], env);
  const [, url] = await run.printed(/"proxy":"([^"]+)/);
  const checkHealth = async () => (await runContained(asUser, Healthcheck.Test.slice(1), env).exited).code;
  return Object.assign(run, { url, checkHealth });
}

test('it is healthy and proxies a request, as a user other than root, as process 1, on a read-only root', async () => {
  const container = await startContainer(await runSimulator());
  const { status, json } = await call(`${container.url}/search?q=huurrecht`);
  expect({ status, count: json.Count }).toEqual({ status: 200, count: 6 });
  expect(await container.checkHealth()).toBe(0);

  const about = (file) => readFileSync(`/proc/${container.pid()}/${file}`, 'utf8');
  expect(about('status')).toMatch(/^Uid:\s+65532\s+65532/m);
  expect(about('status')).toMatch(/^NSpid:.*\s1$/m);
  expect(about('mounts')).toMatch(/^\S+ \/ \S+ ro\b/m);
});

test('it works under an id that it has never heard of, as OpenShift assigns', async () => {
  const container = await startContainer(await runSimulator(), {}, '1000680000:0');
  expect((await call(`${container.url}/search?q=huurrecht`)).json.Count).toBe(6);
  expect(await container.checkHealth()).toBe(0);
  expect(readFileSync(`/proc/${container.pid()}/status`, 'utf8')).toMatch(/^Uid:\s+1000680000\s/m);
  // That id could not enter the real base's working folder.
  expect(image.config.WorkingDir).toBe('/');
});

test('SIGTERM lets a request in flight finish, and ends it with 0', async () => {
  let response;
  const api = await scriptedApi((_req, res) => {
    response = res;
  });
  const container = await startContainer(api);
  const pending = call(`${container.url}/search`);
  await until(() => response);
  process.kill(container.pid(), 'SIGTERM');
  await container.printed(/stopping/);
  response.end('finished');
  expect((await pending).text).toBe('finished');
  expect(await container.exited).toMatchObject({ code: 0 });
});

test('a library that loads on first use is found', async () => {
  const container = await startContainer(await runSimulator(), {
    LI_REDIS_URL: `redis://127.0.0.1:${await freePort()}`,
  });
  await container.printed(/"reason":"ECONNREFUSED".*Redis is unavailable/);
  expect((await call(`${container.url}/search?q=huurrecht`)).status).toBe(200);
});

test('the health check fails on rejected credentials', async () => {
  const container = await startContainer(await runSimulator(), { LI_CLIENT_SECRET: 'wrong' });
  await container.printed(/credentials rejected/);
  expect(await container.checkHealth()).toBe(1);
});

test('it adds the bundle, its licences and its SBOM to the base, and nothing that its user could change', () => {
  const added = image.files.filter((path) => !base.files.includes(path));
  const bundle =
    /^app\/dist\/(cli\.js|lib\/[\w-]+\.cjs|package\.json|sbom\.cdx\.json|LICENSE|THIRD-PARTY-LICENSES\.txt)$/;
  expect(added.filter((path) => !bundle.test(path))).toEqual([]);
  const papers = ['LICENSE', 'THIRD-PARTY-LICENSES.txt', 'sbom.cdx.json'].map((name) => `app/dist/${name}`);
  expect(added).toEqual(expect.arrayContaining(papers));
  for (const path of ['app', 'app/dist', ...added]) {
    const { uid, mode } = statSync(join(image.root, path));
    expect({ path, uid, worldWritable: mode & 0o002 }).toEqual({ path, uid: 0, worldWritable: 0 });
  }
});

test('its user is a number, and its labels and version are those of the package', async () => {
  expect(image.config.User).toMatch(/^[1-9]\d*:\d+$/);
  expect(image.config.Labels).toMatchObject({
    'org.opencontainers.image.title': manifest.name,
    'org.opencontainers.image.description': manifest.description,
    'org.opencontainers.image.licenses': manifest.license,
  });
  expect(await buildah('run', image.container, '--', ...image.config.Entrypoint, '--version')).toBe(manifest.version);
});

test('it knows the commit of the clone that it was built in', async () => {
  const { stderr } = await runContained(image, [...image.config.Entrypoint, '--version']).exited;
  expect(stderr).toBe(`commit ${commit}\n`);
});

test('it is configured as the compose tests assume', () => {
  expect(image.config).toMatchObject({
    Entrypoint: IMAGE.entrypoint,
    Cmd: IMAGE.args,
    Healthcheck: { Test: ['CMD', ...IMAGE.healthcheck] },
    Env: expect.arrayContaining(['LI_ADMIN_LISTEN=:8643']),
  });
});

test('local secrets stay out of the build context', async () => {
  await build('context', '--file', tempFile('Dockerfile', 'FROM scratch\nCOPY . /\n'));
  const { files } = await unpack('localhost/context');
  expect(files).toContain('src/cli.ts');
  expect(files.filter((path) => /^(\.env|secrets|\.git\/(?!HEAD$|refs\/heads\/))/.test(path))).toEqual([]);
});
