// Builds when npm installs or packs this folder.
import { existsSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { installLocked } from './install.js';

const { npm_config_global_prefix: prefix = '', npm_package_name: name = '' } = process.env;
const installed = join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules', name);
// Without that flag npm links to its clone, deletes the clone, and reports success.
if (/[\\/]git-clone\w+$/.test(process.cwd()) && existsSync(installed) && realpathSync(installed) === process.cwd()) {
  console.error('npm cannot install globally from git without --install-links. Run it again with that flag.');
  process.exit(1);
}

// For a global install from git, npm has put no libraries in its clone.
if (!existsSync('node_modules/esbuild')) installLocked({ withTools: false });
await import('./build.js');
