// Makes the package that installs offline, and prints its name. It has no dependencies, since the bundle holds them.
// It packs a copy, because a package.json that is edited before packing stays edited when the packing fails.
import { execSync } from 'node:child_process';
import { copyFileSync, cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import './setup.js';

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const { dependencies, bundleDependencies, devDependencies, scripts, ...manifest } = readJson('package.json');
const { bundledLibraries } = readJson('dist/package.json');
const stem = `${manifest.name}-${manifest.version}`;
/** Not the name that `npm pack` uses, so that neither file replaces the other. */
const file = `${stem}-offline.tgz`;

const copy = mkdtempSync(join(tmpdir(), 'li-token-proxy-'));
try {
  for (const path of [...manifest.files, 'README.md', 'LICENSE']) cpSync(path, join(copy, path), { recursive: true });
  writeFileSync(join(copy, 'package.json'), `${JSON.stringify({ ...manifest, bundledLibraries }, null, 2)}\n`);
  execSync('npm pack --pack-destination . --loglevel=error', { cwd: copy, stdio: ['ignore', 'ignore', 'inherit'] });
  copyFileSync(join(copy, `${stem}.tgz`), file);
} finally {
  rmSync(copy, { recursive: true, force: true });
}
console.log(file);
