// Stand-ins for the Dockerfile's two bases, made of this machine's programs, for builds that cannot pull an image.
import { cpSync, mkdirSync, realpathSync, symlinkSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { ROOT, tempFolder } from '../../support/files.js';
import { NODE_24, output } from './programs.js';

const PATH = '/usr/local/bin:/usr/bin:/bin';

/** Copies a program of this machine into `root`, with the libraries that it loads. */
export async function addProgram(root, program, path = program) {
  cpSync(realpathSync(program), join(root, path));
  for (const library of (await output('ldd', [program])).match(/\/\S+/g)) {
    // A program finds the libraries beside it through /proc, which a container may lack. /usr/lib is always searched.
    const isBeside = library.startsWith(dirname(program));
    cpSync(realpathSync(library), join(root, isBeside ? `/usr/lib/${basename(library)}` : library));
  }
}

/** Fills `root` as distroless: Node 24 and its libraries, and no shell. Resolves to the image's variables. */
export async function runtimeStandIn(root) {
  await addProgram(root, NODE_24, '/nodejs/bin/node');
  return { PATH };
}

/**
 * Fills `root` as node:24-slim, with all that its npm will install for `checkouts` in the cache.
 * Resolves to the image's variables.
 */
export async function builderStandIn(root, checkouts = [ROOT]) {
  await addProgram(root, NODE_24, '/usr/local/bin/node');
  for (const program of ['/bin/sh', '/bin/cp', '/bin/chmod', '/usr/bin/env']) await addProgram(root, program);
  cpSync(join(ROOT, '.tools/npm11'), join(root, 'npm'), { recursive: true });
  symlinkSync('/npm/bin/npm-cli.js', join(root, 'usr/local/bin/npm'));
  mkdirSync(join(root, 'tmp'));

  const npm = async (...args) => (await output('npm', args, { env: process.env })).trim();
  const install = [
    'ci',
    '--cache',
    join(root, 'cache'),
    '--omit=dev',
    '--ignore-scripts',
    '--no-audit',
    '--prefer-offline',
  ];
  for (const checkout of checkouts) {
    const project = tempFolder();
    for (const file of ['package.json', 'package-lock.json']) cpSync(join(checkout, file), join(project, file));
    await npm(...install, '--prefix', project);
  }
  return {
    PATH,
    npm_config_offline: 'true',
    npm_config_update_notifier: 'false',
    npm_config_cache: '/cache',
    // The cache is keyed by address.
    npm_config_registry: await npm('config', 'get', 'registry'),
  };
}
