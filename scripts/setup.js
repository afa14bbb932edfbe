// Lets `npm test` and `npm run demo` work in a fresh clone: installs when needed, and builds.
import { execSync } from 'node:child_process';
import { statSync } from 'node:fs';

const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
// npm writes its hidden lockfile last, just after the real one.
const installed =
  changedAt('node_modules/.package-lock.json') >= changedAt('package-lock.json') && changedAt('node_modules/esbuild');

if (!installed) execSync('npm ci --include=dev --ignore-scripts --no-audit --no-fund', { stdio: 'inherit' });
await import('./build.js');
