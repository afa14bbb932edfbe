// Lets `npm test`, `npm run demo` and an install from git work in a fresh clone: installs when needed, and builds.
import { execSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
// npm writes its hidden lockfile just after the real one. During `prepare` it has only just installed.
const isOutdated =
  process.env.npm_lifecycle_event !== 'prepare' &&
  changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json');

if (isOutdated || !existsSync('node_modules/esbuild')) {
  // Under `npm install -g`, this npm would inherit --global.
  execSync('npm ci --global=false --location=project --include=dev --ignore-scripts --no-audit --no-fund', {
    stdio: 'inherit',
  });
}
await import('./build.js');
