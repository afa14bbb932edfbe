import { execSync } from 'node:child_process';

/** An npm passes its flags on to the npm that a script starts. These would keep that one from installing here. */
const HERE = '--global=false --location=project --dry-run=false';

/** Installs what the lockfile names. It prints to standard error, since a script may read what `npm pack` prints. */
export function installLocked({ withTools }) {
  console.error('Installing…');
  const tools = withTools ? '--include=dev' : '--omit=dev';
  execSync(`npm ci ${tools} ${HERE} --ignore-scripts --no-audit --no-fund --loglevel=error`, { stdio: [0, 2, 2] });
}
