import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterwards } from '../../support/cleanup.js';
import { launch } from '../../support/processes.js';
import { output } from './programs.js';

/** The first works anywhere. The second copies less, but not on top of another overlay, as inside a container. */
const DRIVERS = {
  vfs: ['--storage-driver', 'vfs'],
  overlay: ['--storage-driver', 'overlay', '--storage-opt', 'overlay.skip_mount_home=true'],
};

/** Buildah with a store of its own in `folder`. It needs no engine and no registry, but it does need root. */
export function buildahIn(folder, driver = 'vfs') {
  const store = [...DRIVERS[driver], '--root', join(folder, 'store'), '--runroot', join(folder, 'run')];
  const env = { BUILDAH_ISOLATION: 'chroot' };
  return async (...args) => (await output('buildah', [...store, ...args], { env })).trim();
}

/** Makes an image of what `fill` puts in a folder, with the variables that it resolves to. */
export async function commitFromScratch(buildah, name, fill) {
  const container = await buildah('from', 'scratch');
  const variables = Object.entries(await fill(await buildah('mount', container)));
  await buildah('config', ...variables.flatMap((pair) => ['--env', pair.join('=')]), container);
  await buildah('commit', '--quiet', '--rm', container, name);
  return `localhost/${name}`;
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
