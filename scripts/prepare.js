// Builds when npm installs or packs this folder.
//
// For a global install from git, npm starts a second npm, which by mistake also installs into the global folder. The two
// would delete each other's files. That is why package.json names one small library under bundleDependencies: npm then
// finishes with this package before it unpacks any library.
import { existsSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { installLocked } from './install.js';

const { npm_config_global_prefix: prefix = '', npm_package_name: name = '' } = process.env;
const installed = join(prefix, process.platform === 'win32' ? '' : 'lib', 'node_modules', name);
// npm deletes its clone afterwards, and would leave a command that links to nothing.
if (/[\\/]git-clone\w+$/.test(process.cwd()) && existsSync(installed) && realpathSync(installed) === process.cwd()) {
  console.error('npm cannot install globally from git without --install-links. Run it again with that flag.');
  process.exit(1);
}

// For a global install from git, npm has put no libraries in its clone.
if (!existsSync('node_modules/esbuild')) installLocked({ withTools: false });
await import('./build.js');
