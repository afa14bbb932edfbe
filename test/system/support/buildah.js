import { cpSync, mkdirSync, readFileSync, realpathSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { afterwards } from '../../support/cleanup.js';
import { launch } from '../../support/processes.js';
import { NODE_24, output } from './programs.js';

/** Buildah with a store of its own in `folder`. It needs no engine and no registry, but it does need root. */
export function buildahIn(folder) {
  const store = ['--storage-driver', 'vfs', '--root', join(folder, 'store'), '--runroot', join(folder, 'run')];
  const env = { BUILDAH_ISOLATION: 'chroot' };
  return async (...args) => (await output('buildah', [...store, ...args], { env })).trim();
}

/** Copies a program of this machine into `root`, with the libraries that it loads. */
async function addProgram(root, program, path = program) {
  cpSync(realpathSync(program), join(root, path));
  for (const library of (await output('ldd', [program])).match(/\/\S+/g)) {
    cpSync(realpathSync(library), join(root, library));
  }
}

async function commitFromScratch(buildah, name, fill, env = {}) {
  const container = await buildah('from', 'scratch');
  await fill(await buildah('mount', container));
  const variables = Object.entries({ PATH: '/usr/local/bin:/usr/bin:/bin', ...env });
  await buildah('config', ...variables.flatMap((pair) => ['--env', pair.join('=')]), container);
  await buildah('commit', '--quiet', '--rm', container, name);
  return `localhost/${name}`;
}

/** Stands in for distroless: Node 24 and its libraries, and no shell. */
export const runtimeStandIn = (buildah) =>
  commitFromScratch(buildah, 'runtime', (root) => addProgram(root, NODE_24, '/nodejs/bin/node'));

/** Stands in for node:24-slim. Its npm installs from the cache that this checkout's `npm ci` filled. */
export async function builderStandIn(buildah) {
  const npm = async (...args) => (await output('npm', args, { env: process.env })).trim();
  const npmCli = realpathSync((await output('sh', ['-c', 'command -v npm'])).trim());
  const fill = async (root) => {
    await addProgram(root, NODE_24, '/usr/local/bin/node');
    for (const program of ['/bin/sh', '/bin/cp', '/bin/chmod', '/usr/bin/env']) await addProgram(root, program);
    cpSync(join(npmCli, '../..'), join(root, 'npm'), { recursive: true });
    symlinkSync('/npm/bin/npm-cli.js', join(root, 'usr/local/bin/npm'));
    mkdirSync(join(root, 'tmp'));
  };
  const image = await commitFromScratch(buildah, 'builder', fill, {
    npm_config_offline: 'true',
    npm_config_update_notifier: 'false',
    npm_config_cache: '/cache',
    // The cache is keyed by address.
    npm_config_registry: await npm('config', 'get', 'registry'),
  });
  return { image, volume: `${await npm('config', 'get', 'cache')}:/cache` };
}

/** Runs a command as a runtime would: as the image's user and as process 1, on a read-only root. */
export function runContained({ root, config }, command, env) {
  const enter = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"';
  const chroot = ['/usr/sbin/chroot', `--userspec=${config.User}`, root];
  const args = ['--mount', '--pid', '--fork', '/bin/sh', '-c', enter, root, ...chroot, ...command];
  const imageEnv = Object.fromEntries(config.Env.map((entry) => /(.*?)=(.*)/.exec(entry).slice(1)));
  const run = launch('/usr/bin/unshare', args, { env: { ...imageEnv, ...env } });
  const { pid } = run.child;
  /** The contained process, as this machine numbers it. */
  run.pid = () => Number(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'));
  // Killing unshare would leave it running.
  afterwards(async () => {
    const contained = run.child.exitCode === null && run.child.signalCode === null && run.pid();
    if (contained) process.kill(contained, 'SIGKILL');
    await run.exited;
  });
  return run;
}
