import { cpSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterwards } from '../../support/cleanup.js';
import { ROOT, tempFolder } from '../../support/files.js';
import { buildahIn, commitFromScratch } from '../../system/support/buildah.js';
import { output, readSource } from '../../system/support/programs.js';
import { addProgram, builderStandIn, runtimeStandIn } from '../../system/support/stand-ins.js';

const PREVIOUS_RELEASE = '502d3e6';

/** No node can pull from this one, so a pod runs what was loaded, or nothing. */
export const REGISTRY = 'localhost';
export const IMAGES = {
  sidecar: `${REGISTRY}/li-token-proxy:${JSON.parse(readSource('package.json')).version}`,
  previous: `${REGISTRY}/li-token-proxy:${PREVIOUS_RELEASE}`,
  app: `${REGISTRY}/li-test-app:1`,
  servers: `${REGISTRY}/li-test-servers:1`,
};

export const archiveOf = (folder, name) => join(folder, `${name}.tar`);

async function checkOutPreviousRelease() {
  const folder = tempFolder();
  const archive = join(tempFolder(), 'source.tar');
  await output('git', ['archive', '--output', archive, PREVIOUS_RELEASE], { env: process.env }).catch((cause) => {
    throw new Error(`The cluster tests need commit ${PREVIOUS_RELEASE}. Run: git fetch --unshallow`, { cause });
  });
  await output('tar', ['xf', archive], { cwd: folder });
  return folder;
}

/** Writes an archive of each image into `folder`. The sidecar's come from the Dockerfile, on stand-ins for its bases. */
export async function buildImages(folder) {
  if (process.getuid() !== 0) throw new Error('Building the images mounts file systems: run this as root.');
  const checkouts = { sidecar: ROOT, previous: await checkOutPreviousRelease() };
  const buildah = buildahIn(tempFolder(), 'overlay');
  afterwards(() => buildah('rm', '--all'));
  const [builder, runtime] = await Promise.all([
    commitFromScratch(buildah, 'builder', (root) => builderStandIn(root, Object.values(checkouts))),
    commitFromScratch(buildah, 'runtime', runtimeStandIn),
  ]);

  mkdirSync(folder, { recursive: true });
  const destination = (name) => `docker-archive:${archiveOf(folder, name)}:${IMAGES[name]}`;
  const fromDockerfile = async ([name, checkout]) => {
    const bases = ['--build-arg', `BUILD_IMAGE=${builder}`, '--build-arg', `RUNTIME_IMAGE=${runtime}`];
    await buildah('build', '--pull-never', '--format', 'docker', '--tag', destination(name), ...bases, checkout);
  };
  const fromFiles = async (name, base, command, fill) => {
    const container = await buildah('from', '--pull-never', base);
    await fill(await buildah('mount', container));
    await buildah('config', '--user', '1000:1000', '--cmd', command, container);
    await buildah('commit', '--quiet', '--rm', container, destination(name));
  };
  await Promise.all([
    ...Object.entries(checkouts).map(fromDockerfile),
    fromFiles('app', runtime, '/nodejs/bin/node /pods/app.mjs', (root) =>
      cpSync(join(ROOT, 'test/cluster/pods'), join(root, 'pods'), { recursive: true }),
    ),
    fromFiles('servers', 'scratch', '/usr/bin/redis-server', async (root) => {
      await addProgram(root, '/usr/bin/redis-server');
      cpSync(join(ROOT, '.tools/prometheus/bin/prometheus'), join(root, 'usr/bin/prometheus'));
    }),
  ]);
}
