// Lets the npm scripts work in a fresh clone: installs when needed, and builds.
// They name it themselves, since with ignore-scripts npm skips a pre-script. Only `npm start` has one: after `&&`, some
// shells would keep a SIGTERM from the sidecar.
// Only --dev brings in the development tools, which take four times as long to install as all that the demo needs.
// That is why esbuild is among the plain dependencies.
import { existsSync, statSync } from 'node:fs';
import { installLocked } from './install.js';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function install(wantsTools) {
  const hasTools = existsSync('node_modules/jest');
  // npm writes its hidden lockfile last, just after the real one.
  const isCurrent = changedAt('node_modules/.package-lock.json') >= changedAt('package-lock.json');
  if (isCurrent && (hasTools || !wantsTools)) return;
  installLocked({ withTools: wantsTools || hasTools });
}

if (!process.argv.includes('--if-unbuilt') || !existsSync('dist/cli.js')) {
  install(process.argv.includes('--dev'));
  await import('./build.js');
}
